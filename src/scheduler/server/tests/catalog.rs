use std::fs;

use prost::Message;

use super::*;

async fn page(
    rig: &Rig,
    prefix: &str,
    size: u32,
    token: &str,
) -> Result<ListChunksResponse, Status> {
    let request = ListChunksRequest {
        ignore_delegation: false,
        prefix: prefix.into(),
        page_size: size,
        page_token: token.into(),
    };
    Ok(rig.admin().list_chunks(request).await?.into_inner())
}

async fn remove(rig: &Rig, ids: &[String]) -> u32 {
    let request = RemoveChunksRequest { chunk_ids: ids.to_vec(), ..Default::default() };
    rig.admin().remove_chunks(request).await.unwrap().get_ref().removed
}

#[tokio::test]
async fn a_write_shows_in_locate_by_the_time_it_is_acknowledged() {
    let rig = Rig::start(|_| {});
    for id in names(30).chunks(1) {
        rig.add(id).await;
        assert!(rig.replicas(&id[0]).await.unwrap().is_empty());
        assert_eq!((remove(&rig, id).await, remove(&rig, id).await), (1, 0));
        assert_refused(rig.replicas(&id[0]).await, Code::NotFound, &id[0]);
    }
}

#[tokio::test]
async fn a_bad_chunk_is_named_and_nothing_is_added() {
    let rig = Rig::start(|settings| settings.limits.max_chunks = 3);
    rig.add(&names(1)).await;
    let chunk = |id: &str, size_bytes| Chunk { id: id.into(), size_bytes, ..Chunk::default() };
    for (bad, code, naming) in [
        (vec![chunk("", Some(1))], Code::InvalidArgument, "chunks[1].id"),
        (vec![chunk("a", None)], Code::InvalidArgument, "chunks[1].size_bytes"),
        (vec![chunk("a", Some(u64::MAX))], Code::InvalidArgument, "chunks[1].size_bytes"),
        (vec![chunk("chunk-0", Some(7))], Code::AlreadyExists, "chunk-0"),
        (vec![chunk("a", Some(1)), chunk("b", Some(1))], Code::ResourceExhausted, "max_chunks"),
    ] {
        let chunks = [vec![chunk("good", Some(1))], bad].concat();
        assert_refused(
            rig.admin().add_chunks(AddChunksRequest { chunks, ..Default::default() }).await,
            code,
            naming,
        );
    }
    assert_eq!(rig.restart().await.until(|_| true).await.chunks, 1);
}

#[tokio::test]
async fn a_listing_has_each_lasting_chunk_once_while_others_come_and_go() {
    let rig = Rig::start(|_| {});
    let ids = names(600);
    rig.add(&ids).await;
    let (mut listed, mut token) = (Vec::new(), String::new());
    for round in 0.. {
        let page = page(&rig, "chunk-1", 10, &token).await.unwrap();
        listed.extend(page.chunks.into_iter().map(|chunk| chunk.id));
        token = page.next_page_token;
        if token.is_empty() {
            break;
        }
        remove(&rig, &[format!("chunk-2{round}")]).await;
        rig.add(&[format!("other-{round}")]).await;
    }
    let expected: Vec<_> = ids.into_iter().filter(|id| id.starts_with("chunk-1")).collect();
    assert_eq!(listed, expected);
}

#[tokio::test]
async fn a_page_fits_a_message_and_its_token_does_not_outlive_the_scheduler() {
    let rig = Rig::start(|_| {});
    rig.add(&(0..5000).map(|number| format!("{number:01000}")).collect::<Vec<_>>()).await;
    let first = page(&rig, "", u32::MAX, "").await.unwrap();
    assert!(first.encoded_len() < 2 << 20);
    assert_refused(page(&rig, "", 0, "nonsense").await, Code::InvalidArgument, "page_token");
    let rig = rig.restart().await;
    assert_refused(page(&rig, "", 0, &first.next_page_token).await, Code::Aborted, "page_token");
}

#[tokio::test]
async fn a_dry_run_foretells_the_epoch_and_changes_nothing() {
    let rig = Rig::start(|_| {});
    let _fleet = rig.fleet(4).await;
    rig.add(&names(100)).await;
    let before = rig.settle(4).await;
    let run = async |dry_run| {
        *rig.admin().run_epoch(RunEpochRequest { dry_run }).await.unwrap().get_ref()
    };
    let foretold = run(true).await;
    assert_eq!(rig.settle(4).await, before);
    assert_eq!((run(false).await, foretold.epoch), (foretold, before.epoch + 1));
    assert_eq!(rig.restart().await.until(|_| true).await.epoch, foretold.epoch);
}

#[tokio::test]
async fn epochs_end_on_their_timer() {
    let rig = Rig::start(|settings| settings.epoch = Duration::from_millis(20));
    rig.until(|status| status.epoch >= 3).await;
}

#[tokio::test]
async fn a_catalog_that_turns_over_does_not_grow_the_store() {
    let rig = Rig::start(|_| {});
    rig.add(&names(10)).await;
    // 16 MiB of IDs that don't compress, a quarter of a MiB at a time.
    for round in 0..64u64 {
        let id = |number: u64| {
            hex::encode(crate::scheduler::store::tests::noise(round * 256 + number, 500))
        };
        let ids: Vec<_> = (0..256).map(id).collect();
        rig.add(&ids).await;
        assert_eq!(remove(&rig, &ids).await, 256);
    }
    let rig = rig.restart().await;
    assert_eq!(rig.until(|_| true).await.chunks, 10);
    let size = fs::metadata(rig.dir.path().join("store.redb")).unwrap().len();
    assert!(size < 10 << 20, "{size} bytes");
}
