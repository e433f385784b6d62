//! Compares one listing after another with the catalog.
//!
//! A wrong removal costs every copy of a chunk, and a listing can be empty or partial without
//! being an error. So a chunk has vanished only when two listings in a row lack it, they lack few
//! others, and asking for it by name finds nothing.

use std::collections::{HashMap, HashSet};

use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    api::{Chunk, content::Content},
    scheduler::core::catalog::Catalog,
    source::{BATCH_ATTEMPTS, Error, Selection, Source, is_folder},
    text::human,
};

/// Bounds the memory of one scan. Later scans find the rest.
const MAX_NEW: usize = 1_000_000;
const PROBES_AT_ONCE: usize = 16;
/// A warning names this many chunks, and counts the rest.
const NAMED: usize = 5;

#[derive(Clone)]
pub struct Watch {
    source: Source,
    selection: Selection,
    /// The share of the selected chunks that may vanish at once. `None` if none ever does.
    max_vanished_share: Option<f64>,
    /// New chunks that may still be growing, with their sizes in the last listing.
    growing: HashMap<String, u64>,
    /// Chunks of the catalog that the last listing lacked.
    missing: HashSet<String>,
}

/// The catalog changes that one scan calls for.
#[derive(Debug, Default, PartialEq)]
pub struct CatalogDiff {
    pub appeared: Vec<Chunk>,
    /// Chunks that the catalog has without their version. Adding them again records it.
    pub versioned: Vec<Chunk>,
    pub vanished: Vec<String>,
    /// How many new chunks wait to be seen again at the same size.
    pub waiting: usize,
    pub warnings: Vec<String>,
}

impl Watch {
    pub fn new(source: Source, selection: Selection, max_vanished_share: Option<f64>) -> Self {
        let (growing, missing) = Default::default();
        let source = source.with_attempts(BATCH_ATTEMPTS);
        Self { source, selection, max_vanished_share, growing, missing }
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// Lists the source, and compares it with the catalog.
    pub async fn scan(&mut self, catalog: Catalog) -> Result<CatalogDiff, Error> {
        let missed_before = std::mem::take(&mut self.missing);
        let mut diff = CatalogDiff::default();
        let listed = self.list(&catalog, &mut diff).await?;
        let Some(share) = self.max_vanished_share else { return Ok(diff) };

        let selection = self.selection.clone();
        let compare = move || unlisted(&catalog, &selection, &listed, share);
        match tokio::task::spawn_blocking(compare).await? {
            Ok(missing) => self.missing = missing,
            Err(warning) => diff.warnings.push(warning),
        }
        let suspects = self.missing.intersection(&missed_before).cloned().collect();
        diff.vanished = self.absent(suspects).await?;
        Ok(diff)
    }

    /// Returns, by chunk index, whether the listing had each chunk of the catalog.
    async fn list(
        &mut self,
        catalog: &Catalog,
        diff: &mut CatalogDiff,
    ) -> Result<Vec<bool>, Error> {
        let mut listed = vec![false; catalog.table().end()];
        let (mut growing, mut changed) = (HashMap::new(), Changed::default());
        let mut listing = self.source.chunks(&self.selection);
        while let Some(chunk) = listing.try_next().await? {
            let size = chunk.size_bytes();
            match catalog.find_listed(&chunk.id) {
                Some(known) => {
                    listed[known.index()] = true;
                    let known = catalog.chunk(known);
                    let adds_version = known.version.is_empty() && !chunk.version.is_empty();
                    if Content::of(&known).is_ok_and(|known| {
                        Content::of(&chunk).is_ok_and(|listed| !known.agrees_with(&listed))
                    }) {
                        changed.add(&chunk.id);
                    } else if adds_version && diff.versioned.len() < MAX_NEW {
                        diff.versioned.push(chunk);
                    }
                }
                None if diff.appeared.len() + growing.len() >= MAX_NEW => {}
                None if self.is_complete(&chunk) => diff.appeared.push(chunk),
                None => drop(growing.insert(chunk.id, size)),
            }
        }
        (diff.waiting, self.growing) = (growing.len(), growing);
        diff.warnings.extend(changed.warning());
        Ok(listed)
    }

    fn is_complete(&self, chunk: &Chunk) -> bool {
        let appears_whole = !is_folder(&chunk.id) && !self.source.is_directory();
        appears_whole || self.growing.get(&chunk.id) == Some(&chunk.size_bytes())
    }

    /// Those of `ids` that the source says it doesn't have.
    async fn absent(&self, ids: Vec<String>) -> Result<Vec<String>, Error> {
        let probes = stream::iter(ids).map(|id| async move {
            match self.source.has(&id).await {
                Ok(false) => Ok(Some(id)),
                // An ID that is no valid path in this source was added from elsewhere.
                Ok(true) | Err(Error::Outside(_)) => Ok(None),
                Err(error) => Err(error),
            }
        });
        probes
            .buffer_unordered(PROBES_AT_ONCE)
            .try_filter_map(futures::future::ok)
            .try_collect()
            .await
    }
}

/// The chunks that the source has at another size or version than the catalog.
#[derive(Default)]
struct Changed {
    count: u64,
    named: Vec<String>,
}

impl Changed {
    fn add(&mut self, id: &str) {
        self.count += 1;
        if self.named.len() < NAMED {
            self.named.push(format!("{id:?}"));
        }
    }

