//! An embedded router, following a real scheduler.

use super::*;
use crate::client::{LocateError, Router};

async fn router_with(rig: &Rig, id: &str) -> Router {
    let router = Router::start(rig.connection());
    eventually(async || router.peek(id).ok().map(drop)).await;
    router
}

#[tokio::test]
async fn a_router_that_has_lost_its_scheduler_does_not_say_not_found() {
    let rig = Rig::start(|_| {});
    let _fleet = rig.fleet(1).await;
    rig.add(&names(1)).await;
    let router = router_with(&rig, "chunk-0").await;
    assert_eq!(router.locate("chunk-1").unwrap_err(), LocateError::NotFound);

    rig.stop.cancel();
    rig.running.await.unwrap().unwrap();
    eventually(async || (!router.is_connected()).then_some(())).await;
    assert_eq!(router.locate("chunk-1").unwrap_err(), LocateError::Stale);
    assert!(router.locate("chunk-0").is_ok());
    assert!(router.confirm_absent(&["chunk-1"]).await.is_err());
}

#[tokio::test]
async fn an_acknowledged_chunk_is_never_confirmed_absent() {
    let rig = Rig::start(|settings| {
        settings.datasets = toml::from_str::<Settings>(LAKE).unwrap().datasets;
    });
    let _fleet = rig.fleet(1).await;
    let router = router_with(&rig, "lake/object").await;
    for id in ["new", "lake/folder/"] {
        let ids = ["other", id];
        eventually(async || router.confirm_absent(&ids).await.unwrap().then_some(())).await;
        rig.add(&[id.to_owned()]).await;
        assert!(!router.confirm_absent(&ids).await.unwrap(), "{id}");
    }
}

#[tokio::test]
async fn a_costly_query_is_made_up_for_by_many_cheap_ones_on_the_other_replica() {
    let rig = Rig::start(|_| {});
    let _fleet = rig.fleet(2).await;
    rig.add(&names(1)).await;
    for look_up in [Router::locate_with_cost, Router::choose_with_cost] {
        let router = router_with(&rig, "chunk-0").await;
        let has_both = || router.peek("chunk-0").unwrap().replicas().count() == 2;
        eventually(async || has_both().then_some(())).await;
        let first = |cost| {
            let location = look_up(&router, "chunk-0", cost).unwrap();
            location.replicas().next().unwrap().worker_id.clone()
        };
        (0..100).for_each(|_| _ = first(1.0));
        let burdened = first(100.0);
        let more = (0..10).filter(|_| first(1.0) == burdened).count();
        assert_eq!(more, 0);
    }
}

const LAKE: &str = "[[datasets]]\nprefix = 'lake/'\non_demand = true";
