//! Answers a job's reservation requests with offers.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use prost_types::Timestamp;

use crate::{
    api::{
        Bid, Held, Offer, RefusalReason, Refused, ReserveRequest, ReserveResponse, Want,
        content::check_size,
        id::{BadField, check_id},
        offer::Kind,
    },
    rendezvous::{Ranking, hash_id},
    routing::{
        SPARE_DEPTH, SpareEstimates,
        table::{Intent, Listing, State, WorkerIx},
        zone_of,
    },
    scheduler::core::{
        delivery::Delivery,
        demand::{BID_LIFETIME, OpenBid, Reservations, StoredClaim},
        fleet::Workers,
        inspect::timestamp,
        placement::{PlanView, Subject, choose_site},
        policy::{Bytes, PoolIx, Rejection, Time},
    },
};

/// The limit on each list in one request.
pub const MAX_WANTS: usize = 10_000;
pub const MAX_AHEAD: Duration = Duration::from_hours(30 * 24);
/// The assumed size of an object while no size is known.
const GUESSED_SIZE: u64 = 1 << 20;

/// One step of a negotiation. The response may be sent once the bids have been
/// confirmed.
pub struct Deal {
    pub response: ReserveResponse,
    pub name: String,
    pub bids: Vec<u64>,
}

/// What the offers of one request share.
struct Round {
    name: Arc<str>,
    now: Time,
    usual_size: u64,
    can_measure: bool,
    /// By pool and zone, the smallest refused size and the reason. This cache avoids O(workers) per want
    /// in a full fleet.
    refused: BTreeMap<(PoolIx, String), (u64, RefusalReason)>,
    ranking: Ranking,
}

pub struct Negotiator<'a> {
    pub reservations: &'a mut Reservations,
    pub max_reserved: usize,
    pub plan: PlanView<'a>,
    pub workers: &'a Workers,
    pub delivery: &'a Delivery,
    pub spares: &'a SpareEstimates,
    pub is_warming: bool,
}

