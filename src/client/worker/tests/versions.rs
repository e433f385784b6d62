//! The session of a worker whose store knows versions, progress and causes.

use super::*;
use crate::api::FailureCause;

/// Its source has the version `v1` of everything. The fetch of `slow` notes progress once, and hangs.
struct Versioned;

fn known(id: &str) -> Chunk {
    Chunk { sha256: "ab".repeat(32), version: "v1".into(), ..chunk(id) }
}

impl ChunkStore for Versioned {
    async fn remove(&self, _: &str) -> Result<(), StoreError> {
        Ok(())
    }

    fn keeps_spares(&self) -> bool {
        true
    }

    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(vec![known("held")])
    }

    async fn spares(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(vec![known("spare")])
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, StoreError> {
        if fetch.chunk().id == "slow" {
            fetch.note_progress();
            std::future::pending::<()>().await;
        }
        if fetch.chunk().version != "v1" {
            return Err(StoreFailure::new(FailureCause::Changed, "it is v1").into());
        }
        Ok(Chunk { version: "v1".into(), ..Default::default() })
    }
}

#[tokio::test]
async fn a_fetch_gets_its_version_and_reports_its_content_or_its_cause() {
    let (_worker, _, mut calls) = start_with(Versioned);
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;
    let of = |version: &str| {
        vec![Chunk { id: "a".into(), version: version.into(), ..Default::default() }]
    };
    call.send(Response::Delta(Delta { fetch: of("v1"), ..Delta::default() }));
    assert_eq!(call.report().await.contents, of("v1"));
    call.send(Response::Delta(Delta { fetch: of("v0"), ..Delta::default() }));
    let failure = call.report().await.failed.remove(0);
    assert_eq!((failure.cause(), failure.reason.as_str()), (FailureCause::Changed, "it is v1"));
}

#[tokio::test]
async fn progress_is_reported_between_heartbeats_for_a_fetch_and_its_queue_until_it_hangs() {
    let (_worker, _, mut calls) = start_with(Versioned);
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;
    call.delta(&["slow", "waiting"], &[]);
    assert_eq!(call.report().await.progressing, ["slow", "waiting"]);

    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(5)).await;
    tokio::time::resume();
    call.delta(&[], &["other"]);
    assert_eq!(call.report().await, Report { dropped: vec!["other".into()], ..Report::default() });
}

#[tokio::test]
async fn an_inventory_has_the_versions_and_digests_of_copies_and_spares() {
    let (_worker, _, mut calls) = start_with(Versioned);
    let mut call = calls.recv().await.unwrap();
    call.next().await;
    call.send(Response::Welcome(Welcome::default()));
    let Request::Inventory(page) = call.news().await else { panic!("not an inventory") };
    assert_eq!([page.chunks, page.spares], [[known("held")], [known("spare")]]);
}
