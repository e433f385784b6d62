//! A listing as S3 gives it: in order, a page at a time, with names that need not be keys.

use super::Object;

/// Names start at the source's root.
#[derive(Debug, Clone, Default)]
pub struct PageRequest {
    pub prefix: String,
    /// Names that have this after the prefix are rolled up into a folder. Empty for none.
    pub delimiter: String,
    /// Only the names after this.
    pub after: String,
    /// The previous page's [`next`](Page::next).
    pub token: Option<String>,
    /// `None` leaves it to the source.
    pub most: Option<usize>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Page {
    pub files: Vec<(String, Object)>,
    /// Each ends in the delimiter.
    pub folders: Vec<String>,
    pub next: Option<String>,
}

impl PageRequest {
    /// The folder that `name` is rolled up into, if any.
    pub fn folder_of<'a>(&self, name: &'a str) -> Option<&'a str> {
        let rest = name.strip_prefix(&self.prefix).filter(|_| !self.delimiter.is_empty())?;
        Some(&name[..self.prefix.len() + rest.find(&self.delimiter)? + self.delimiter.len()])
    }
}

impl Page {
    pub fn len(&self) -> usize {
        self.files.len() + self.folders.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn last_name(&self) -> Option<&String> {
        self.files.last().map(|(name, _)| name).max(self.folders.last())
    }
}
