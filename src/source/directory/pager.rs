//! One page of a directory's files, in the order that a bucket would list them in.

use std::{fs, io::ErrorKind};

use super::{Directory, failed, object};
use crate::source::{Error, Key, Object, Page, PageRequest};

const PAGE_SIZE: usize = 1000;

/// It reads only the folders that the page has names in. A token is the last name of its page.
pub struct Pager<'a> {
    directory: &'a Directory,
    request: PageRequest,
    page: Page,
}

impl<'a> Pager<'a> {
    pub fn new(directory: &'a Directory, mut request: PageRequest) -> Self {
        request.after = request.token.take().unwrap_or(request.after);
        Self { directory, request, page: Page::default() }
    }

    pub fn finish(mut self) -> Result<Page, Error> {
        self.directory.check_root()?;
        self.visit("")?;
        Ok(self.page)
    }

    fn visit(&mut self, folder: &str) -> Result<(), Error> {
        let path = self.directory.root.join(folder);
        let names = match self.directory.names.names_in(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            names => names.map_err(failed(&path))?,
        };
        // The one name before the start may be the folder that the start lies in.
        let start = self
            .request
            .prefix
            .as_str()
            .max(&self.request.after)
            .strip_prefix(folder)
            .unwrap_or_default();
        let skipped = names.partition_point(|name| **name < *start).saturating_sub(1);
        for own in &names[skipped..] {
            let (name, prefix) = (format!("{folder}{own}"), &self.request.prefix);
            let matches =
                name.starts_with(prefix) || (name.ends_with('/') && prefix.starts_with(&name));
            if !matches && name > *prefix {
                break;
            } else if !matches || Key::of_chunk(&name).is_err() {
                continue;
            }
            let (after, rolled_up) = (self.request.after.as_str(), self.request.folder_of(&name));
            let is_listed = match rolled_up {
                Some(folder) => {
                    folder <= after || self.page.folders.last().is_some_and(|it| it == folder)
                }
                None => *name <= *after && !(name.ends_with('/') && after.starts_with(&name)),
            };
            if self.page.next.is_some() {
                break;
            } else if is_listed {
                continue;
            } else if name.ends_with('/') {
                self.visit(&name)?;
            } else if let Some(object) = self.file(&name)? {
                match rolled_up {
                    _ if self.page.len() >= self.request.most.unwrap_or(PAGE_SIZE) => {
                        self.page.next = self.page.last_name().cloned();
                    }
                    Some(folder) => self.page.folders.push(folder.to_owned()),
                    None => self.page.files.push((name, object)),
                }
            }
        }
        Ok(())
    }

    /// `None` for what is no file of this source.
    fn file(&self, name: &str) -> Result<Option<Object>, Error> {
        let path = self.directory.root.join(name);
        let about = match fs::symlink_metadata(&path) {
            Ok(link) if link.is_symlink() => match self.directory.resolve(&Key::parse(name)?) {
                Ok(real) => fs::metadata(real),
                Err(_) => return Ok(None),
            },
            about => about,
        };
        match about {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            about => Ok(Some(about.map_err(failed(&path))?)
                .filter(|it| it.is_file())
                .map(|it| object(&it))),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use crate::source::{PageRequest, testing::Files};

    #[tokio::test]
    async fn pages_of_any_size_add_up_to_what_a_bucket_would_list() {
        let names = ["a-b", "a.txt", "a/b/c", "a/b/d", "a/bc", "a0/x-y", "b", "é/ü"];
        let files = Files::new(&names.map(|name| (name, &b"x"[..])));
        std::fs::create_dir(files.dir.path().join("empty")).unwrap();
        #[cfg(unix)]
        std::os::unix::fs::symlink("a-loop", files.dir.path().join("a-loop")).unwrap();
        let prefixes = ["", "a", "a/", "a/b", "a/b/", "c", "../"];
        let starts =
            prefixes.into_iter().flat_map(|it| ["", "a/", "a/b/c"].map(|after| (it, after)));
        for (prefix, after) in starts {
            for (delimiter, most) in [("", 1), ("", 9), ("/", 1), ("/", 2), ("-", 1), ("/b", 3)] {
                let [prefix, delimiter, after] = [prefix, delimiter, after].map(String::from);
                let mut request =
                    PageRequest { prefix, delimiter, after, most: Some(most), token: None };
                let matching = names.iter().filter(|name| name.starts_with(&request.prefix));
                let shown =
                    matching.map(|&name| request.folder_of(name).unwrap_or(name).to_owned());
                let expected: BTreeSet<_> = shown.filter(|name| *name > request.after).collect();
                let mut listed = Vec::new();
                loop {
                    let page = files.source().page(&request).await.unwrap();
                    assert!(page.len() == most || page.next.is_none());
                    let names = page.files.into_iter().map(|(name, _)| name).chain(page.folders);
                    listed.extend(names.collect::<BTreeSet<_>>());
                    let Some(token) = page.next else { break };
                    request.token = Some(token);
                }
                assert_eq!(listed, Vec::from_iter(expected), "{request:?}");
            }
        }
    }
}
