//! How frames lie in etcd's keys, and how they are read back. This is a stored format.

use etcd_client::{GetOptions, KeyValue};
use serde::{Deserialize, Serialize};

use super::Link;
use crate::scheduler::store::{FORMAT, StoreError};

const PARTS_PER_READ: u64 = 16;
/// The first byte of a part says whether it ends its frame.
pub const LAST_PART: u8 = 1;

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Head {
    pub format: u64,
    pub log: Extent,
    pub checkpoint: Extent,
    /// So that the next leader goes on counting, and has no cause to compact at once.
    #[serde(default)]
    pub history: u64,
}

#[derive(Clone, Copy, Default, Deserialize, Serialize)]
pub struct Extent {
    pub generation: u64,
    pub parts: u64,
}

#[derive(Clone, Copy)]
pub enum File {
    Log,
    Checkpoint,
}

impl Head {
    pub fn parse(link: &Link, text: &[u8]) -> Result<Self, StoreError> {
        let unreadable = |_| link.corrupt("its head is unreadable");
        let head: serde_json::Value = serde_json::from_slice(text).map_err(unreadable)?;
        match head["format"].as_u64() {
            Some(found) if found > FORMAT => {
                Err(StoreError::NewerFormat { place: link.place(), found })
            }
            _ => serde_json::from_value(head).map_err(unreadable),
        }
    }

    pub fn extent(&mut self, file: File) -> &mut Extent {
        match file {
            File::Log => &mut self.log,
            File::Checkpoint => &mut self.checkpoint,
        }
    }
}

impl File {
    pub fn folder(self, link: &Link) -> String {
        link.key(match self {
            Self::Log => "log/",
            Self::Checkpoint => "checkpoint/",
        })
    }

    pub fn part_key(self, link: &Link, generation: u64, part: u64) -> String {
        format!("{}{generation:016x}/{part:016x}", self.folder(link))
    }

    /// Some frames from `position` on, and the position after them. None at the end of `extent`.
    pub async fn read<F: Future<Output = Result<Vec<KeyValue>, StoreError>>>(
        self,
        link: &Link,
        extent: Extent,
        mut position: u64,
        get: impl Fn(String, GetOptions) -> F,
    ) -> Result<(Vec<Vec<u8>>, u64), StoreError> {
        let key = |part| self.part_key(link, extent.generation, part);
        let (mut frames, mut frame, mut after_frames) = (Vec::new(), Vec::new(), position);
        while frames.is_empty() && position < extent.parts {
            let end = extent.parts.min(position + PARTS_PER_READ);
            let parts = get(key(position), GetOptions::new().with_range(key(end))).await?;
            if parts.len() as u64 != end - position {
                return Err(link.corrupt("a part is missing"));
            }
            for part in &parts {
                let (&mark, bytes) = part.value().split_first().unwrap_or((&LAST_PART, &[]));
                frame.extend_from_slice(bytes);
                position += 1;
                if mark == LAST_PART {
                    frames.push(std::mem::take(&mut frame));
                    after_frames = position;
                }
            }
        }
        if frames.is_empty() && !frame.is_empty() {
            return Err(link.corrupt("its last entry is cut short"));
        }
        Ok((frames, after_frames))
    }
}
