//! Throwaway sources for tests.

use std::{fs, sync::Arc};

use tempfile::TempDir;

use super::{Bucket, Place, Source};

/// The objects of `store` under `prefix`.
pub fn bucket(store: Arc<dyn object_store::ObjectStore>, prefix: &str) -> Source {
    Source::at(Place::Bucket(Bucket::over(store, prefix)))
}

pub struct Files {
    pub dir: TempDir,
}

impl Files {
    pub fn new(files: &[(&str, &[u8])]) -> Self {
        let this = Self { dir: TempDir::new().unwrap() };
        for (key, content) in files {
            this.write(key, content);
        }
        this
    }

    pub fn write(&self, key: &str, content: &[u8]) {
        let path = self.dir.path().join(key);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn source(&self) -> Source {
        Source::directory(self.dir.path()).unwrap()
    }
}
