//! What is held, bid for and refused.

use super::*;

#[test]
fn a_copy_that_is_there_is_held_with_no_confirming() {
    let mut world = World::settled(config(), 3, 5);
    let offers = world.ask("job", vec![Want { size_bytes: None, ..want("c3") }]);
    assert!(matches!(&offers[..], [Kind::Held(held)] if held.worker_id == world.holder("c3")));
    world.settle();
    assert_eq!((world.progress(), world.take_traffic()), ([1, 1, 0, 0], (0, 0)));
}

#[test]
fn a_bid_is_fetched_only_once_confirmed_and_by_its_bidder() {
    let mut world = alike(4);
    let offers = world.ask("job", objects(0..20));
    world.run_for(secs(30));
    assert_eq!((world.reservations(), world.take_traffic()), (vec![], (0, 0)));
    assert_eq!(world.confirm("another job", &offers), 20);
    world.confirm("job", &offers);
    world.settle();
    for (want, bid) in objects(0..20).iter().zip(bids(&offers)) {
        assert_eq!(world.holder(&want.chunk_id), bid.worker_id);
    }
    assert_eq!((world.progress(), world.take_traffic()), ([20, 20, 0, 0], (20, 0)));
}

#[test]
fn a_bid_is_judged_from_the_queue_and_the_measured_rate() {
    let mut world = World::settled(Config { fetch_window: 1, ..config() }, 1, 0);
    world[0].download_time = secs(10);
    let big = |numbers| {
        let grow = |want| Want { size_bytes: Some(1 << 30), ..want };
        objects(numbers).into_iter().map(grow).collect()
    };
    world.reserve_all("first", big(0..3));
    world.settle();
    world.reserve_all("second", big(3..5));

    for (number, bid) in (5..).zip(bids(&world.reserve_all("third", big(5..8)))) {
        world.run_until(|world| !world.replicas(&format!("o{number}")).is_empty());
        let promised = bid.ready_time.unwrap().seconds as u64;
        assert!(world.now.as_secs().abs_diff(promised) <= 1, "{promised}, {:?}", world.now);
    }
    let hurried =
        big(8..10).into_iter().map(|w| Want { end_time: stamp(world.now + secs(15)), ..w });
    assert_eq!(refusals(&world.ask("fourth", hurried.collect())), [RefusalReason::TooLate]);
}

#[test]
fn each_refusal_has_its_reason() {
    use RefusalReason::*;
    let config = Config { max_reserved: 2, ..config() };
    let mut world = World::settled_on(config, vec![room_for(10)], chunks(0..1));
    let wants = vec![
        want("c1"),
        Want { size_bytes: Some(1), ..want("c0") },
        Want { size_bytes: None, ..want("o0") },
        Want { zone: "far".into(), ..want("o0") },
        Want { size_bytes: Some(6 * SIZE), ..want("o0") },
    ];
    let offers = world.ask("job", [wants, objects(1..4)].concat());
    assert_eq!(refusals(&offers), [UnknownChunk, Size, Size, NoWorker, NoRoom, Limit]);
    assert_eq!(bids(&offers).len(), 2);
}

#[test]
fn a_bid_holds_its_room_until_it_lapses_or_is_cancelled() {
    let mut world = fleet([room_for(4)]);
    let first = world.ask("first", objects(0..2));
    world.run_for(secs(59));
    assert_eq!(refusals(&world.ask("second", objects(2..3))), [RefusalReason::NoRoom]);
    world.run_for(secs(1));
    assert_eq!(world.confirm("first", &first), 2);

    let second = world.ask("second", objects(2..4));
    let cancel = vec![bids(&second)[1].bid_id];
    world.negotiate("second", ReserveRequest { cancel, ..Default::default() });
    assert_eq!(bids(&world.ask("third", objects(4..6))).len(), 1);
    assert_eq!(world.confirm("second", &second), 1);
    world.settle();
    assert_eq!(world[0].fetches, ["o2"]);
}

#[test]
fn all_jobs_together_get_a_capped_share() {
    let mut world = fleet([room_for(10), room_for(20)]);
    assert_eq!(bids(&world.reserve_all("first", objects(0..10))).len(), 10);
    assert_eq!(bids(&world.reserve_all("second", objects(10..20))).len(), 5);
    world.settle();
    assert_eq!([world[0].used(), world[1].used()], [5 * SIZE, 10 * SIZE]);
}

#[test]
fn only_free_room_is_offered_and_what_is_held_takes_none_of_it() {
    let mut world = World::settled_on(config(), vec![room_for(10)], chunks(0..8));
    let offers = world.reserve_all("job", [vec![want("c0"), want("c1")], objects(0..3)].concat());
    assert_eq!(refusals(&offers), [RefusalReason::NoRoom]);
    world.settle();
    assert_eq!((world.progress(), world.take_traffic()), ([4, 4, 0, 0], (2, 0)));
}

#[test]
fn a_bid_whose_worker_has_gone_is_met_by_another() {
    let mut world = alike(2);
    let offers = world.ask("job", objects(0..10));
    world.crash(0);
    world.execute(Command::Forget("w0".into())).unwrap();
    world.run_for(secs(1));
    world.confirm("job", &offers);
    world.settle();
    assert_eq!(world[1].disk.len(), 10);
}

#[test]
fn reservations_are_listed_in_pages() {
    let mut world = alike(1);
    for name in ["b2", "a", "b1", "c", "b3"] {
        world.reserve_all(name, objects(0..1));
    }
    let page = |token: &str| {
        let request =
            ListReservationsRequest { prefix: "b".into(), page_size: 2, page_token: token.into() };
        let page = inspect::list_reservations(&world.cluster.view(), &request);
        let names: Vec<_> = page.reservations.into_iter().map(|found| found.name).collect();
        (names.join(" "), page.next_page_token)
    };
    let (first, token) = page("");
    assert_eq!((first.as_str(), page(&token)), ("b1 b2", ("b3".into(), String::new())));
}
