use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use etcd_client::{GetOptions, Permission, Txn};
use futures::TryStreamExt;
use tokio::net::TcpListener;
use tonic::{Status, transport::Endpoint};
use tower::ServiceExt;

use super::{
    testing::{Etcd, TTL},
    *,
};
use crate::scheduler::store::{
    Store, StoreError,
    tests::{contents, noise},
};

#[tokio::test]
#[ignore = "needs etcd"]
async fn the_next_leader_reads_what_the_last_wrote_whatever_its_size() {
    let etcd = Etcd::start(&[]).await;
    let (lease, mut store) = etcd.lead().await;
    assert_eq!(contents(&store).await.unwrap(), (vec![], None));
    let mut entries = vec![noise(1, 700_000), vec![], noise(2, 9 << 20)];
    store.append(vec![9]).await.unwrap();
    store.save_checkpoint(noise(3, 2 << 20)).await.unwrap();
    store.compact(entries.clone().into_iter()).await.unwrap();
    for entry in (0..40).map(|seed| noise(seed, 10)).chain([noise(4, 2 << 20)]) {
        store.append(entry.clone()).await.unwrap();
        entries.push(entry);
    }
    lease.resign().await.unwrap();
    let (_, store) = etcd.lead().await;
    assert!(contents(&store).await.unwrap() == (entries, Some(noise(3, 2 << 20))));
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_deposed_leader_that_has_not_noticed_cannot_write() {
    let mut etcd = Etcd::start(&[]).await;
    let (lease, mut old) = etcd.lead().await;
    old.append(vec![1]).await.unwrap();
    etcd.client.delete("/test/leader", None).await.unwrap();
    let (_, new) = etcd.lead().await;
    assert!(lease.tenure().holds());
    assert!(matches!(old.append(vec![2]).await, Err(StoreError::Deposed)));
    assert!(!lease.tenure().holds());
    assert_eq!(contents(&new).await.unwrap().0, [[1]]);
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_write_that_arrives_after_a_later_one_is_refused() {
    let mut etcd = Etcd::start(&[]).await;
    let lease = etcd.win().await;
    let writes: Vec<_> = (1..=10).map(|_| lease.fence()).collect();
    for (number, lands) in [(9, true), (10, true), (9, false)] {
        let (conditions, count) = writes[number - 1].clone();
        let outcome = etcd.client.txn(Txn::new().when(conditions).and_then([count])).await;
        assert_eq!(outcome.unwrap().succeeded(), lands);
    }
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn fault_28_of_standbys_that_outwaited_many_leases_exactly_one_can_write() {
    let etcd = Etcd::start(&[]).await;
    let short = Duration::from_secs(2);
    let mut standbys = ["b:1", "c:1", "d:1"].map(|address| etcd.election(address, short));
    let leader = etcd.win().await;
    for standby in &mut standbys {
        assert!(matches!(standby.stand().await, Ok(Standing::Lost(l)) if l.address == "a:1"));
    }
    // Any lease that they took would be gone by the time that this one is.
    let mut client = etcd.client.clone();
    let clock = client.lease_grant(short.as_secs() as i64, None).await.unwrap().id();
    while client.lease_time_to_live(clock, None).await.unwrap().ttl() >= 0 {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    leader.resign().await.unwrap();

    let mut winners = Vec::new();
    for standing in futures::future::join_all(standbys.iter_mut().map(Election::stand)).await {
        if let Standing::Won(lease) = standing.unwrap() {
            winners.push(lease);
        }
    }
    let [lease] = &winners[..] else { panic!("{} won", winners.len()) };
    let write = async { Store::replicated(lease.clone()).await?.append(vec![1]).await };
    tokio::select! {
        written = write => written.unwrap(),
        () = lease.keep() => panic!("the winner lost its lease"),
    }
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn rewriting_many_times_the_quota_does_not_fill_etcd() {
    let mut etcd = Etcd::start(&["--quota-backend-bytes", "50000000"]).await;
    let (_, mut store) = etcd.lead().await;
    let megabyte = noise(1, 1_000_000);
    for _ in 0..75 {
        store.save_checkpoint(megabyte.clone()).await.unwrap();
        store.compact([megabyte.clone()].into_iter()).await.unwrap();
    }
    let all = GetOptions::new().with_prefix().with_count_only();
    assert_eq!(etcd.client.get("/test/", Some(all)).await.unwrap().count(), 7);
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn history_is_compacted_by_how_much_all_leaders_have_written() {
    let mut etcd = Etcd::start(&[]).await;
    let first = etcd.client.put("/other", "old", None).await.unwrap().header().unwrap().revision();
    for is_kept in [true, true, false] {
        let (lease, mut store) = etcd.lead().await;
        store.append(noise(1, 6 << 20)).await.unwrap();
        lease.resign().await.unwrap();
        let old = etcd.client.get("/other", Some(GetOptions::new().with_revision(first))).await;
        assert_eq!(old.is_ok(), is_kept);
    }
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_login_can_be_rolled_out_before_authentication_is_on() {
    let (mut etcd, password) = (Etcd::start(&[]).await, tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&password, "secret\n").unwrap();
    let login = Some(("herd".to_owned(), password.path().to_owned()));
    let mut election =
        Election::new(Link::new(Options { login, ..etcd.options(TTL) }), "a:1".into());
    let Standing::Won(lease) = election.stand().await.unwrap() else { panic!("another leads") };
    let mut store = Store::replicated(lease).await.unwrap();

    for name in ["root", "herd"] {
        etcd.client.user_add(name, "secret", None).await.unwrap();
        etcd.client.role_add(name).await.unwrap();
        etcd.client.user_grant_role(name, name).await.unwrap();
    }
    let prefix = Permission::read_write("/test/").with_prefix();
    etcd.client.role_grant_permission("herd", prefix).await.unwrap();
    etcd.client.auth_enable().await.unwrap();
    store.append(vec![1]).await.unwrap();
    assert_eq!(contents(&store).await.unwrap().0, [[1]]);
}

/// A proxy refuses it, as newer releases of etcd do for anyone but root.
#[tokio::test]
#[ignore = "needs etcd"]
async fn a_refused_compaction_is_a_warning_from_the_start_until_it_is_allowed() {
    static REFUSES: AtomicBool = AtomicBool::new(true);
    let mut etcd = Etcd::start(&[]).await;
    let member = Endpoint::new(etcd.url.clone()).unwrap().connect_lazy();
    let proxy = async move |request: axum::extract::Request| {
        if request.uri().path().ends_with("/Compact") && REFUSES.load(Ordering::SeqCst) {
            return Status::permission_denied("etcdserver: permission denied").into_http();
        }
        member.oneshot(request.map(tonic::body::Body::new)).await.unwrap()
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    etcd.url = listener.local_addr().unwrap().to_string();
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(proxy)).into_future());

    let (_, mut store) = etcd.lead().await;
    assert!(store.warning().is_some_and(|it| it.contains("root role")));
    REFUSES.store(false, Ordering::SeqCst);
    store.append(vec![1]).await.unwrap();
    assert_eq!(store.warning(), None);
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_full_etcd_is_an_error_that_says_so() {
    let etcd = Etcd::start(&["--quota-backend-bytes", "2000000"]).await;
    let (_, mut store) = etcd.lead().await;
    for seed in 0..100 {
        if let Err(error) = store.append(noise(seed, 400_000)).await {
            assert!(matches!(error, StoreError::Full { .. }), "{error}");
            return assert_eq!(contents(&store).await.unwrap().0.len(), seed as usize);
        }
    }
    panic!("etcd took twenty times its quota");
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn missing_keys_and_a_newer_format_are_errors_and_never_an_empty_log() {
    let mut etcd = Etcd::start(&[]).await;
    let reopen = async |etcd: &Etcd| {
        let lease = etcd.win().await;
        let found = async { contents(&Store::replicated(lease.clone()).await?).await }.await;
        lease.resign().await.unwrap();
        found
    };
    let (lease, mut store) = etcd.lead().await;
    store.append(vec![1]).await.unwrap();
    store.append(vec![2]).await.unwrap();
    lease.resign().await.unwrap();

    let last = format!("/test/log/{:016x}/{:016x}", 0, 1);
    etcd.client.delete(last, None).await.unwrap();
    assert!(matches!(reopen(&etcd).await, Err(StoreError::Corrupt { .. })));
    etcd.client.delete("/test/head", None).await.unwrap();
    assert!(matches!(reopen(&etcd).await, Err(StoreError::Corrupt { .. })));
    etcd.client.put("/test/head", r#"{"format":2}"#, None).await.unwrap();
    assert!(matches!(reopen(&etcd).await, Err(StoreError::NewerFormat { found: 2, .. })));
}

/// Reads on into `entries` until the log ends. Returns whether it had to start again.
async fn follow(tail: &mut Tail, entries: &mut Vec<Vec<u8>>) -> bool {
    let mut was_rewritten = false;
    loop {
        match tail.step().await.unwrap() {
            Step::Entries(more) => entries.extend(more.try_collect::<Vec<_>>().await.unwrap()),
            Step::Rewritten => (*entries, was_rewritten) = (Vec::new(), true),
            Step::End => return was_rewritten,
        }
    }
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_tail_reads_each_entry_once_until_the_log_is_compacted() {
    let etcd = Etcd::start(&[]).await;
    let (mut tail, mut entries) = (etcd.tail(), Vec::new());
    assert!(!follow(&mut tail, &mut entries).await && entries.is_empty());
    let (_, mut store) = etcd.lead().await;
    for entry in [vec![1], noise(1, 9 << 20), vec![], vec![1]] {
        store.append(entry).await.unwrap();
        store.save_checkpoint(vec![9]).await.unwrap();
        assert!(!follow(&mut tail, &mut entries).await);
        assert!(entries == contents(&store).await.unwrap().0);
    }
    // Longer, then as long and with the same last entry, then shorter.
    for log in [vec![vec![1]; 30], [vec![vec![2]; 29], vec![vec![1]]].concat(), vec![]] {
        store.compact(log.clone().into_iter()).await.unwrap();
        assert!(follow(&mut tail, &mut entries).await);
        assert_eq!(entries, log);
    }
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_tail_takes_back_an_entry_that_was_undone() {
    for replacements in 0..3 {
        let mut etcd = Etcd::start(&[]).await;
        let (lease, mut store) = etcd.lead().await;
        store.append(vec![1]).await.unwrap();
        let head = etcd.client.get("/test/head", None).await.unwrap().take_kvs().remove(0);
        store.append(vec![2]).await.unwrap();
        let (mut tail, mut entries) = (etcd.tail(), Vec::new());
        follow(&mut tail, &mut entries).await;
        assert_eq!(entries, [[1], [2]]);

        etcd.client.put(head.key(), head.value(), None).await.unwrap();
        let mut log = vec![vec![1]];
        if replacements > 0 {
            lease.resign().await.unwrap();
            (_, store) = etcd.lead().await;
        }
        for _ in 0..replacements {
            store.append(vec![3]).await.unwrap();
            log.push(vec![3]);
        }
        assert!(follow(&mut tail, &mut entries).await);
        assert_eq!(entries, log);
    }
}