    fn warning(&self) -> Option<String> {
        let more = if self.count > NAMED as u64 { " and others" } else { "" };
        (self.count > 0).then(|| {
            format!(
                "The source has changed, with {} at another size or version than the catalog \
                 ({}{more}): `chunkherd chunks import --replace` takes the new content.",
                human::counted(self.count, "chunk"),
                self.named.join(", "),
            )
        })
    }
}

/// The selected chunks that aren't `listed`, or a warning if they exceed `max_share`.
fn unlisted(
    catalog: &Catalog,
    selection: &Selection,
    listed: &[bool],
    max_share: f64,
) -> Result<HashSet<String>, String> {
    let chunks = || catalog.listed().map(|(chunk, _)| chunk);
    let selected = || chunks().filter(|&chunk| selection.covers(&catalog.id(chunk)));
    let missing = || selected().filter(|chunk| !listed[chunk.index()]);
    let (lacking, all) = (missing().count() as u64, selected().count() as u64);
    if lacking as f64 > max_share * all as f64 {
        return Err(format!(
            "The source lacks {} of its {}, so discovery removes none: if they are meant to go, \
             use `chunkherd chunks remove` or raise discovery.max_vanished_share.",
            human::count(lacking),
            human::counted(all, "chunk")
        ));
    }
    Ok(missing().map(|chunk| catalog.id(chunk)).collect())
}

#[cfg(test)]
mod tests {
    use std::{fs, sync::Arc};

    use super::*;
    use crate::{
        api::content::Content,
        source::testing::{Bucket, Files},
    };

    /// Each chunk has one byte.
    fn catalog(ids: &[&str]) -> Catalog {
        let mut catalog = Catalog::new(Arc::default());
        for id in ids {
            catalog.add(id, Content::sized(1), 0);
        }
        catalog
    }

    /// `+ID` for each chunk to add, `-ID` for each to remove, and `!` for each warning.
    async fn scan(watch: &mut Watch, ids: &[&str]) -> String {
        let found = watch.scan(catalog(ids)).await.unwrap();
        let appeared = found.appeared.iter().map(|chunk| format!("+{}", chunk.id));
        let vanished = found.vanished.iter().map(|id| format!("-{id}"));
        appeared.chain(vanished).chain(found.warnings.iter().map(|_| "!".into())).collect()
    }

    #[tokio::test]
    async fn a_file_is_added_once_it_has_stopped_growing() {
        let files = Files::new(&[("a", b"1")]);
        let mut watch = Watch::new(files.source(), Selection::default(), None);
        assert_eq!(scan(&mut watch, &[]).await, "");
        files.write("a", b"12");
        assert_eq!(scan(&mut watch, &[]).await, "");
        assert_eq!(scan(&mut watch, &[]).await, "+a");
        assert_eq!(scan(&mut watch, &["a"]).await, "!");
    }

    #[tokio::test]
    async fn an_object_is_added_at_once_and_a_folder_when_it_has_stopped_growing() {
        let bucket = Bucket::with(&[("object", b"1"), ("folder/1", b"1")]);
        let selection = Selection::new("", Some(1)).unwrap();
        let mut watch = Watch::new(bucket.source(), selection, None);
        assert_eq!(scan(&mut watch, &[]).await, "+object");
        assert_eq!(scan(&mut watch, &["object"]).await, "+folder/");
    }

    #[tokio::test]
    async fn a_changed_chunk_is_named_and_a_missing_version_is_recorded() {
        let bucket = Bucket::with(&[("grown", b"12"), ("same", b"1")]);
        let mut watch = Watch::new(bucket.source(), Selection::default(), None);
        let found = watch.scan(catalog(&["grown", "same"])).await.unwrap();
        let versioned: Vec<_> = found.versioned.iter().map(|c| (&*c.id, &*c.version)).collect();
        assert_eq!(versioned, [("same", "1")]);
        assert!(found.warnings[0].contains("(\"grown\"): `chunkherd chunks import --replace`"));
    }

    #[tokio::test]
    async fn a_chunk_is_removed_only_when_told_to_and_only_from_the_selection() {
        let files = Files::new(&[("in/a", b"1"), ("in/b", b"1")]);
        let ids = ["in/a", "in/b", "in/gone", "in/../odd", "out/gone"];
        for (share, removed) in [(None, ""), (Some(0.5), "-in/gone")] {
            let mut watch = Watch::new(files.source(), Selection::new("in", None).unwrap(), share);
            assert_eq!(scan(&mut watch, &ids).await, "");
            assert_eq!(scan(&mut watch, &ids).await, removed);
        }
    }

    #[tokio::test]
    async fn fault_06_an_empty_partial_or_failed_listing_removes_nothing() {
        let ids = ["a", "b", "c/"];
        let files = Files::new(&[("a", b"1"), ("b", b"1"), ("c/1", b"1")]);
        // The marker hides the folder from every listing, though it is there.
        let partial = Selection::new("", Some(1)).unwrap().marked_by(Some("done")).unwrap();
        let mut watch = Watch::new(files.source(), partial, Some(0.5));
        for _ in 0..3 {
            assert_eq!(scan(&mut watch, &ids).await, "");
        }

        fs::remove_dir_all(files.dir.path()).unwrap();
        assert!(watch.scan(catalog(&ids)).await.is_err());

        fs::create_dir(files.dir.path()).unwrap();
        for _ in 0..3 {
            assert_eq!(scan(&mut watch, &ids).await, "!");
        }

        let mut on_purpose = Watch::new(files.source(), Selection::default(), Some(1.0));
        on_purpose.scan(catalog(&ids)).await.unwrap();
        assert_eq!(on_purpose.scan(catalog(&ids)).await.unwrap().vanished.len(), 3);
    }
}
