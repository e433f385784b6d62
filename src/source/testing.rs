//! Throwaway sources for tests.

use std::{fs, sync::Arc};

use futures::TryStreamExt;
use object_store::{
    ObjectStore,
    list::{PaginatedListOptions, PaginatedListResult, PaginatedListStore},
    path::Path,
};
use tempfile::TempDir;

use super::{Bucket, Place, Source, exact_names};

/// The objects of `store` under `prefix`.
pub fn bucket(store: Arc<dyn ObjectStore>, prefix: &str) -> Source {
    let pages = Arc::new(OnePage(Arc::clone(&store)));
    Source::at(Place::Bucket(Bucket::over(store, pages, prefix)))
}

struct OnePage(Arc<dyn ObjectStore>);

#[tonic::async_trait]
impl PaginatedListStore for OnePage {
    async fn list_paginated(
        &self,
        prefix: Option<&str>,
        _: PaginatedListOptions,
    ) -> object_store::Result<PaginatedListResult> {
        let prefix = prefix.map(Path::parse).transpose()?;
        let mut result = self.0.list_with_delimiter(prefix.as_ref()).await?;
        result.objects = self.0.list(prefix.as_ref()).try_collect().await?;
        for object in &mut result.objects {
            object.location = Path::parse(exact_names::escape(object.location.as_ref()))?;
        }
        result.common_prefixes.clear();
        Ok(PaginatedListResult { result, page_token: None })
    }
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
