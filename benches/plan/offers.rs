//! A job reserves every object of a case, in pages, as `chunkherd reserve` does.

use std::time::{Duration, Instant, UNIX_EPOCH};

use chunkherd::{
    __bench::{Cluster, Command, Deal, MAX_WANTS, Routes, list_reservations},
    api::{ListReservationsRequest, ReserveRequest, Want, offer},
};

use crate::Case;

const NAME: &str = "job";
const NOW: Duration = Duration::from_secs(10);

/// Prints how long the cluster takes over each step. The network and the store are left out.
pub fn run(case: Case) {
    let mut cluster = fleet(case);
    let (mut offering, mut confirming) = (Duration::ZERO, Duration::ZERO);
    let mut published = cluster.routes();
    for first in (0..case.chunks).step_by(MAX_WANTS) {
        let wants = case.catalog(first..case.chunks.min(first + MAX_WANTS)).map(|object| {
            let mut want = Want::default();
            (want.chunk_id, want.size_bytes) = (object.id, object.size_bytes);
            want.end_time = Some((UNIX_EPOCH + Duration::from_hours(24)).into());
            want
        });
        let mut request = ReserveRequest::default();
        (request.name, request.wants) = (NAME.into(), wants.collect());
        let (deal, took) = timed(|| cluster.negotiate(request, NOW));
        offering += took;
        let Deal { response, name, .. } = deal.expect("the request is valid");
        let bids = response.offers.into_iter().map(|offer| match offer.kind {
            Some(offer::Kind::Bid(bid)) => bid.bid_id,
            other => panic!("{other:?} is no bid"),
        });
        let command = Command::Confirm { name, bids: bids.collect() };
        confirming += timed(|| published = execute(&mut cluster, command)).1;
    }
    let (page, listing) =
        timed(|| list_reservations(&cluster.view(), &ListReservationsRequest::default()));
    assert_eq!(page.reservations[0].objects, case.chunks as u64);
    let (_, releasing) = timed(|| execute(&mut cluster, Command::ReleaseReservation(NAME.into())));

    println!("\n{} objects reserved on {} workers", case.chunks, case.workers);
    let steps = [
        ("offers", offering),
        ("confirming", confirming),
        ("listing", listing),
        ("release", releasing),
    ];
    for (step, time) in steps {
        println!("  {step:<36}{:>9.1} ms", time.as_secs_f64() * 1e3);
    }
}

/// Empty workers, for whom every ID is an on-demand object.
fn fleet(case: Case) -> Cluster {
    let mut config = case.config();
    config.policy.datasets[0].on_demand = true;
    let mut cluster = Cluster::new(config);
    (0..case.workers).for_each(|at| _ = case.connect(&mut cluster, at, Vec::new(), Duration::ZERO));
    for now in [Duration::ZERO, NOW] {
        cluster.advance(now);
    }
    cluster
}

/// With the deltas that follow. The caller keeps the routes, as the server does.
fn execute(cluster: &mut Cluster, command: Command) -> Routes {
    cluster.execute(command, NOW).expect("the command is valid");
    cluster.advance(NOW);
    cluster.routes()
}

fn timed<T>(step: impl FnOnce() -> T) -> (T, Duration) {
    let started = Instant::now();
    (step(), started.elapsed())
}
