//! One try of one read at one place, up to its first byte.

use std::sync::Arc;

use futures::{future::OptionFuture, join};
use tokio::time::Instant;

use super::{
    Gateway, Port, direct,
    goal::Goal,
    leg::Leg,
    patience::Patience,
    upstream::{Ask, Miss, Upstream},
};
use crate::{
    api::{
        Endpoint, ReadTotals, SourceChange,
        content::Sameness,
        stripe::{STRIPE_BYTES, first_stripe_of},
    },
    client::Attempt,
    data::{
        content::{Freshness, Known},
        reads::{About, Answer, Conditions, Declined, Mark, Read},
    },
    net::range::ByteRange,
    source::{Error, Key},
};

pub type Outcome = Result<Leg, (Upstream, Miss)>;

/// It owns all that it needs, so that it can run on after its read has been served elsewhere.
pub struct Request {
    pub gateway: Arc<Gateway>,
    pub chunk: String,
    pub read: Read,
    pub goal: Goal,
    pub patience: Patience,
    /// Whether a worker is to be asked for no more than one stripe.
    pub is_one_stripe: bool,
}

impl Request {
    pub async fn send(self, upstream: Upstream, attempt: Option<Attempt>) -> Outcome {
        let answer = match &upstream {
            Upstream::Worker(worker, ask) => self.ask_worker(&upstream, worker, *ask).await,
            Upstream::Source => Box::pin(self.ask_source()).await,
        };
        let (wanted, answer) = match answer.and_then(|answer| self.check_part(answer)) {
            Ok(answer) => (self.read.wanted(&answer.about), answer),
            Err(miss) => {
                miss.blame(attempt);
                return Err((upstream, miss));
            }
        };
        let answer = if upstream.reads_source() { self.goal.check_bytes(answer) } else { answer };
        let mut leg = Leg::new(upstream, answer, wanted, attempt);
        match leg.receive(self.patience, &self.gateway.workers).await {
            Ok(()) => Ok(leg),
            Err(miss) => Err((leg.upstream.clone(), miss)),
        }
    }

    async fn ask_source(&self) -> Result<Answer, Miss> {
        let Self { gateway, chunk, read, goal, .. } = self;
        let resolver = gateway.resolver.as_ref().ok_or(Declined::NotHeld)?;
        let answer = direct::open(gateway, resolver, chunk, read, goal).await?;
        match goal.check_pin(answer.about) {
            Err(Miss::OtherContent) if goal.is_by_key => {
                Err(Error::Changed(read.path.clone()).into())
            }
            about => Ok(Answer { about: about?, ..answer }),
        }
    }

    async fn ask_worker(
        &self,
        upstream: &Upstream,
        worker: &Endpoint,
        ask: Ask,
    ) -> Result<Answer, Miss> {
        let Self { gateway, chunk, goal, .. } = self;
        // A worker with no identity is none that marks its answers.
        let confirms = worker.identity.is_empty() && goal.is_by_key && goal.may_wait_for_source();
        let confirmation = OptionFuture::from(confirms.then(|| Box::pin(self.resolve())));
        let (read, sent) = (self.for_worker(worker, upstream.reads_source()), Instant::now());
        let opening = gateway.workers.open(worker, chunk, &read);
        let patience = self.patience.with_source(goal.may_wait_for_source());
        let opening = patience.wait(upstream, opening, |at| gateway.workers.is_alive(at));
        let (answer, confirmed) = join!(opening, confirmation);
        if let Ask::Probe(spare) | Ask::ProbeOrReadThrough(spare) = ask {
            match &answer {
                // What it lacked of a spare that was read in part says nothing of that spare.
                Ok(answer) if answer.is_miss && answer.part != (0..answer.about.size_bytes()) => {}
                Ok(answer) => gateway.router.report_probe(spare, !answer.is_miss),
                Err(Miss::Declined(Declined::NotHeld)) => gateway.router.report_probe(spare, false),
                Err(_) => {}
            }
        }
        let answer = answer?;
        let about = goal.link(answer.about)?;
        let is_ours = |mark: &Mark| gateway.source_tag.is_none_or(|tag| tag == mark.source);
        let about = match answer.mark.filter(is_ours) {
            _ if !goal.is_by_key || goal.pinned.is_some() => goal.check_pin(about)?,
            Some(mark) => self.trust(about, mark, sent)?,
            None => Box::pin(self.confirm(worker, about, confirmed.flatten())).await?,
        };
        Ok(Answer { about, ..answer })
    }

