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
        for name in self.names_in(folder)? {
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

    /// Those that may have the prefix, in order. A folder's ends in a slash.
    fn names_in(&self, folder: &str) -> Result<Vec<String>, Error> {
        let (path, prefix) = (self.directory.root.join(folder), &self.request.prefix);
        let entries = match fs::read_dir(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(failed(&path))?,
        };
        let mut names = Vec::new();
        for entry in entries {
            let entry = entry.map_err(failed(&path))?;
            let Ok(own) = entry.file_name().into_string() else { continue };
            let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir());
            let name = format!("{folder}{own}{}", if is_folder { "/" } else { "" });
            let matches = name.starts_with(prefix) || (is_folder && prefix.starts_with(&name));
            if matches && Key::of_chunk(&name).is_ok() {
                names.push(name);
            }
        }
        names.sort_unstable();
        Ok(names)
    }

    /// `None` for what is no file of this source.
    fn file(&self, name: &str) -> Result<Option<Object>, Error> {
        let path = match self.directory.resolve(&Key::parse(name)?) {
            Err(Error::NotFound(_) | Error::Outside(_)) => return Ok(None),
            path => path?,
        };
        match fs::metadata(&path) {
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
