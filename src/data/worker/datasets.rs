//! What the scheduler last said of the datasets. It is stored, so that a worker that starts while no
//! scheduler answers still knows what to confirm and what to read through.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
};

use arc_swap::{ArcSwap, Guard};
use prost::Message;
use tracing::warn;

use super::disk::replace_file;
use crate::api::{RouteDataset, Welcome};

pub struct Datasets {
    current: ArcSwap<Vec<RouteDataset>>,
    /// Locked while the file is written.
    file: Mutex<PathBuf>,
}

impl Datasets {
    /// A file that is missing or damaged stands for none. It blocks.
    pub fn load(dir: &Path) -> Arc<Self> {
        let file = dir.join("datasets.binpb");
        let stored = fs::read(&file).ok().and_then(|bytes| Welcome::decode(&*bytes).ok());
        let current = ArcSwap::from_pointee(stored.unwrap_or_default().datasets);
        Arc::new(Self { current, file: Mutex::new(file) })
    }

    pub fn current(&self) -> Guard<Arc<Vec<RouteDataset>>> {
        self.current.load()
    }

    /// Whether it may be read through.
    pub fn is_on_demand(&self, id: &str) -> bool {
        RouteDataset::of(&self.current(), id).is_some_and(|dataset| dataset.on_demand)
    }

    pub fn set(self: &Arc<Self>, datasets: &[RouteDataset]) {
        if **self.current.swap(Arc::new(datasets.to_vec())) == *datasets {
            return;
        }
        let this = Arc::clone(self);
        tokio::task::spawn_blocking(move || {
            let file = this.file.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
            let stored = Welcome { datasets: this.current().to_vec(), ..Welcome::default() };
            if let Err(error) = replace_file(&file, &stored.encode_to_vec()) {
                warn!("cannot store the datasets: {error}");
            }
        });
    }
}
