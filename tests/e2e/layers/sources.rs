//! Rust files, read from the project or made up.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The text of each file, by its path from the project's root.
pub struct Sources(BTreeMap<PathBuf, String>);

impl Sources {
    /// Every Rust file below one of the project's folders.
    pub fn read(folder: &str) -> Self {
        let (mut files, mut pending) = (BTreeMap::new(), vec![Path::new(ROOT).join(folder)]);
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                let text = fs::read_to_string(&path).unwrap();
                files.insert(path.strip_prefix(ROOT).unwrap().to_owned(), text);
            }
        }
        assert!(!files.is_empty(), "{folder} has no Rust files");
        Self(files)
    }

    pub fn made_up(files: &[(&str, &str)]) -> Self {
        Self(files.iter().map(|&(path, text)| (path.into(), text.into())).collect())
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.0.keys().map(PathBuf::as_path)
    }

    /// Returns nothing if there is no such file.
    pub fn parse(&self, path: &Path) -> Option<syn::File> {
        let parsed = syn::parse_file(self.0.get(path)?);
        Some(parsed.unwrap_or_else(|error| panic!("{}: {error}", path.display())))
    }
}
