//! Places the copies that are outside the catalog's balance: those that hot on-demand objects
//! earn, and those that reservations pin.
//!
//! Both take only free room, and at most a share of each disk. They follow plain rendezvous order, since
//! an object that was read through is probably cached there.

use super::{
    planner::Planner,
    preference::{self, Imbalance, Subject},
    report::Reason,
    view::{EXTRA_TRIES, PlanView},
};
use crate::{
    rendezvous::Ranking,
    routing::table::{ChunkCopy, ChunkIx, Intent, Listing, State, WorkerIx},
    scheduler::core::{
        demand::Promised,
        fleet::{Member, Phase, Tier},
        policy::{Bytes, Zone},
    },
};

/// The part of a disk that the hot set may take. The rest of its free room is for spares.
const HOT_SHARE: f64 = 0.25;

/// Pins the claimed copies that inventories have listed, before other steps can evict them.
pub fn pin_held(planner: &mut Planner) {
    let (plan, mut ranking) = (planner.view(), Ranking::default());
    let is_loose = |&chunk: &ChunkIx| {
        !planner.claims.on(chunk).is_empty()
            && plan.planned(chunk).any(|copy| copy.state.is_confirmed())
            && plan.planned(chunk).all(|copy| copy.intent != Intent::Reserved)
    };
    for chunk in planner.state.agenda.sited.iter().filter(is_loose).collect::<Vec<_>>() {
        pin(planner, chunk, None, &mut ranking);
    }
}

/// Gives the reserved chunks and on-demand objects on the agenda their copies.
pub fn place(planner: &mut Planner) {
    let mut ranking = Ranking::default();
    for chunk in planner.state.agenda.sited.take() {
        if !planner.claims.on(chunk).is_empty() {
            pin(planner, chunk, None, &mut ranking);
        }
        if planner.catalog.entry(chunk).listing == Listing::OnDemand {
            place_earned(planner, chunk, &mut ranking);
        }
    }
}

/// Pins the fewest copies that meet the chunk's claims, so that overlapping jobs share them.
pub fn pin(
    planner: &mut Planner,
    chunk: ChunkIx,
    preferred: Option<WorkerIx>,
    ranking: &mut Ranking,
) {
    let (plan, entry) = (planner.view(), planner.catalog.entry(chunk));
    let (subject, mut workers, mut is_unmet) =
        (Subject::of(plan.catalog, chunk), Vec::new(), false);
    for zone in planner.claims.zones(chunk).into_iter().filter(|_| entry.is_routed()) {
        if zone.is_some() || workers.is_empty() {
            let sites = sites_in(planner, subject, zone, preferred, ranking);
            is_unmet |= sites.is_empty();
            let stopgap =
                (sites.is_empty() && !entry.in_catalog()).then(|| unfit_holder(&plan, chunk, zone));
            workers.extend(sites.into_iter().chain(stopgap.flatten()));
        }
    }
    let pinned = plan.planned(chunk).filter(|copy| copy.intent == Intent::Reserved);
    let pinned: Vec<_> = pinned.map(|copy| copy.worker).collect();
    for &worker in workers.iter().filter(|worker| !pinned.contains(worker)) {
        planner.plan_copy(chunk, worker, Reason::Reservation);
        planner.intents.set(chunk, worker, Intent::Reserved);
    }
    for &worker in pinned.iter().filter(|worker| !workers.contains(worker)) {
        planner.intents.set(chunk, worker, Intent::Planned);
    }
    let agenda = &mut planner.state.agenda;
    if entry.in_catalog()
        && (pinned.len() != workers.len() || workers.iter().any(|w| !pinned.contains(w)))
    {
        agenda.chunks.insert(chunk);
    }
    agenda.unmet.set(chunk, is_unmet);
    agenda.waiting.extend(is_unmet.then_some(chunk));
    debug_assert!(
        planner
            .view()
            .planned(chunk)
            .all(|c| (c.intent == Intent::Reserved) == workers.contains(&c.worker)),
        "the chosen copies are pinned, and no others"
    );
}

/// The worker that meets a claim in `zone`, plus an extra one for each stalled fetch.
fn sites_in(
    planner: &Planner,
    subject: Subject,
    zone: Option<Zone>,
    preferred: Option<WorkerIx>,
    ranking: &mut Ranking,
) -> Vec<WorkerIx> {
    let (plan, mut sites) = (planner.view(), Vec::new());
    let copies = subject.chunk.map_or(&[][..], |chunk| plan.copies.of(chunk));
    let is = |state, worker| copies.iter().any(|c| (c.worker, c.state) == (worker, state));
    while sites.len() <= EXTRA_TRIES && sites.last().is_none_or(|&last| is(State::Stalled, last)) {
        let promised = |worker| (!sites.contains(&worker)).then(Promised::default);
        let Some(site) = choose_site(&plan, subject, zone, preferred, promised, ranking) else {
            break;
        };
        sites.push(site);
    }
    // Pins aren't stored, so after a restart one is made again even if its worker's disk has shrunk.
    if planner.phase == Phase::Recovering && !sites.iter().any(|&site| is(State::Held, site)) {
        let mut held = copies.iter().filter(|copy| copy.is_planned() && copy.state == State::Held);
        let fits = |member: &Member| {
            let is_in_zone = zone.is_none_or(|zone| zone == member.zone);
            member.is_active() && member.may_keep(subject.pool) && is_in_zone
        };
        return held.find(|copy| fits(plan.member(copy.worker))).map_or(sites, |c| vec![c.worker]);
    }
    sites
}

