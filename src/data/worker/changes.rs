//! Acts on what the source's answers mean for the copies on the disk.

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;

use super::{
    datasets::Datasets,
    disk::{Copy, Disk, Kind, Record},
};
use crate::{
    api::{RouteDataset, SourceChange, content::Sameness},
    data::content::{Known, Observer},
    routing::Notices,
    source::{Key, Object},
};

pub struct Changes {
    pub disk: Arc<Disk>,
    pub datasets: Arc<Datasets>,
    /// For the scheduler.
    pub unreported: Notices<SourceChange>,
    pub found: Counter,
    pub source_requests: Counter,
}

impl Changes {
    /// A whole copy has other bytes than the source has under `key`. A planned one stays, since it is
    /// still the chunk that the scheduler knows.
    pub fn outdate(&self, key: &Key, copy: Arc<Copy>, deleted: bool) {
        let record = copy.record();
        if record.kind == Kind::Planned {
            let outdated = record.to_chunk();
            let change =
                SourceChange { key: key.clone().into(), deleted, outdated: Some(outdated.clone()) };
            self.unreported.add(&outdated.id, change);
        }
        if record.kind == Kind::Spare || record.name.stripe.is_some() {
            let disk = Arc::clone(&self.disk);
            tokio::spawn(async move { disk.discard(copy, "the source has changed").await });
        }
    }

    /// Tells the scheduler if `key` was to be written once.
    pub fn note_rewritten(&self, key: &Key) {
        let datasets = self.datasets.current();
        let dataset = RouteDataset::of(&datasets, key.as_str());
        if dataset.is_some_and(|it| it.write_once_pattern(key.as_str()).is_some()) {
            // A report about a copy has the copy's own ID.
            let change = SourceChange { key: key.clone().into(), ..SourceChange::default() };
            self.unreported.add(&format!("/{}", key.as_str()), change);
        }
    }

    /// Its headers can change while its bytes don't.
    fn learn(&self, copy: Arc<Copy>, position: usize, now: &Arc<Object>) {
        let (disk, now) = (Arc::clone(&self.disk), Arc::clone(now));
        tokio::spawn(async move { disk.learn(copy, position, now).await });
    }
}

impl Observer for Changes {
    fn asking(&self) {
        self.source_requests.inc();
    }

    fn found(&self, key: &Key, before: Option<&Known>, now: Option<&Arc<Object>>) -> bool {
        let is_news = |(copy, position): &(Arc<Copy>, usize)| {
            now != Some(&copy.record().files[*position].object)
        };
        let mut copies = Vec::from_iter(self.disk.whole_file(key.as_str()).filter(is_news));
        if self.disk.any_stripe(key.as_str()).is_some_and(|copy| is_news(&(copy, 0))) {
            let stripes = self.disk.all_of(key.as_str()).into_iter();
            copies.extend(stripes.filter(|copy| copy.name.stripe.is_some()).map(|copy| (copy, 0)));
        }
        let mut has_outdated = false;
        for (copy, position) in copies {
            match now.map(|now| (compare(&copy.record(), position, now), now)) {
                Some((Sameness::Same, now)) => self.learn(copy, position, now),
                Some((Sameness::Unknown, _)) if copy.name.stripe.is_none() => {}
                _ => {
                    has_outdated = true;
                    self.outdate(key, copy, now.is_none());
                }
            }
        }
        let differs = |before: &Known| {
            now.is_none_or(|now| !before.object.content().agrees_with(&now.content()))
        };
        let has_changed = before.map_or(has_outdated, differs);
        if has_changed {
            self.found.inc();
            now.inspect(|_| self.note_rewritten(key));
        }
        has_changed
    }
}

/// How the file at `position` of a copy compares with what the source has. Two times of a file prove
/// no difference, since the copy may have come from another mount.
pub fn compare(record: &Record, position: usize, source: &Arc<Object>) -> Sameness {
    if record.has(position, source) {
        return Sameness::Same;
    }
    record.files[position].object.shared_content().compare(&source.shared_content())
}