impl Negotiator<'_> {
    /// Makes offers, and closes cancelled bids. A held or confirmed bid stays open, and keeps its room,
    /// until its claim is durable.
    pub fn negotiate(&mut self, request: ReserveRequest, now: Time) -> Result<Deal, Rejection> {
        let ReserveRequest { name, wants, mut confirm, cancel } = request;
        check_id("name", &name)?;
        let lists = [("wants", wants.len()), ("confirm", confirm.len()), ("cancel", cancel.len())];
        if let Some((field, len)) = lists.into_iter().find(|&(_, len)| len > MAX_WANTS) {
            let problem = format!("has {len} entries, and the limit is {MAX_WANTS}");
            return Err(BadField::new(field, problem).into());
        }
        // Until the inventories are in, nobody knows what is held or how much room is left.
        if self.is_warming && !wants.is_empty() {
            return Err(Rejection::WarmingUp);
        }
        let claims = (wants.into_iter().enumerate())
            .map(|(at, want)| claim_of(want, now).map_err(|bad| bad.within("wants", at)))
            .collect::<Result<Vec<_>, _>>()?;
        self.reservations.bids_mut().lapse(now);
        cancel.into_iter().for_each(|id| _ = self.reservations.bids_mut().close(&name, id));
        let is_lapsed = |id: &mut u64| self.reservations.bids().get(&name, *id).is_none();
        let lapsed = confirm.extract_if(.., is_lapsed).collect();

        let mut round = Round {
            name: name.as_str().into(),
            now,
            usual_size: self.plan.catalog.mean_object_size().unwrap_or(GUESSED_SIZE),
            can_measure: self.workers.iter().any(|(_, w)| w.is_staying() && w.hello.keeps_spares),
            refused: BTreeMap::new(),
            ranking: Ranking::default(),
        };
        let mut offer = |claim| {
            let kind = self.offer(claim, &mut round, &mut confirm).unwrap_or_else(refusal);
            Offer { kind: Some(kind) }
        };
        let offers = claims.into_iter().map(&mut offer).collect();

        Ok(Deal { response: ReserveResponse { offers, lapsed }, name, bids: confirm })
    }

    /// If the chunk is held already, its bid goes straight into `confirm`.
    fn offer(
        &mut self,
        mut claim: StoredClaim,
        round: &mut Round,
        confirm: &mut Vec<u64>,
    ) -> Result<Kind, RefusalReason> {
        if self.reservations.len() >= self.max_reserved {
            return Err(RefusalReason::Limit);
        }
        let subject = self.subject_of(&claim, round)?;
        let worker = self.site_for(subject, &claim.zone, round)?;
        let copy = subject.chunk.and_then(|chunk| self.plan.copies.get(chunk, worker));
        let is_held = copy.is_some_and(|copy| copy.state == State::Held);
        let share =
            if copy.is_some_and(|c| c.intent == Intent::Reserved) { 0 } else { subject.size };
        let download = if copy.is_some() { 0 } else { subject.size };
        let ready = if is_held { round.now } else { self.ready_time(worker, download, round.now) };
        if ready >= claim.end() {
            return Err(RefusalReason::TooLate);
        }

        if subject.chunk.is_some_and(|chunk| self.plan.catalog.entry(chunk).is_routed()) {
            claim.size_bytes = Some(subject.size);
        }
        let overhead = if copy.is_some() { 0 } else { self.plan.member(worker).disk.overhead };
        let (name, lapses) = (round.name.clone(), round.now + BID_LIFETIME);
        let bid = OpenBid { name, claim, worker, share, download, overhead, lapses };
        let bid_id = self.reservations.bids_mut().open(bid, round.now);
        let worker_id = self.workers[worker].id().to_owned();
        if is_held {
            confirm.push(bid_id);
            return Ok(Kind::Held(Held { worker_id }));
        }
        let (ready_time, lapse_time) = (Some(timestamp(ready)), Some(timestamp(lapses)));
        Ok(Kind::Bid(Bid { bid_id, worker_id, ready_time, lapse_time }))
    }

    fn subject_of(&self, claim: &StoredClaim, round: &Round) -> Result<Subject, RefusalReason> {
        let id = &claim.chunk_id;
        let chunk = self.plan.catalog.table().find(id);
        match chunk.map(|chunk| {
            (Subject::of(self.plan.catalog, chunk), self.plan.catalog.entry(chunk).listing)
        }) {
            Some((subject, Listing::Catalog | Listing::OnDemand)) => {
                let agrees = claim.size_bytes.is_none_or(|size| size == subject.size);
                if agrees { Ok(subject) } else { Err(RefusalReason::Size) }
            }
            None | Some((_, Listing::Unsized)) if self.plan.catalog.dataset_of(id).on_demand => {
                let guess = round.can_measure.then_some(round.usual_size);
                let size = claim.size_bytes.or(guess).ok_or(RefusalReason::Size)?;
                let pool = self.plan.catalog.pool(self.plan.demand.policy().dataset_of(id));
                Ok(Subject { chunk, hash: hash_id(id.as_bytes()), pool, size })
            }
            _ => Err(RefusalReason::UnknownChunk),
        }
    }

    fn site_for(
        &self,
        subject: Subject,
        zone_name: &str,
        round: &mut Round,
    ) -> Result<WorkerIx, RefusalReason> {
        let key = (subject.pool, zone_name.to_owned());
        let has_copies = subject.chunk.is_some_and(|chunk| !self.plan.copies.of(chunk).is_empty());
        match round.refused.get(&key) {
            Some(&(size, reason)) if size <= subject.size && !has_copies => return Err(reason),
            _ => {}
        }
        let zone = zone_of(zone_name);
        let promised = |worker| Some(self.reservations.bids().promised(worker));
        let spare_holder =
            (!has_copies).then(|| self.likely_spare_holder(subject, &mut round.ranking)).flatten();
        choose_site(&self.plan, subject, zone, spare_holder, promised, &mut round.ranking)
            .ok_or_else(|| {
                let zones = &self.plan.roster.candidates(subject.pool).zones;
                let has_workers = zone.map_or(!zones.is_empty(), |zone| zones.contains(&zone));
                let reason =
                    if has_workers { RefusalReason::NoRoom } else { RefusalReason::NoWorker };
                round.refused.insert(key, (subject.size, reason));
                reason
            })
    }

    fn ready_time(&self, worker: WorkerIx, download: u64, now: Time) -> Time {
        let ahead = self.plan.account(worker).incoming
            + self.reservations.bids().promised(worker).download
            + Bytes::from(download);
        now.saturating_add(self.delivery.download_time(worker, ahead))
    }

    /// The worker likeliest to have a spare of `subject`, if any is worth a probe.
    fn likely_spare_holder(&self, subject: Subject, ranking: &mut Ranking) -> Option<WorkerIx> {
        let spares = Some(self.spares).filter(|spares| spares.slots() > 0)?;
        let ranker = &self.plan.roster.candidates(subject.pool).ranker;
        let first = ranker.rank(subject.hash, SPARE_DEPTH, ranking).take(SPARE_DEPTH);
        let odds = first.filter_map(|at| Some((at, spares.odds(at, subject.hash)?.probability)));
        odds.min_by(|a, b| b.1.total_cmp(&a.1)).map(|(worker, _)| worker)
    }
}

fn claim_of(want: Want, now: Time) -> Result<StoredClaim, BadField> {
    let Want { chunk_id, start_time, end_time, zone, size_bytes } = want;
    check_id("chunk_id", &chunk_id)?;
    if !zone.is_empty() {
        check_id("zone", &zone)?;
    }
    size_bytes.map_or(Ok(()), check_size)?;
    let end = end_time.map(time_of).ok_or_else(|| BadField::new("end_time", "is required"))?;
    let start = start_time.map_or(now, time_of);
    if end <= start.max(now) {
        return Err(BadField::new("end_time", "must be in the future, and after start_time"));
    }
    if end > now + MAX_AHEAD {
        return Err(BadField::new("end_time", "is more than 30 days ahead"));
    }
    let (start_ms, end_ms) = (start.as_millis() as u64, end.as_nanos().div_ceil(1_000_000) as u64);
    Ok(StoredClaim { chunk_id, size_bytes, zone, start_ms, end_ms, bid_id: 0 })
}

fn time_of(Timestamp { seconds, nanos }: Timestamp) -> Time {
    Duration::from_secs(seconds.max(0) as u64) + Duration::from_nanos(nanos.max(0) as u64)
}

fn refusal(reason: RefusalReason) -> Kind {
    let message = match reason {
        RefusalReason::UnknownChunk => "it is neither in the catalog nor in an on-demand dataset",
        RefusalReason::Size => "its size is wrong, or is missing and no worker can ask the source",
        RefusalReason::NoWorker => "no connected worker may hold it, in that zone",
        RefusalReason::NoRoom => "no worker has room within placement.reserved_share",
        RefusalReason::TooLate => "it couldn't be fetched before its end time",
        RefusalReason::Limit | RefusalReason::Unspecified => {
            "as many objects are reserved as limits.max_reserved allows"
        }
    };
    Kind::Refused(Refused { reason: reason.into(), message: message.into() })
}
