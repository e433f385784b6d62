//! A response is one version, and that of its route.

use super::*;
use crate::source::folder_version;

#[tokio::test]
async fn a_response_continues_only_on_a_matching_validator() {
    let (whole, dies) = (reply(200, TEXT), DiesForGood);
    for (first, second, expected) in [
        (dies.with_digest_alone(), Well.with_digest_alone(), &whole),
        (dies.with_digest_alone(), Well.into(), &whole),
        (dies.passing_on(VERSION), Well.into(), &whole),
        (dies.with_digest_alone(), Well.with_digest_alone().outdated(), &CUT_SHORT),
        (dies.into(), Worker::from(Well).outdated(), &CUT_SHORT),
        (dies.passing_on("old"), Well.into(), &CUT_SHORT),
        (dies.passing_on(VERSION), Well.with_digest_alone(), &CUT_SHORT),
        (dies.with_digest_alone(), Well.passing_on(VERSION), &CUT_SHORT),
        (dies.passing_on(""), Well.passing_on(""), &CUT_SHORT),
    ] {
        let setup = Setup::new([first, second], 1);
        assert_eq!(&setup.start().await.get("a").await, expected, "{first:?}, then {second:?}");
    }
}

#[tokio::test]
async fn a_response_continues_from_the_source_only_in_its_own_version() {
    let overwritten = [("a", CONTENT), ("a", OTHER_CONTENT)];
    let directory = Files::new(&[("a", OTHER_CONTENT)]);
    for (source, expected) in [
        (bucket(&overwritten[..1]), reply(200, TEXT)),
        (bucket(&overwritten), CUT_SHORT),
        (directory.source(), CUT_SHORT),
    ] {
        let rig = Setup::new([DiesForGood], 1).source(source).start().await;
        assert_eq!(rig.get("a").await, expected);
    }
}

#[tokio::test]
async fn until_its_first_byte_a_response_may_start_afresh_without_a_validator() {
    let workers = [DiesAfterHeaders.passing_on("").outdated(), Well.passing_on("")];
    assert_eq!(Setup::new(workers, 1).start().await.get("a").await, reply(200, TEXT));
}

#[tokio::test]
async fn the_route_links_a_workers_digest_to_the_sources_version() {
    let setup = Setup::new([DiesForGood.with_digest_alone()], 1).pinned(VERSION);
    let rig = setup.source(bucket(&[("a", CONTENT)])).start().await;
    assert_eq!(rig.get("a").await, reply(200, TEXT));
}

#[tokio::test]
async fn a_copy_that_disagrees_with_the_route_is_not_passed_on() {
    for stale in [Well.with_digest_alone().outdated(), Well.passing_on("old").outdated()] {
        let rig = Setup::new([stale], 1).pinned(VERSION).start().await;
        assert_eq!(rig.get("a").await.0, 503, "{stale:?}");
        let rig = Setup::new([stale, Well.with_digest_alone()], 1).pinned(VERSION).start().await;
        assert_eq!(rig.get("a").await, reply(200, TEXT), "{stale:?}");
    }
}

#[tokio::test]
async fn a_copy_with_the_routes_digest_is_right_in_any_version() {
    let rig = Setup::new([Well], 1).pinned("uploaded again").start().await;
    assert_eq!(rig.get("a").await, reply(200, TEXT));
}

#[tokio::test]
async fn an_outdated_folder_neither_serves_a_file_nor_denies_one() {
    for stale in [Well, LacksFiles] {
        let workers = [stale.with_digest_alone().outdated(), Well.with_digest_alone()];
        let rig = Setup::new(workers, 1).pinned("").start().await;
        assert_eq!(rig.get("folder/file").await, reply(200, TEXT), "{stale:?}");
    }
    let rig = Setup::new([LacksFiles, Well], 1).pinned("").start().await;
    assert_eq!(rig.get("folder/file").await.0, 404);
}

#[tokio::test]
async fn a_source_that_has_changed_is_not_passed_on() {
    let source = bucket(&[("a", CONTENT), ("a", OTHER_CONTENT)]);
    let rig = Setup::new([Lacks], 1).pinned(VERSION).source(source).start().await;
    for range in ["", "bytes=0-3"] {
        assert_eq!(rig.get_with("a", &[("range", range)]).await.0, 503, "{range}");
    }

    let files = Files::new(&[]);
    let rig = Setup::new([Lacks], 1).pinned("").source(files.source()).start().await;
    for (content, status) in [(CONTENT, 200), (OTHER_CONTENT, 503), (b"shorter", 503)] {
        files.write("a", content);
        assert_eq!(rig.get("a").await.0, status);
    }
}

#[tokio::test]
async fn a_folder_comes_from_the_source_only_while_all_of_it_is_unchanged() {
    let writes = [("folder/a", &CONTENT[..10]), ("folder/b", &CONTENT[10..])];
    let first = bucket(&writes);
    let version = folder_version(&first.files_of("folder/").await.unwrap()).unwrap();
    let changed = bucket(&[writes[0], writes[1], ("folder/b", &OTHER_CONTENT[10..])]);
    for (source, status) in [(first, 200), (changed, 503)] {
        let rig = Setup::new([Lacks], 1).pinned(&version).source(source).start().await;
        assert_eq!([rig.get("folder/a").await.0, rig.get("folder/").await.0], [status; 2]);
    }
}

#[tokio::test]
async fn conditions_are_honoured_alike_whichever_place_serves() {
    let etag = format!("\"{}\"", digest(CONTENT));
    for acts in [Well, IgnoresRanges, Lacks] {
        let setup = Setup::new([acts.with_digest_alone()], 1).pinned(VERSION);
        let rig = setup.source(bucket(&[("a", CONTENT)])).start().await;
        let (_, headers) = rig.request("/chunks/a", &[]).await;
        assert_eq!(headers["etag"], etag);
        let modified = headers["last-modified"].to_str().unwrap();
        assert!(acts == Lacks || modified == MODIFIED, "{modified}");
        for (condition, expected) in [
            (("if-match", etag.as_str()), reply(206, "01")),
            (("if-match", "\"other\""), reply(412, "")),
            (("if-none-match", &etag), reply(304, "")),
            (("if-none-match", "\"other\""), reply(206, "01")),
            (("if-modified-since", modified), reply(304, "")),
            (("if-unmodified-since", "Sat, 05 Nov 1994 00:00:00 GMT"), reply(412, "")),
            (("if-range", &etag), reply(206, "01")),
            (("if-range", "\"other\""), reply(200, TEXT)),
        ] {
            let got = rig.get_with("a", &[condition, ("range", "bytes=0-1")]).await;
            assert_eq!(got, expected, "{acts:?}, {condition:?}");
        }
    }
}

#[tokio::test]
async fn an_on_demand_object_with_a_route_keeps_the_sources_etag() {
    let rig = Setup::new([ReadsThrough], 1).pinned(VERSION).start().await;
    let (got, headers) = rig.request("/chunks/lake/hot", &[]).await;
    assert_eq!((got, headers["etag"].to_str().unwrap()), (reply(200, TEXT), "\"0\""));

    let planned = Setup::new([Well], 1).pinned(VERSION).start().await;
    assert_eq!(planned.request("/chunks/lake/hot", &[]).await.1["etag"], "\"0\"");
}
