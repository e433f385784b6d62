//! A job reserves every object of a case, in pages, as `chunkherd reserve` does.

use std::time::{Duration, Instant, UNIX_EPOCH};

use crate::{
    Case,
    api::{
        Inventory, ListReservationsRequest, ReserveRequest, Want, offer, subscribe_request::Kind,
    },
    cluster::{Cluster, Command, Config, Deal, MAX_WANTS},
    routing::Routes,
};

const NAME: &str = "job";
const NOW: Duration = Duration::from_secs(10);

/// Prints how long the cluster takes over each step. The network and the store are left out.
pub fn run(case: Case) {
    let mut cluster = fleet(case);
    let (mut offering, mut confirming) = (Duration::ZERO, Duration::ZERO);
    let mut published = cluster.routes();
    for first in (0..case.chunks).step_by(MAX_WANTS) {
        let wants = case.catalog(first..case.chunks.min(first + MAX_WANTS)).map(|object| Want {
            chunk_id: object.id,
            size_bytes: object.size_bytes,
            end_time: Some((UNIX_EPOCH + Duration::from_hours(24)).into()),
            ..Want::default()
        });
        let request =
            ReserveRequest { name: NAME.into(), wants: wants.collect(), ..Default::default() };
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
    let (page, listing) = timed(|| cluster.list_reservations(&ListReservationsRequest::default()));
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
    let mut policy = case.policy();
    policy.datasets[0].on_demand = true;
    let mut cluster = Cluster::new(Config { policy, ..Config::default() });
    for number in 0..case.workers {
        let session = cluster.connect(case.hello(number), Duration::ZERO).expect("it is valid");
        let inventory = Kind::Inventory(Inventory { last: true, ..Inventory::default() });
        cluster.receive(session, inventory, Duration::ZERO).expect("it is valid");
    }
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
