//! Checks that the source still has what a copy holds.

use std::{sync::Arc, time::Duration};

use futures::TryStreamExt;
use tokio::{sync::Semaphore, time::timeout_at};
use tracing::warn;

use super::{
    disk::{Copy, Disk},
    meter::Meter,
};
use crate::source::{Digester, Entry, Error, Key, Meta, Source, is_folder, versions_differ};

/// A check that takes longer goes on while the copy is served, so that a silent source doesn't
/// take the cache down with it.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const CHECKS_AT_ONCE: usize = 64;

#[derive(Clone)]
pub struct Revalidator {
    source: Source,
    disk: Arc<Disk>,
    meter: Meter,
    turns: Arc<Semaphore>,
}

impl Revalidator {
    pub fn new(source: Source, disk: Arc<Disk>, meter: Meter) -> Self {
        Self { source, disk, meter, turns: Arc::new(Semaphore::new(CHECKS_AT_ONCE)) }
    }

    /// Discards `copy` if it was last confirmed over `max_age` ago, and the source has other content
    /// now or none. All who call meanwhile share one check.
    pub async fn revalidate(&self, copy: &Arc<Copy>, max_age: Duration) {
        let start = || drop(tokio::spawn(self.clone().check(Arc::clone(copy))));
        if let Some(check) = copy.freshness.check_after(max_age, start) {
            let _ = timeout_at(check.began + LONGEST_WAIT, check.over.cancelled()).await;
        }
    }

    async fn check(self, copy: Arc<Copy>) {
        let _turn = self.turns.acquire().await;
        let outcome = self.confirm(&copy).await;
        match &outcome {
            Ok(()) => {}
            Err(error @ (Error::Changed(_) | Error::NotFound(_) | Error::Outside(_))) => {
                match copy.page() {
                    Some(_) => self.disk.remove_pages(copy.id(), copy.version()).await,
                    None => self.disk.discard(Arc::clone(&copy), error).await,
                }
            }
            Err(error) => warn!(chunk = copy.id(), "serving a copy unchecked: {error}"),
        }
        copy.freshness.end_check(outcome.is_ok());
    }

    /// Versions decide. Where one is missing, the source is read through and the digests do.
    async fn confirm(&self, copy: &Arc<Copy>) -> Result<(), Error> {
        let (id, changed) = (copy.id(), || Error::Changed(copy.id().to_owned()));
        let files = self.files_of(id).await?;
        let ours = copy.files().enumerate().map(|(at, (name, _))| (name, copy.meta(at).size_bytes));
        if !files.iter().map(|file| (file.name_in(id), file.size_bytes)).eq(ours) {
            return Err(changed());
        }
        let versions = || copy.file_versions().zip(files.iter().map(|file| file.version.as_str()));
        if versions().any(|(ours, theirs)| versions_differ(ours, theirs)) {
            return Err(changed());
        }
        if versions().all(|(ours, theirs)| !ours.is_empty() && ours == theirs) {
            return Ok(());
        }
        if self.digest(id, &files).await? != copy.sha256() {
            return Err(changed());
        }
        if files.iter().all(|file| !file.version.is_empty()) {
            let learned = files.into_iter().map(|file| file.version).collect();
            if let Err(error) = self.disk.learn_versions(Arc::clone(copy), learned).await {
                warn!(chunk = id, "cannot record a copy's version: {error}");
            }
        }
        Ok(())
    }

    async fn files_of(&self, id: &str) -> Result<Vec<Entry>, Error> {
        if is_folder(id) {
            return self.source.files_of(id).await;
        }
        let key = Key::parse(id)?;
        let Meta { size_bytes, version, .. } = self.source.stat(&key).await?;
        Ok(vec![Entry { key, size_bytes, version }])
    }

    async fn digest(&self, id: &str, files: &[Entry]) -> Result<String, Error> {
        let mut digester = Digester::default();
        for file in files {
            let download = self.source.read(&file.key, None, &file.version).await?;
            let mut body = self.meter.pass(download.body);
            while let Some(piece) = body.try_next().await? {
                digester.update(&piece);
            }
            digester.end_file(file.name_in(id));
        }
        Ok(digester.of_chunk(id))
    }
}
