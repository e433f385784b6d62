//! Tells each worker that keeps spares of the purges that it hasn't confirmed, a page at a time.

use std::{collections::BTreeMap, time::Duration};

use crate::{
    api::Delta,
    scheduler::core::{
        catalog::Removals,
        fleet::{Session, Worker, Workers},
        policy::Time,
    },
};

/// A minimal-protocol worker acknowledges no page, so pages are rate-limited.
const PAGE_BYTES: usize = 128 * 1024;
const PAGE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Purges {
    /// The generation of the last purge that each session has been sent.
    sent: BTreeMap<Session, u64>,
    next_pages_at: Option<Time>,
}

impl Purges {
    pub fn deadline(&self) -> Option<Time> {
        self.next_pages_at
    }

    /// Whether the worker has yet to be sent some purge, and so may trust an outdated spare.
    pub fn is_behind(&self, worker: &Worker, removals: &Removals) -> bool {
        worker.hello.keeps_spares && self.sent_to(worker) < removals.latest_purge()
    }

    pub fn next_pages(
        &mut self,
        workers: &Workers,
        removals: &Removals,
        now: Time,
    ) -> Vec<(Session, Delta)> {
        let mut pages = Vec::new();
        if removals.latest_purge() == 0 || self.next_pages_at.is_some_and(|at| now < at) {
            return pages;
        }
        self.sent.retain(|&session, _| workers.of(session).is_some());
        for (_, worker) in workers.iter() {
            if let Some(session) = worker.serving_session()
                && self.is_behind(worker, removals)
            {
                let page = page_after(removals, self.sent_to(worker));
                self.sent.insert(session, page.purge_mark);
                pages.push((session, page));
            }
        }
        let has_more = pages.iter().any(|(_, page)| page.purge_mark < removals.latest_purge());
        self.next_pages_at = has_more.then(|| now + PAGE_INTERVAL);
        pages
    }

    fn sent_to(&self, worker: &Worker) -> u64 {
        let sent = worker.session().and_then(|session| self.sent.get(&session));
        sent.copied().unwrap_or(worker.marks.purged)
    }
}

fn page_after(removals: &Removals, generation: u64) -> Delta {
    let (mut purges, has_unnamed) = removals.purges_after(generation);
    let (mut page, mut bytes) = (Delta::default(), 0);
    while bytes < PAGE_BYTES
        && let Some(purge) = purges.next()
    {
        let list = if purge.is_prefix { &mut page.discard_prefixes } else { &mut page.discard };
        list.push(purge.id.clone());
        page.purge_mark = purge.generation;
        bytes += purge.bytes();
    }
    page.discard_on_demand = has_unnamed || !page.discard_prefixes.is_empty();
    if has_unnamed {
        page.discard_prefixes.clear();
    }
    page
}
