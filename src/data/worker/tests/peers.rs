//! Copies from other workers.

use super::*;
use crate::{
    api::stripe::STRIPE_BYTES,
    data::reads::Caller,
    net::{client_tls::ClientTls, listener::Bounds},
};

const FILES: [(&str, &[u8]); 3] = [("a", b"one"), ("f/x", b"two"), ("f/y z", b"")];

fn serving(rig: &Rig, zone: &str) -> Endpoint {
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None, Bounds::default()).unwrap();
    let address = listener.address().to_string();
    tokio::spawn(
        listener
            .serve(peer_server::routes(Arc::clone(&rig.store.server)), CancellationToken::new()),
    );
    Endpoint { address, zone: zone.into(), ..Default::default() }
}

fn taker(source: Source) -> Rig {
    let caller = Caller::new(&ClientTls::default(), None).unwrap();
    Rig::with_options(source, |it| it.peers = Some(Peers { caller, zone: Some("east".into()) }))
}

async fn holder(files: &Files) -> Rig {
    let rig = Rig::new(files.source());
    rig.fetch("a", 3).await.and(rig.fetch("f/", 3).await).unwrap();
    rig
}

async fn take(rig: &Rig, chunk: Chunk, peers: &[&Endpoint]) -> Option<Chunk> {
    let fetch = Fetch::new(chunk).with_peers(peers.iter().copied().cloned().collect());
    rig.store.fetch(&fetch).await.ok()
}

#[tokio::test]
async fn a_peers_copy_is_the_same_and_costs_the_source_nothing() {
    let files = Files::new(&FILES);
    let (holder, empty, rig) =
        (holder(&files).await, Rig::new(files.source()), taker(files.source()));
    for id in ["a", "f/"] {
        let peers = [&serving(&empty, "east"), &serving(&holder, "east")];
        let taken = take(&rig, chunk(id, 3), &peers).await;
        let [original, copy] =
            [&holder, &rig].map(|rig| Arc::clone(&rig.disk().whole(id).unwrap().record()));
        assert_eq!(
            (taken, &copy.files[0].object),
            (Some(original.to_chunk()), &original.files[0].object)
        );
    }
    assert_eq!(rig.downloaded(), 0);
}

#[tokio::test]
async fn a_peer_in_another_zone_is_asked_only_if_the_source_fails() {
    let (files, lost) = (Files::new(&FILES), Files::new(&[("other", b"")]));
    let holder = holder(&files).await;
    for (source, downloaded) in [(&files, 3), (&lost, 0)] {
        let rig = taker(source.source());
        assert!(take(&rig, chunk("a", 3), &[&serving(&holder, "west")]).await.is_some());
        assert_eq!(rig.downloaded(), downloaded);
    }
}

#[tokio::test]
async fn other_content_a_damaged_copy_and_a_spare_are_not_taken() {
    let (files, lost) = (Files::new(&FILES), Files::new(&[("other", b"")]));
    let (holder, rig) = (holder(&files).await, taker(lost.source()));
    let (peer, a) = (serving(&holder, "east"), || chunk("a", 3));
    for other in [
        Chunk { size_bytes: Some(4), ..a() },
        Chunk { sha256: "0".repeat(64), ..a() },
        Chunk { version: "2".into(), ..a() },
    ] {
        assert_eq!(take(&rig, other, &[&peer]).await, None);
    }
    holder.store.release("f/").await.unwrap();
    assert_eq!(take(&rig, chunk("f/", 3), &[&peer]).await, None);

    let mut files = holder.data_files().into_iter();
    overwrite(&files.find(|it| fs::read(it).unwrap().starts_with(b"one")).unwrap(), 0, b"owe");
    assert_eq!((take(&rig, a(), &[&peer]).await, rig.held().await), (None, vec![]));
}

#[tokio::test]
async fn a_stripes_planned_copies_cost_the_source_that_stripe_once() {
    let (bucket, content) = (Bucket::default(), vec![7; STRIPE_BYTES as usize + 100_000]);
    let (version, reader) = (bucket.write("lake/a", &content), Rig::new(bucket.source()));
    let range = format!("bytes={STRIPE_BYTES}-{}", STRIPE_BYTES + 9);
    body(reader.get("lake/a", &[(header::RANGE, &range)]).await).await.unwrap();
    let stripe = Chunk { version, ..chunk("lake/a//1", 100_000) };
    for rig in [(); 2].map(|()| taker(bucket.source())) {
        assert!(take(&rig, stripe.clone(), &[&serving(&reader, "east")]).await.is_some());
        assert_eq!((rig.held().await, rig.downloaded()), (vec![stripe.id.clone()], 0));
        let tail = rig.get("lake/a", &[(header::RANGE, "bytes=-2")]).await;
        assert_eq!(body(tail).await.unwrap(), [7, 7]);
    }
    assert_eq!(bucket.take_cost().1, 100_000);
}
