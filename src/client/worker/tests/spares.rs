//! The session of a worker that keeps spares.

use super::*;
use crate::{rendezvous::hash_id, routing::SpareFilter};

/// It has two spares, and notes each change that it has made. It cannot discard `stuck` until it
/// has fetched `key`.
#[derive(Default)]
struct Keeper(Mutex<Vec<String>>);

impl Keeper {
    /// The pause lets a later change overtake this one, if the session allows it.
    async fn change(&self, what: &str, id: &str, pause: usize) -> Result<(), StoreError> {
        for _ in 0..pause {
            tokio::task::yield_now().await;
        }
        self.0.lock().unwrap().push(format!("{what} {id}"));
        Ok(())
    }
}

impl ChunkStore for Keeper {
    async fn inventory(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(Vec::new())
    }

    async fn fetch(&self, fetch: &Fetch) -> Result<Chunk, StoreError> {
        self.change("fetch", &fetch.chunk().id, 0).await.map(|()| Chunk::default())
    }

    async fn remove(&self, id: &str) -> Result<(), StoreError> {
        self.change("remove", id, 0).await
    }

    fn keeps_spares(&self) -> bool {
        true
    }

    async fn spares(&self) -> Result<Vec<Chunk>, StoreError> {
        Ok(vec![chunk("dropped"), chunk("lake/a")])
    }

    async fn release(&self, id: &str) -> Result<(), StoreError> {
        if id == "bad" { Err("no marker".into()) } else { self.change("release", id, 100).await }
    }

    async fn discard(&self, id: &str) -> Result<(), StoreError> {
        if id == "stuck" && !self.0.lock().unwrap().iter().any(|change| change == "fetch key") {
            return Err("busy".into());
        }
        self.change("discard", id, 10).await
    }

    async fn measure(&self, _: &str) -> Result<Chunk, StoreError> {
        Ok(chunk(""))
    }
}

#[tokio::test]
async fn it_lists_the_catalogs_spares_snapshots_all_and_measures() {
    let (worker, _, mut calls) = start_with(Keeper::default());
    let mut call = calls.recv().await.unwrap();
    assert_eq!(call.welcome(NEVER).await, ["dropped"]);
    assert!(worker.is_on_demand("lake/b") && !worker.is_on_demand("dropped"));

    call.send(Response::Delta(Delta { snapshot_spares: true, ..Delta::default() }));
    let Request::SpareSnapshot(message) = call.news().await else { panic!("not a snapshot") };
    let snapshot = SpareFilter::try_from(&message).unwrap();
    let listed = ["dropped", "lake/a", "lake/b"].map(|id| snapshot.lists(hash_id(id.as_bytes())));
    assert_eq!(listed, [true, true, false]);

    call.send(Response::Delta(Delta { measure: vec!["lake/b".into()], ..Delta::default() }));
    assert_eq!(call.report().await.measured, [chunk("lake/b")]);
}

#[tokio::test]
async fn a_discard_comes_after_earlier_releases_and_before_later_fetches() {
    let (_worker, store, mut calls) = start_with(Keeper::default());
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;
    call.send(Response::Delta(Delta { release: vec!["a".into()], ..Delta::default() }));
    call.send(Response::Delta(Delta { discard: vec!["a".into(), "b".into()], ..Delta::default() }));
    call.delta(&["b"], &[]);
    while call.report().await.fetched.is_empty() {}

    call.send(Response::Delta(Delta { release: vec!["bad".into()], ..Delta::default() }));
    assert_eq!(call.report().await.dropped, ["bad"]);
    let changes = ["release a", "discard a", "discard b", "fetch b", "remove bad"];
    assert_eq!(*store.0.lock().unwrap(), changes);
}

#[tokio::test]
async fn a_purge_of_everything_discards_the_on_demand_spares_and_is_echoed() {
    let (worker, store, mut calls) = start_with(Keeper::default());
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;
    call.send(Response::Delta(Delta {
        discard_on_demand: true,
        purge_mark: 7,
        ..Delta::default()
    }));
    assert_eq!(call.report().await.purge_mark, 7);
    assert_eq!(*store.0.lock().unwrap(), ["discard lake/a"]);
    assert_eq!(["lake/a", "a"].map(|id| worker.revalidate_after(id)), [Some(NEVER), None]);
}

#[tokio::test]
async fn a_failed_discard_holds_back_the_purge_mark_and_its_own_chunk_alone() {
    let (_worker, store, mut calls) = start_with(Keeper::default());
    let mut call = calls.recv().await.unwrap();
    call.welcome(NEVER).await;
    let discard = vec!["stuck".into()];
    call.send(Response::Delta(Delta { discard, purge_mark: 7, ..Delta::default() }));
    call.delta(&["stuck"], &[]);
    let report = call.report().await;
    assert_eq!((report.failed.len(), report.purge_mark), (1, 0));
    call.delta(&["key"], &[]);
    assert_eq!(call.report().await, Report { fetched: vec!["key".into()], ..Report::default() });

    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(5)).await;
    tokio::time::resume();
    assert_eq!(call.report().await.purge_mark, 7);
    assert_eq!(*store.0.lock().unwrap(), ["fetch key", "discard stuck"]);
}
