//! A 404 is given only for what is known not to exist.

use super::*;

#[tokio::test]
async fn a_chunk_that_the_table_lacks_is_404_only_once_the_scheduler_agrees() {
    let rig = Setup::new([Well], 1).start().await;
    rig.scheduler.state().acknowledged = vec!["new", "fresh/"];
    for (path, status) in [("unknown", 404), ("new", 503), ("fresh/day/file", 503)] {
        assert_eq!(rig.get(path).await.0, status, "{path}");
    }
    rig.scheduler.state().refuses_lookups = true;
    assert_eq!(rig.get("unknown").await.0, 503);
    rig.reported(|state| state.accesses, 0).await;
}

#[tokio::test]
async fn a_read_of_an_acknowledged_chunk_waits_for_its_route() {
    let rig = Setup { retry_for: Duration::from_secs(60), ..Setup::new([Well], 1) }.start().await;
    rig.scheduler.state().acknowledged = vec!["new"];
    let route_arrives = async {
        let route = Route { chunk_id: "new".into(), held: vec![0], ..Route::default() };
        rig.scheduler.state().table.as_mut().unwrap().routes.push(route);
    };
    let (got, ()) = tokio::join!(biased; rig.get("new"), route_arrives);
    assert_eq!(got, reply(200, TEXT));
}

#[tokio::test]
async fn a_table_that_comes_while_the_scheduler_is_asked_is_used() {
    let rig = Setup { has_no_table: true, ..Setup::new([ReadsThrough], 0) }.start().await;
    let hold = CancellationToken::new();
    rig.scheduler.state().holds_lookups = Some(hold.clone());
    let table_arrives = async {
        rig.scheduler.state().table = Some(rig.table.clone());
        rig.router.ready().await;
        hold.cancel();
    };
    let (got, ()) = tokio::join!(biased; rig.get("lake/a"), table_arrives);
    assert_eq!(got, reply(200, TEXT));
}

#[tokio::test]
async fn without_a_table_a_read_comes_from_the_source_or_is_unavailable() {
    let files = Files::new(&[("a", CONTENT), ("folder/b", b"xyz")]);
    for (source, status) in [(Some(files.source()), 200), (None, 503)] {
        let rig = Setup { has_no_table: true, source, ..Setup::default() }.start().await;
        rig.scheduler.state().refuses_lookups = true;
        assert_eq!([rig.get("a").await.0, rig.get("folder/b").await.0], [status; 2]);
        assert_eq!([rig.get("missing").await.0, rig.get("folder/").await.0], [503; 2]);
        assert_eq!(rig.request("/readyz", &[]).await.0.0, status);
    }
}

#[tokio::test]
async fn a_busy_scheduler_does_not_open_the_source_to_readers() {
    let files = Files::new(&[("unlisted", b"no")]);
    let rig = Setup::new([Well], 1).source(files.source()).start().await;
    rig.scheduler.state().refuses_lookups = true;
    assert_eq!(rig.get("unlisted").await.0, 503);
}

#[tokio::test]
async fn a_worker_that_misses_an_object_which_another_place_finds_is_named() {
    let rig = Setup::new([FindsNoObject, ReadsThrough], 0).start().await;
    assert_eq!(rig.get(&rig.object_of("w0")).await, reply(200, TEXT));
    rig.reported(|state| state.contradicted.clone(), vec!["w0".to_owned()]).await;

    let files = Files::new(&[("lake/a", CONTENT)]);
    let rig = Setup::new([FindsNoObject], 0).source(files.source()).start().await;
    assert_eq!(rig.get("lake/a").await, reply(200, TEXT));
    rig.reported(|state| state.contradicted.clone(), vec!["w0".to_owned()]).await;
}

#[tokio::test]
async fn neither_a_new_object_nor_a_spare_of_a_deleted_one_contradicts_a_worker() {
    for workers in [
        [FindsNoObjectAtFirst, ReadsThrough].map(Worker::from),
        [FindsNoObject.into(), Well.passing_on(VERSION)],
    ] {
        let rig = Setup::new(workers, 0).start().await;
        assert_eq!(rig.get(&rig.object_of("w0")).await, reply(200, TEXT));
        rig.reported(|state| state.contradicted.len(), 0).await;
    }
}

#[tokio::test]
async fn an_object_is_missing_once_two_places_agree() {
    let rig = Setup::new([FindsNoObject; 5], 0).start().await;
    assert_eq!(rig.get("lake/a").await.0, 404);
    assert_eq!(rig.asked().iter().filter(|&&reads| reads > 0).count(), 2);

    let files = Files::new(&[("other", b"")]);
    let rig = Setup::new([FindsNoObject, Fails], 0).source(files.source()).start().await;
    assert_eq!(rig.get("lake/a").await.0, 404);
}

#[tokio::test]
async fn one_workers_word_stands_only_where_there_is_no_other_place() {
    for (other, away, status) in [
        (None, 0, 404),
        (Some(Lacks), 0, 404),
        (Some(Fails), 0, 503),
        (Some(IsThrottled), 0, 503),
        (Some(Well), 1, 503),
    ] {
        let setup = Setup { away, ..Setup::new([FindsNoObject].into_iter().chain(other), 0) };
        assert_eq!(setup.start().await.get("lake/a").await.0, status, "{other:?}");
    }
}

#[tokio::test]
async fn a_source_that_has_gone_is_no_missing_object() {
    let files = Files::new(&[("lake/a", CONTENT)]);
    let rig = Setup::new([Lacks], 0).source(files.source()).start().await;
    files.dir.close().unwrap();
    assert_eq!(rig.get("lake/a").await.0, 503);
}

#[tokio::test]
async fn a_chunk_of_the_catalog_is_never_404_for_its_source() {
    let files = Files::new(&[("other", b"")]);
    let rig = Setup::new([Lacks], 1).source(files.source()).start().await;
    assert_eq!([rig.get("a").await.0, rig.get("folder/b").await.0], [503; 2]);
}