/// The best worker in `zone` for a reserved copy: one that has the copy or will, or else
/// `preferred`, or else the best-ranked. `promised` gives `None` for a worker that is ruled out.
pub fn choose_site(
    plan: &PlanView,
    subject: Subject,
    zone: Option<Zone>,
    preferred: Option<WorkerIx>,
    promised: impl Fn(WorkerIx) -> Option<Promised>,
    ranking: &mut Ranking,
) -> Option<WorkerIx> {
    let copies = subject.chunk.map_or(&[][..], |chunk| plan.copies.of(chunk));
    let fits = |&worker: &WorkerIx| {
        let (member, copy) = (plan.member(worker), copies.iter().find(|c| c.worker == worker));
        let is_in_zone = zone.is_none_or(|zone| zone == member.zone);
        let Some(promised) = promised(worker).filter(|_| is_in_zone) else { return false };
        if copy.is_some_and(|copy| copy.intent == Intent::Reserved) {
            return member.may_keep(subject.pool) && !member.tier.is_out_of_service();
        }
        let size = Bytes::from(subject.size);
        let share = member.disk.capacity as f64 * plan.demand.policy().reserved_share;
        // A copy that an unwell worker has is as good as any, and costs no download.
        let is_held = copy.is_some_and(|copy| copy.state == State::Held) && member.is_active();
        (member.may_take(subject.pool) || is_held && member.may_keep(subject.pool))
            && (plan.account(worker).reserved + promised.share + size) as f64 <= share
            && match copy {
                Some(copy) if copy.is_planned() => true,
                // An overbooked worker's copy would only be unplanned again.
                Some(copy) if copy.claims_room() => plan.overbooked(worker) == 0,
                _ => promised.download + promised.overhead + size <= plan.room(worker),
            }
    };
    let holders = copies.iter().filter(|copy| copy.state != State::Dropping && fits(&copy.worker));
    let holder = holders.min_by_key(|copy| {
        let score = plan.member(copy.worker).score(subject.hash);
        let is_preferred = Some(copy.worker) == preferred;
        let progress = (!copy.state.is_confirmed(), copy.state != State::Stalled);
        let is_unwell = plan.member(copy.worker).tier >= Tier::Unwell;
        (copy.intent != Intent::Reserved, is_unwell, !is_preferred, progress, score)
    });
    let holder = holder.map(|copy| copy.worker).or(preferred.filter(fits));
    holder.or_else(|| first_ranked(plan, subject, fits, ranking))
}

/// Plans or unplans copies of an on-demand object towards its target, as far as there is room. Reserved
/// copies count.
fn place_earned(planner: &mut Planner, chunk: ChunkIx, ranking: &mut Ranking) {
    let subject = Subject::of(planner.catalog, chunk);
    let earned = usize::from(planner.demand.targets().of(chunk));
    let is_unmet = planner.state.agenda.unmet.contains(chunk);
    let plan = planner.view();
    let is_unusable = |copy: &ChunkCopy| plan.member(copy.worker).tier == Tier::Unusable;
    let unusable = plan.planned(chunk).filter(is_unusable).count();
    let target = earned + unusable.min(earned) + plan.extra_tries(chunk, earned);
    let planned = |planner: &Planner| planner.view().planned(chunk).count();
    loop {
        let excess = (planned(planner) > target).then(|| planner.view().worst_planned(chunk));
        let Some(copy) = planner.view().misplaced(chunk).or(excess.flatten()) else { break };
        planner.unplan(chunk, copy.worker, Intent::Surplus, Reason::Cache);
    }
    while planned(planner) < target && !planner.state.constraints.is_paused() {
        let (plan, size) = (planner.view(), Bytes::from(subject.size));
        let fits = |&worker: &WorkerIx| {
            let share = plan.member(worker).disk.capacity as f64 * HOT_SHARE;
            !plan.is_planned_on(chunk, worker)
                && (plan.account(worker).earned + size) as f64 <= share
                && size <= plan.room(worker)
        };
        let Some(worker) = first_ranked(&plan, subject, fits, ranking) else { break };
        planner.plan_copy(chunk, worker, Reason::Cache);
    }
    let is_waiting = planned(planner) < target || is_unmet;
    planner.state.agenda.waiting.set(chunk, is_waiting);
    debug_assert!(
        planned(planner) <= target || planner.view().movable(chunk).count() == 0,
        "an object has no more copies than it has earned, but for reservations"
    );
}

fn first_ranked(
    plan: &PlanView,
    subject: Subject,
    fits: impl Fn(&WorkerIx) -> bool,
    ranking: &mut Ranking,
) -> Option<WorkerIx> {
    let ranked = plan.roster.candidates(subject.pool).ranker.rank(subject.hash, 1, ranking);
    let judge = |worker| fits(&worker).then(Imbalance::default);
    preference::best(plan, subject, ranked, judge).map(|(worker, _)| worker)
}

/// The best holder of an on-demand object whose claim no usable worker can meet. Without a pin, the
/// object would lose its last copy.
fn unfit_holder(plan: &PlanView, chunk: ChunkIx, zone: Option<Zone>) -> Option<WorkerIx> {
    let holders = plan.copies.of(chunk).iter().filter(|copy| {
        let member = plan.member(copy.worker);
        let has_room =
            copy.is_planned() || (copy.claims_room() && plan.overbooked(copy.worker) == 0);
        let is_ill = matches!(member.tier, Tier::Unwell | Tier::Unusable);
        is_ill
            && member.may_keep(plan.pool(chunk))
            && zone.is_none_or(|zone| zone == member.zone)
            && copy.state == State::Held
            && has_room
    });
    let members = holders.map(|copy| (copy.worker, plan.member(copy.worker)));
    members
        .min_by_key(|(_, member)| (member.tier, member.score(plan.hash(chunk))))
        .map(|(worker, _)| worker)
}
