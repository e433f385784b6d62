//! What has been acknowledged stays, whatever happens to the process or its disk.

use std::{collections::BTreeMap, fs, process::Command, time::Duration};

use chunkherd::api::{AddChunksRequest, RemoveChunksRequest};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tonic::Code;

use crate::support::{Cluster, Node, PATIENCE, Port, catalog, chunks, noise};

const BATCH: usize = 40;

/// Long IDs that don't compress, so that the log is rewritten every few dozen writes.
fn batch(number: u64) -> Vec<String> {
    let filler = hex::encode(noise(number, 250 * BATCH));
    (0..BATCH).map(|at| format!("{number}/{}", &filler[at * 500..][..500])).collect()
}

/// How many chunks of each batch are in the catalog.
async fn batches(cluster: &Cluster) -> BTreeMap<u64, usize> {
    cluster.until("it answers", |_| true).await;
    let mut found = BTreeMap::new();
    for id in catalog(cluster.connection()).await {
        *found.entry(id.split_once('/').unwrap().0.parse().unwrap()).or_default() += 1;
    }
    found
}

#[tokio::test]
async fn a_hundred_kills_under_writes_lose_nothing_and_halve_nothing() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut cluster = Cluster::start(&["epoch=20ms"]).await;
    // Each writer adds batches and removes them again, and is cut off in one call or the other.
    let (mut next, acknowledged) = (0, &watch::Sender::new(0));
    let mut present = [(); 3].map(|()| Vec::<u64>::new());
    for kill in 0..100 {
        cluster.until("it answers", |_| true).await;
        let writers = present.iter_mut().map(|mine| {
            let (mut admin, first) = (cluster.admin(), next);
            next += 1_000_000;
            async move {
                for number in first.. {
                    let (touched, outcome) = if mine.len() < 5 {
                        let request = message!(AddChunksRequest { chunks: chunks(batch(number)) });
                        (number, admin.add_chunks(request).await.map(|_| mine.push(number)))
                    } else {
                        let oldest = mine.remove(0);
                        let request = message!(RemoveChunksRequest { chunk_ids: batch(oldest) });
                        (oldest, admin.remove_chunks(request).await.map(drop))
                    };
                    if outcome.is_err() {
                        return touched;
                    }
                    acknowledged.send_modify(|count| *count += 1);
                }
                unreachable!("the numbers don't run out")
            }
        });
        let writers = futures::future::join_all(writers.collect::<Vec<_>>());
        let killer = async {
            let enough = *acknowledged.borrow() + rng.random_range(0..12);
            let mut count = acknowledged.subscribe();
            timeout(PATIENCE, count.wait_for(|&count| count >= enough)).await.unwrap().unwrap();
            sleep(Duration::from_millis(rng.random_range(0..20))).await;
            cluster.scheduler.kill();
        };
        let (in_doubt, ()) = tokio::join!(writers, killer);

        cluster.scheduler.start().await;
        let found = batches(&cluster).await;
        assert!(found.values().all(|&count| count == BATCH), "kill {kill} left {found:?}");
        for (mine, touched) in present.iter_mut().zip(in_doubt) {
            mine.extend(found.contains_key(&touched).then_some(touched));
        }
        let mut expected = present.concat();
        expected.sort_unstable();
        assert_eq!(found.into_keys().collect::<Vec<_>>(), expected, "after kill {kill}");
    }
    println!("{} writes were acknowledged", *acknowledged.borrow());
}

/// A limit on the size of files stands in for the disk: a write past it fails as on a full one.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_refuses_writes_by_name_until_there_is_room() {
    let mut cluster = Cluster::new(&[]);
    let serve = &cluster.scheduler.command;
    let mut limited = Command::new("sh");
    limited.args(["-c", r#"trap "" XFSZ; ulimit -S -f 6000; exec "$@""#, "sh"]);
    limited.arg(serve.get_program()).args(serve.get_args()).current_dir(cluster.path(""));
    let port = std::mem::replace(&mut cluster.scheduler.port, Port::reserve());
    cluster.scheduler = Node::new(port, limited);
    cluster.scheduler.start().await;
    cluster.settle(0).await;

    let mut admin = cluster.admin();
    let mut add = async |number| {
        admin.add_chunks(message!(AddChunksRequest { chunks: chunks(batch(number)) })).await
    };
    let mut stored = 0;
    let refusal = loop {
        match add(stored).await {
            Ok(_) => stored += 1,
            Err(status) => break status,
        }
        assert!(stored < 1000, "the limit has no effect");
    };
    assert_eq!(refusal.code(), Code::ResourceExhausted, "{refusal}");
    assert!(refusal.message().contains("out of space"), "{refusal}");
    let warns = |status: &chunkherd::api::GetStatusResponse| {
        status.warnings.concat().contains("out of space")
    };
    assert_eq!(cluster.until("it warns", warns).await.chunks, stored * BATCH as u64);

    let (process, size) = (cluster.scheduler.id(), rlimit::Resource::FSIZE);
    let (_, most) = size.get().unwrap();
    rlimit::prlimit(process, size, Some((most, most)), None).unwrap();
    add(stored + 1).await.unwrap();
    cluster.until("the warning goes", |status| !warns(status)).await;
    cluster.scheduler.kill();
    cluster.scheduler.start().await;
    let expected = (0..stored).chain([stored + 1]).map(|number| (number, BATCH));
    assert_eq!(batches(&cluster).await, expected.collect());
}

#[tokio::test]
async fn a_corrupt_store_stops_the_start_and_is_never_an_empty_catalog() {
    let mut cluster = Cluster::start(&[]).await;
    cluster.settle(0).await;
    cluster
        .admin()
        .add_chunks(message!(AddChunksRequest { chunks: chunks(batch(0)) }))
        .await
        .unwrap();
    cluster.scheduler.kill();
    let whole = fs::read(cluster.path("data/store.redb")).unwrap();
    let id = batch(0).swap_remove(7);
    let mut flipped = whole.clone();
    let middle = &id.as_bytes()[200..];
    let at = middle.chunks(12).find_map(|part| whole.windows(12).position(|bytes| bytes == part));
    flipped[at.unwrap()] ^= 1;

    for damaged in
        [vec![], vec![0; whole.len()], noise(1, whole.len()), whole[..5000].to_vec(), flipped]
    {
        cluster.write("data/store.redb", &damaged);
        let args = [
            "serve",
            "--data-dir",
            "data",
            "--listen",
            "127.0.0.1:0",
            "--http-listen",
            "127.0.0.1:0",
        ];
        let error = cluster.cli(&args).await.failed(1);
        assert!(error.contains("is corrupt") && error.lines().count() == 1, "{error}");
    }
}
