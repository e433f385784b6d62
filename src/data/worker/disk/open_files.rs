//! Keeps the files of copies open between reads. Opening and closing one is a ninth of a small read.

use std::{
    io, mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use super::{block_file::BlockFile, copy::Copy};

const MOST_FILES: u64 = 8192;
/// They take at most one in so many of the files that the process may open.
const LIMIT_PART: u64 = 4;

/// A file belongs to its copy, so one that is deleted is closed as soon as nobody reads it.
pub struct OpenFiles {
    most: usize,
    copies: Mutex<Vec<Weak<Copy>>>,
}

impl Default for OpenFiles {
    fn default() -> Self {
        let limit = rlimit::increase_nofile_limit(0).unwrap_or(0);
        Self { most: MOST_FILES.min(limit / LIMIT_PART) as usize, copies: Mutex::default() }
    }
}

impl OpenFiles {
    /// Only a copy's first file is kept, and only while there is a place left.
    pub async fn open(&self, copy: &Arc<Copy>, position: usize) -> io::Result<Arc<BlockFile>> {
        if position > 0 {
            return copy.open(position).await;
        } else if let Some(file) = copy.kept_open.load_full() {
            return Ok(file);
        }
        let (file, mut copies) = (copy.open(0).await?, self.copies());
        if copies.len() < self.most {
            copies.push(Arc::downgrade(copy));
            copy.kept_open.store(Some(Arc::clone(&file)));
        }
        Ok(file)
    }

    /// Frees the places for what is read next, and lets go of any file that someone else has deleted.
    pub fn close_all(&self) {
        let copies = mem::take(&mut *self.copies());
        copies.iter().filter_map(Weak::upgrade).for_each(|copy| copy.kept_open.store(None));
    }

    fn copies(&self) -> MutexGuard<'_, Vec<Weak<Copy>>> {
        self.copies.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
