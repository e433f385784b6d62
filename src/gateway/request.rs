//! One try of one read at one place, up to its first byte.

use std::sync::Arc;

use super::{
    Gateway, direct,
    leg::Leg,
    patience::Patience,
    pin::Pin,
    upstream::{Ask, Miss, Opened, Upstream},
};
use crate::{client::Attempt, reads::Read};

pub type Answer = Result<Leg, (Upstream, Miss)>;

/// It owns all that it needs, so that it can run on after its read has been served elsewhere.
pub struct Request {
    pub gateway: Arc<Gateway>,
    pub chunk: String,
    pub read: Read,
    pub pin: Pin,
    pub patience: Patience,
    /// Whether a worker has said that the source lacks the object.
    pub has_witness: bool,
}

impl Request {
    pub async fn send(self, upstream: Upstream, attempt: Option<Attempt>) -> Answer {
        let mut leg = match self.open(upstream).await {
            (upstream, Ok(opened)) => {
                let wanted = self.read.wanted(&opened.about);
                Leg::new(upstream, opened, wanted, attempt)
            }
            (upstream, Err(miss)) => {
                miss.blame(attempt);
                return Err((upstream, miss));
            }
        };
        match leg.receive(self.patience, &self.gateway.workers).await {
            Ok(()) => Ok(leg),
            Err(miss) => Err((leg.upstream.clone(), miss)),
        }
    }

    async fn open(&self, upstream: Upstream) -> (Upstream, Result<Opened, Miss>) {
        let read = &self.read;
        if let Upstream::Worker(worker, Ask::ReadThrough) = &upstream {
            // Only the source contradicts a witness. A spare may be of an object that was deleted.
            if self.has_witness {
                let held = Upstream::Worker(worker.clone(), Ask::Held);
                match Box::pin(self.ask(&held, read)).await {
                    Err(Miss::NotHeld) => {}
                    outcome => return (held, outcome),
                }
            }
            // A condition that fails starts no download.
            if !read.head && read.conditions.may_refuse() {
                let head = Read { head: true, range: None, ..read.clone() };
                match Box::pin(self.ask(&upstream, &head)).await {
                    Ok(opened) if read.refusal(&opened.about).is_none() => {}
                    outcome => return (upstream, outcome),
                }
            }
        }
        let outcome = self.ask(&upstream, read).await;
        (upstream, outcome)
    }

    /// Waits for the head of an answer that has the right content.
    async fn ask(&self, upstream: &Upstream, read: &Read) -> Result<Opened, Miss> {
        let Self { gateway, pin, patience, .. } = self;
        let step = self.call(upstream, read);
        let opened = patience.wait(upstream, step, |at| gateway.workers.is_alive(at)).await?;
        let opened = Opened { about: pin.admit(opened.about)?, ..opened };
        Ok(if upstream.reads_source() { pin.check_bytes(opened) } else { opened })
    }

    async fn call(&self, upstream: &Upstream, read: &Read) -> Result<Opened, Miss> {
        let Self { gateway, chunk, pin, .. } = self;
        match upstream {
            Upstream::Worker(worker, ask) => {
                // A copy of another version may still have the right digest.
                let reads_through = upstream.reads_source();
                let version = if reads_through { pin.version() } else { "" }.to_owned();
                let read = Read { only_if_cached: !reads_through, version, ..read.clone() };
                let opened = gateway.workers.open(&worker.address, chunk, &read).await;
                if let (Ask::Probe(spare), Ok(_) | Err(Miss::NotHeld)) = (ask, &opened) {
                    gateway.router.report_probe(*spare, opened.is_ok());
                }
                opened
            }
            Upstream::Source(source) => {
                Box::pin(direct::open(gateway, source, chunk, read, pin)).await
            }
        }
    }
}
