//! What the route table says of a path.

use std::{iter, sync::Arc, time::Duration};

use tokio::time::timeout;
use tracing::debug;

use super::{Gateway, Port, Unserved};
use crate::{
    api::Chunk,
    client::{Location, Router},
    source::{enclosing_folders, is_folder},
};

/// How long the first read of another cluster's prefix waits for that cluster's table.
const FIRST_TABLE: Duration = Duration::from_secs(1);

pub enum Route {
    /// `chunk` is what the path names or lies in: a chunk of the catalog, or an on-demand object.
    Found { chunk: String, location: Location },
    /// The table lacks the path, and the scheduler hasn't said that the catalog does.
    Unknown { may_read_source: bool },
}

impl Route {
    /// It counts no access.
    pub async fn of(gateway: &Gateway, port: Port, path: &str) -> Result<Self, Unserved> {
        if let Some(found) = Self::find(&gateway.router, path) {
            return Ok(found);
        } else if port == Port::S3 {
            return Ok(Self::Unknown { may_read_source: true });
        }
        let unknown = Box::pin(Self::ask_scheduler(&gateway.router, path)).await;
        // A table may have come while the scheduler was being asked.
        Self::find(&gateway.router, path).map_or(unknown, Ok)
    }

    pub fn find(router: &Router, path: &str) -> Option<Self> {
        let peek = |id| Some((id, router.peek(id).ok()?));
        let own = peek(path);
        let in_folder =
            || enclosing_folders(path).filter_map(peek).find(|(_, at)| !at.is_on_demand());
        let (chunk, location) = match own {
            Some((_, ref location)) if !location.is_on_demand() => own,
            // An on-demand object is one file: a folder could be any part of the source.
            _ => in_folder().or(own.filter(|_| !is_folder(path))),
        }?;
        Some(Self::Found { chunk: chunk.to_owned(), location })
    }

    pub fn is_on_demand(&self) -> bool {
        matches!(self, Self::Found { location, .. } if location.is_on_demand())
    }

    /// How old the confirmation of an answer may be.
    pub fn max_age(&self, path: &str, is_by_key: bool) -> Option<Duration> {
        let dataset =
            if let Self::Found { location, .. } = self { location.dataset() } else { None };
        match dataset {
            Some(dataset) if is_by_key => dataset.max_age_by_key(path),
            Some(dataset) => dataset.max_age_by_chunk(path),
            None => Some(Duration::ZERO),
        }
    }

    /// The chunk of the catalog, if it is one and the table says what it stands for.
    pub fn imported(&self) -> Option<Arc<Chunk>> {
        let Self::Found { chunk, location } = self else { return None };
        let content = (!location.is_on_demand()).then(|| location.content())??;
        Some(Arc::new(Chunk { id: chunk.clone(), ..content }))
    }

    async fn ask_scheduler(router: &Router, path: &str) -> Result<Self, Unserved> {
        if router.is_ready() {
            let _ = timeout(FIRST_TABLE, router.ready_for(path)).await;
        }
        let owner = router.owner(path);
        let owner = owner.map_err(|status| Unserved::Unavailable(status.message().to_owned()))?;
        let ids: Vec<_> = iter::once(path).chain(enclosing_folders(path)).collect();
        let lacks_current_table = match router.confirm_absent(&ids).await {
            Ok(true) => return Err(Unserved::NotInCatalog),
            Ok(false) => true,
            // A scheduler that is merely busy doesn't open all of the source to readers.
            Err(status) => {
                debug!(path, "cannot ask the scheduler: {}", status.message());
                !owner.is_connected()
            }
        };
        // A folder could be any part of the source, and its listing is held in memory.
        Ok(Self::Unknown { may_read_source: lacks_current_table && !is_folder(path) })
    }
}
