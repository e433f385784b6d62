//! The sorted names in a folder. Those of large folders are kept, or each page would read them again.

use std::{
    collections::VecDeque,
    fs, io,
    path::Path,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

const KEPT_FOLDERS: usize = 8;
const FEWEST_KEPT_NAMES: usize = 1000;
/// A change so soon after another may leave a folder's time as it is: with fine times, and with whole seconds.
const TIME_STEPS: [Duration; 2] = [Duration::from_millis(20), Duration::from_secs(2)];

/// A folder's ends in a slash.
pub type Names = Arc<[Box<str>]>;

/// The latest last, each with its folder's time.
#[derive(Debug, Default)]
pub struct NameCache(Mutex<VecDeque<(Box<Path>, SystemTime, Names)>>);

impl NameCache {
    /// It blocks.
    pub fn names_in(&self, folder: &Path) -> io::Result<Names> {
        let (modified, now) = (fs::metadata(folder)?.modified()?, SystemTime::now());
        let kept = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((.., names)) = kept().iter().find(|it| (&*it.0, it.1) == (folder, modified)) {
            return Ok(Arc::clone(names));
        }
        let mut names = Vec::new();
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let slash = if entry.file_type().is_ok_and(|kind| kind.is_dir()) { "/" } else { "" };
            names.extend(entry.file_name().into_string().ok().map(|name| Box::from(name + slash)));
        }
        names.sort_unstable();
        let names = Names::from(names);
        let is_coarse = modified.duration_since(UNIX_EPOCH).is_ok_and(|it| it.subsec_nanos() == 0);
        let is_settled =
            now.duration_since(modified).is_ok_and(|age| age > TIME_STEPS[usize::from(is_coarse)]);
        if is_settled && names.len() >= FEWEST_KEPT_NAMES {
            let mut kept = kept();
            kept.retain(|(path, ..)| **path != *folder);
            kept.push_back((folder.into(), modified, Arc::clone(&names)));
            if kept.len() > KEPT_FOLDERS {
                kept.pop_front();
            }
        }
        Ok(names)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_folder_is_read_again_only_when_it_has_changed() {
        let (folder, cache) = (tempfile::tempdir().unwrap(), NameCache::default());
        (0..FEWEST_KEPT_NAMES)
            .for_each(|name| fs::write(folder.path().join(name.to_string()), "").unwrap());
        fs::File::open(folder.path()).unwrap().set_modified(UNIX_EPOCH).unwrap();
        let names = || cache.names_in(folder.path()).unwrap();
        assert!(Arc::ptr_eq(&names(), &names()));
        fs::create_dir(folder.path().join("new")).unwrap();
        assert_eq!(&**names().last().unwrap(), "new/");
    }
}