    fn for_worker(&self, worker: &Endpoint, reads_through: bool) -> Read {
        let (read, (by, version)) = (&self.read, self.goal.by(&self.gateway));
        let range = match read.range {
            _ if !self.is_one_stripe || read.head => read.range,
            None => Some((0..STRIPE_BYTES).into()),
            Some(ByteRange::Span { first: u64::MAX, .. }) => read.range,
            Some(ByteRange::Span { first, last }) => {
                Some(first_stripe_of(&(first..last.saturating_add(1))).into())
            }
            // The answer gives the size, and so the stripe that it starts in.
            Some(ByteRange::Tail(length)) if length > STRIPE_BYTES => Some(ByteRange::Tail(0)),
            tail => tail,
        };
        // Only a worker that confirms its copy can judge by it.
        let judges = self.goal.is_by_key && !worker.identity.is_empty();
        Read {
            path: read.path.clone(),
            head: read.head,
            range,
            conditions: if judges {
                read.conditions.without_if_range()
            } else {
                Conditions::default()
            },
            // A copy of another version may still have the right digest.
            version: version.filter(|_| reads_through || judges),
            only_if_cached: !reads_through,
            by: Some(by),
        }
    }

    /// Takes a worker's word, unless the gateway has heard otherwise since.
    fn trust(&self, about: About, mark: Mark, sent: Instant) -> Result<About, Miss> {
        let (known, path) = (self.goal.known.as_ref(), &*self.goal.path);
        let confirmed = mark.age.and_then(|age| sent.checked_sub(age));
        let is_other = |known: &&Known| !known.object.content().agrees_with(&about.content());
        match known.filter(is_other) {
            _ if self.goal.port == Port::S3
                && about.object.version.is_none()
                && confirmed.is_none() =>
            {
                return Err(Miss::Unproven);
            }
            Some(other) if confirmed.is_none() || other.confirmed > confirmed => {
                return Err(Miss::Doubted);
            }
            None if known.is_some() && !self.goal.freshness.needs_confirmation() => {}
            _ => {
                let object = Arc::clone(&about.object);
                self.gateway.known.note(path, Known { object, confirmed, has_changed: false });
            }
        }
        Ok(about.object.into())
    }

    /// For an answer that no worker vouches for. `resolved` is what the source has said meanwhile.
    async fn confirm(
        &self,
        worker: &Endpoint,
        about: About,
        resolved: Option<Result<Known, Error>>,
    ) -> Result<About, Miss> {
        let Self { gateway, goal, .. } = self;
        let is_optional = !goal.freshness.needs_confirmation();
        let resolved = match resolved {
            Some(resolved) => Some(resolved),
            None if is_optional && goal.port == Port::Chunks => None,
            None => self.resolve().await,
        };
        let as_it_is = || {
            if about.object.version.is_some() { about.object.clone().into() } else { about.clone() }
        };
        let mut known = match resolved {
            None if !is_optional => {
                gateway.router.report_unconfirmed(&goal.path, worker);
                return Ok(as_it_is());
            }
            None => return Ok(as_it_is()),
            Some(Err(error))
                if is_optional && error.may_pass() && about.object.version.is_some() =>
            {
                return Ok(as_it_is());
            }
            Some(resolved) => resolved?,
        };
        let compare = |known: &Known| known.object.content().compare(&about.validators());
        let is_recent =
            |known: &Known| known.confirmed.is_some_and(|it| goal.freshness.age_of(it).is_zero());
        if compare(&known) == Sameness::Different
            && !is_recent(&known)
            && let Some(resolver) = &gateway.resolver
        {
            known = resolver.confirm(&Key::parse(&goal.path)?, Freshness::now()).await?;
        }
        match compare(&known) {
            Sameness::Same => Ok(known.object.into()),
            Sameness::Different if about.object.version.is_some() => {
                gateway
                    .router
                    .count_source_reads(ReadTotals { changes: 1, ..ReadTotals::default() });
                let key = goal.path.to_string();
                let outdated = goal.imported.as_deref().cloned();
                gateway.router.report_source_change(SourceChange { key, deleted: false, outdated });
                Err(Miss::Outdated(known.object.into()))
            }
            _ => Err(Miss::Unproven),
        }
    }

    /// `None` if the gateway has no source.
    async fn resolve(&self) -> Option<Result<Known, Error>> {
        let (resolver, Goal { path, freshness, known, .. }) =
            (self.gateway.resolver.as_ref()?, &self.goal);
        if !freshness.accepts(known.as_ref().and_then(|known| known.confirmed)) {
            let waited = ReadTotals { confirmed_reads: 1, ..ReadTotals::default() };
            self.gateway.router.count_source_reads(waited);
        }
        Some(async { resolver.resolve(&Key::parse(path)?, *freshness).await }.await)
    }

    /// An answer may lack the wanted bytes only where those depended on what it says.
    fn check_part(&self, answer: Answer) -> Result<Answer, Miss> {
        let wanted = self.read.wanted(&answer.about);
        let was_open =
            !self.read.conditions.is_empty() || matches!(self.read.range, Some(ByteRange::Tail(_)));
        let is_right = wanted.is_empty() || answer.part.contains(&wanted.start) || was_open;
        is_right.then_some(answer).ok_or(Miss::Protocol("sent the wrong range"))
    }
}
