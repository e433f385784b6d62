use std::fs;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tempfile::{TempDir, tempdir};

use super::{
    embedded::{DRAFT, FILE, VERSION},
    *,
};

type Contents = (Vec<Vec<u8>>, Option<Vec<u8>>);

/// Bytes that don't compress.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(seed).fill(bytes.as_mut_slice());
    bytes
}

pub(super) async fn contents(store: &Store) -> Result<Contents, StoreError> {
    Ok((store.entries().try_collect().await?, store.checkpoint().await?))
}

async fn reopened(dir: &TempDir) -> Result<Contents, StoreError> {
    contents(&Store::open(dir.path()).await?).await
}

async fn filled(dir: &TempDir, sizes: &[usize]) -> (Store, Contents) {
    let mut store = Store::open(dir.path()).await.unwrap();
    let entries: Vec<_> = (0..).zip(sizes).map(|(seed, &size)| noise(seed, size)).collect();
    store.save_checkpoint(b"old".to_vec()).await.unwrap();
    store.save_checkpoint(b"new".to_vec()).await.unwrap();
    for entry in &entries {
        store.append(entry.clone()).await.unwrap();
    }
    (store, (entries, Some(b"new".to_vec())))
}

#[tokio::test]
async fn a_new_store_is_empty() {
    let dir = tempdir().unwrap();
    let store = Store::open(&dir.path().join("not/there/yet")).await.unwrap();
    assert_eq!(contents(&store).await.unwrap(), (vec![], None));
}

#[tokio::test]
async fn entries_come_back_in_order_with_the_last_checkpoint() {
    let dir = tempdir().unwrap();
    let (_, written) = filled(&dir, &[100, 0, 2 << 20, 1, 700_000, 700_000, 5]).await;
    assert!(reopened(&dir).await.unwrap() == written);
}

#[tokio::test]
async fn compaction_replaces_the_log_keeps_the_checkpoint_and_frees_the_disk() {
    let dir = tempdir().unwrap();
    let (mut store, (_, checkpoint)) = filled(&dir, &[1 << 20; 4]).await;
    store.compact([vec![1], vec![2]].into_iter()).await.unwrap();
    store.append(vec![3]).await.unwrap();
    drop(store);
    assert_eq!(reopened(&dir).await.unwrap(), (vec![vec![1], vec![2], vec![3]], checkpoint));
    assert!(fs::metadata(dir.path().join(FILE)).unwrap().len() < 1 << 20);
}

#[tokio::test]
async fn a_compaction_that_was_cut_short_changes_nothing() {
    let dir = tempdir().unwrap();
    let (_, written) = filled(&dir, &[10, 20]).await;
    fs::write(dir.path().join(DRAFT), b"half a file").unwrap();
    assert_eq!(reopened(&dir).await.unwrap(), written);
    assert!(!dir.path().join(DRAFT).exists());
}

#[tokio::test]
async fn a_directory_in_use_is_refused() {
    let dir = tempdir().unwrap();
    let _first = Store::open(dir.path()).await.unwrap();
    assert!(matches!(reopened(&dir).await, Err(StoreError::InUse(_))));
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    let dir = tempdir().unwrap();
    filled(&dir, &[10]).await;
    let database = redb::Database::open(dir.path().join(FILE)).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction.open_table(VERSION).unwrap().insert((), FORMAT + 1).unwrap();
    transaction.commit().unwrap();
    drop(database);
    assert!(matches!(reopened(&dir).await, Err(StoreError::NewerFormat { found: 2, .. })));
}

#[tokio::test]
async fn damage_is_an_error_or_harmless_and_never_a_shorter_log() {
    let (dir, copy) = (tempdir().unwrap(), tempdir().unwrap());
    let (store, written) = filled(&dir, &[3_000, 9_000, 50, 20_000]).await;
    let killed = fs::read(dir.path().join(FILE)).unwrap();
    drop(store);
    let closed = fs::read(dir.path().join(FILE)).unwrap();

    for file in [killed, closed] {
        let cuts = [0, 1, 100, 4096, 8192, file.len() / 2].map(|length| file[..length].to_vec());
        let flips = (0..320).step_by(9).chain((4096..file.len()).step_by(2048)).map(|at| {
            let mut damaged = file.clone();
            damaged[at] ^= 0x55;
            damaged
        });
        let mut refused = 0;
        for (case, damaged) in cuts.into_iter().chain(flips).enumerate() {
            fs::write(copy.path().join(FILE), damaged).unwrap();
            match reopened(&copy).await {
                Ok(found) => assert!(found == written, "case {case} changed the contents"),
                Err(StoreError::Corrupt { .. }) => refused += 1,
                Err(error) => panic!("case {case}: {error}"),
            }
        }
        assert!(refused > 20, "only {refused} cases hit anything");
    }
}
