//! Costs, outcomes and hedges.

use super::*;

/// Each worker's successes and failures.
fn tally(state: &scheduler::State) -> [(u64, u64); 2] {
    ["w0", "w1"].map(|id| {
        let own = state.outcomes.iter().filter(|outcome| outcome.worker_id == id);
        own.fold((0, 0), |(good, bad), it| (good + it.successes, bad + it.failures))
    })
}

#[tokio::test]
async fn a_read_costs_the_bytes_sent_and_64_kib() {
    let rig = Setup::new([Well], 1).pinned(VERSION).start().await;
    rig.get("a").await;
    rig.get_with("a", &[("range", "bytes=-3")]).await;
    rig.get_with("a", &[("range", "bytes=99-")]).await;
    rig.reported(|state| (state.accesses, state.cost), (2, 23.0 + 2.0 * 65_536.0)).await;
}

#[tokio::test]
async fn a_large_on_demand_object_is_counted_by_how_much_of_it_is_read() {
    const SIZE: usize = 2 * crate::api::stripe::STRIPE_BYTES as usize;
    let rig = Setup::new([Worker::from(Well).holding(vec![b'x'; SIZE].leak())], 1).start().await;
    // One byte has a chance of one in eight million to be counted.
    assert_eq!(rig.get_with("lake/hot", &[("range", "bytes=-1")]).await, reply(206, "x"));
    rig.get("lake/hot").await;
    rig.reported(|state| (state.accesses, state.cost), (1, SIZE as f64 + 65_536.0)).await;
}

#[tokio::test]
async fn only_a_workers_own_fault_is_reported_as_its_failure() {
    for (acts, failures) in [(Fails, 1), (DiesMidway, 1), (Lacks, 0), (IsThrottled, 0)] {
        let rig = Setup::new([acts, Well], 1).start().await;
        assert_eq!(rig.get("a").await, reply(200, TEXT));
        rig.reported(tally, [(0, failures), (1, 0)]).await;
    }
}

#[tokio::test]
async fn a_late_read_is_served_by_the_next_replica_and_the_first_is_still_found_out() {
    let rig = Setup::new([HangsAfter(100), Well], 2).pinned(VERSION).start().await;
    while rig.asked()[0] <= 100 {
        assert_eq!(rig.get("a").await, reply(200, TEXT));
    }
    let metrics = rig.request("/metrics", &[]).await.0.1.unwrap();
    assert!(metrics.contains("gateway_retries_total 0\n"), "it waited for a timeout: {metrics}");
    assert!(!metrics.contains("gateway_hedges_total 0\n"));
    rig.reported(|state| tally(state)[0].1 > 0, true).await;
}
