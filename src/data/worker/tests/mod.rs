//! The worker without its session. Unless a test says otherwise, `lake/` is on demand and is never
//! confirmed.

mod freshness;
mod peers;
mod progress;
mod spares;
mod stripes;
mod versions;

use std::fs;

use axum::{body::Body, response::Response};
use http::{HeaderName, Request, StatusCode, header};
use sha2::{Digest, Sha256};
use tempfile::TempDir;
use tokio::time::{Instant, sleep};
use tower::ServiceExt;
use walkdir::WalkDir;

use super::{fetch_error::FetchError, *};
use crate::{
    api::{Chunk, Endpoint, FailureCause, RouteDataset},
    client::{ChunkStore, Fetch, StoreFailure},
    data::reads,
    source::testing::{Bucket, Files},
};

const SECOND: Duration = Duration::from_secs(1);
const DAY: Duration = Duration::from_hours(24);
const THROTTLED: (u16, &str) = (503, "SlowDown");

struct Rig {
    store: Arc<Store>,
    losses: mpsc::UnboundedReceiver<String>,
    dir: TempDir,
}

impl Rig {
    fn new(source: Source) -> Self {
        Self::in_dir(source, TempDir::new().unwrap())
    }

    fn in_dir(source: Source, dir: TempDir) -> Self {
        Self::open(&Options::new(source, dir.path().to_owned()), dir)
    }

    fn with_options(source: Source, set: impl FnOnce(&mut Options)) -> Self {
        let dir = TempDir::new().unwrap();
        let mut options = Options::new(source, dir.path().to_owned());
        set(&mut options);
        Self::open(&options, dir)
    }

    fn with_capacity(source: Source, bytes: u64) -> Self {
        let rig = Self::new(source);
        rig.disk().set_capacity(bytes).unwrap();
        rig
    }

    fn open(options: &Options, dir: TempDir) -> Self {
        let (lost, losses) = mpsc::unbounded_channel();
        let disk = Disk::open(dir.path(), (&options.source, OtherSource::Keep), lost).unwrap();
        let datasets = Datasets::load(dir.path());
        let store = Arc::new(Store::new(options, disk, datasets, &mut Registry::default()));
        Self { store, losses, dir }.with_settings(&RouteDataset::default())
    }

    /// They hold for `lake/` and for the rest alike.
    fn with_settings(self, settings: &RouteDataset) -> Self {
        let lake = RouteDataset { prefix: "lake/".into(), on_demand: true, ..settings.clone() };
        self.store.configure(&[settings.clone(), lake]);
        self
    }

    fn disk(&self) -> &Arc<Disk> {
        &self.store.server.fills.disk
    }

    async fn restart(self, source: Source) -> Self {
        settle().await;
        drop(self.store);
        Self::in_dir(source, self.dir)
    }

    async fn fetch(&self, id: &str, size_bytes: usize) -> Result<(), String> {
        self.store
            .fetch(&Fetch::new(chunk(id, size_bytes)))
            .await
            .map(drop)
            .map_err(|error| error.to_string())
    }

    async fn fetch_as(&self, chunk: Chunk) -> Result<Chunk, FailureCause> {
        let fetched = self.store.fetch(&Fetch::new(chunk)).await;
        fetched.map_err(|error| StoreFailure::cause_of(&error))
    }

    fn downloaded(&self) -> u64 {
        self.store.totals().source_bytes
    }

    async fn spares(&self) -> Vec<String> {
        let spares = self.store.spares().await.unwrap();
        let mut ids: Vec<_> = spares.into_iter().map(|chunk| chunk.id).collect();
        ids.sort();
        ids
    }

    async fn held(&self) -> Vec<String> {
        let inventory = self.store.inventory().await.unwrap();
        let mut ids: Vec<_> = inventory.into_iter().map(|chunk| chunk.id).collect();
        ids.sort();
        ids
    }

    async fn send(&self, request: http::request::Builder, path: &str) -> Response {
        let app = serve::app(Arc::clone(&self.store.server), axum::Router::new());
        app.oneshot(request.uri(reads::url("w", path)).body(Body::empty()).unwrap()).await.unwrap()
    }

    async fn get(&self, path: &str, headers: &[(HeaderName, &str)]) -> Response {
        let add = |request: http::request::Builder, (name, value): &(HeaderName, &str)| {
            request.header(name, *value)
        };
        self.send(headers.iter().fold(Request::builder(), add), path).await
    }

    /// `None` unless the whole of a successful response arrives.
    async fn read(&self, path: &str) -> Option<Vec<u8>> {
        let response = self.send(Request::builder(), path).await;
        if response.status().is_success() { body(response).await } else { None }
    }

    /// A read may end just before its download does. This waits for that too.
    async fn read_and_keep(&self, id: &str) -> Option<Vec<u8>> {
        let content = self.read(id).await;
        settle().await;
        content
    }

    /// The files of copies, complete or not.
    fn data_files(&self) -> Vec<PathBuf> {
        let found = WalkDir::new(self.dir.path()).min_depth(2).into_iter().map(Result::unwrap);
        let data = found.filter(|file| file.file_type().is_file());
        data.map(walkdir::DirEntry::into_path).collect()
    }
}

/// Waits until nothing is left to do at this instant of the paused clock.
async fn settle() {
    sleep(Duration::from_millis(1)).await;
}

/// Overwrites a part of a file, as a failing disk or another program would.
fn overwrite(path: &std::path::Path, at: usize, bytes: &[u8]) {
    let mut content = fs::read(path).unwrap();
    content[at..][..bytes.len()].copy_from_slice(bytes);
    fs::write(path, content).unwrap();
}

fn chunk(id: &str, size_bytes: usize) -> Chunk {
    Chunk { id: id.into(), size_bytes: Some(size_bytes as u64), ..Chunk::default() }
}

/// A chunk of three bytes.
fn pinned(id: &str, version: &str) -> Chunk {
    Chunk { version: version.into(), ..chunk(id, 3) }
}

async fn body(response: Response) -> Option<Vec<u8>> {
    axum::body::to_bytes(response.into_body(), usize::MAX).await.ok().map(Vec::from)
}

/// Three pieces, the last one short.
fn large() -> Vec<u8> {
    (0..150_000u32).flat_map(u32::to_le_bytes).collect()
}

#[tokio::test(start_paused = true)]
async fn it_serves_whole_chunks_heads_and_ranges() {
    let content = large();
    let files = Files::new(&[("a", &content), ("empty", b"")]);
    let rig = Rig::new(files.source());
    rig.fetch("a", content.len()).await.unwrap();
    rig.fetch("empty", 0).await.unwrap();
    assert_eq!(rig.read("a").await.unwrap(), content);
    assert_eq!(rig.read("empty").await.unwrap(), b"");

    let head = rig.send(Request::builder().method("HEAD"), "a").await;
    assert_eq!(head.headers()[header::CONTENT_LENGTH], "600000");
    assert_eq!(
        head.headers()[header::ETAG],
        format!("\"{}\"", hex::encode(Sha256::digest(&content)))
    );

    for (range, status, part) in [
        ("bytes=262140-524290", StatusCode::PARTIAL_CONTENT, 262_140..524_291),
        ("bytes=-8", StatusCode::PARTIAL_CONTENT, 599_992..600_000),
        ("bytes=600000-", StatusCode::RANGE_NOT_SATISFIABLE, 0..0),
    ] {
        let response = rig.send(Request::builder().header(header::RANGE, range), "a").await;
        assert_eq!(response.status(), status);
        assert_eq!(body(response).await.unwrap(), content[part]);
    }
}

#[tokio::test(start_paused = true)]
async fn copies_outlast_a_restart_and_odd_ids_stay_apart() {
    let longest = format!("{}name", format!("{}/", "d".repeat(203)).repeat(5));
    let ids = ["A", "a", "chunk.json", &longest, "é %2F?#"];
    let source = Bucket::with(&ids.map(|id| (id, id.as_bytes()))).source();
    let rig = Rig::new(source.clone());
    for id in ids {
        rig.fetch(id, id.len()).await.unwrap();
    }

    let rig = rig.restart(source).await;
    assert_eq!(rig.held().await, ids);
    for id in ids {
        assert_eq!(rig.read(id).await.unwrap(), id.as_bytes());
        rig.store.remove(id).await.unwrap();
        assert_eq!(rig.read(id).await, None);
    }
    assert!(rig.data_files().is_empty());
}

#[tokio::test(start_paused = true)]
async fn no_id_reaches_outside_the_source_or_the_directory() {
    let (files, beside) = (Files::new(&[("a", b"1")]), Files::new(&[("private", b"2")]));
    let rig = Rig::new(files.source());
    let absolute = beside.dir.path().join("private");
    let relative = format!("../{}/private", beside.dir.path().file_name().unwrap().display());
    for id in [absolute.to_str().unwrap(), &relative, "../", "/", "./a"] {
        assert!(rig.fetch(id, 1).await.unwrap_err().contains("not a path inside the source"));
        assert_eq!(rig.read(id).await, None);
        rig.store.remove(id).await.unwrap();
    }
    assert!(absolute.exists());
}

#[tokio::test(start_paused = true)]
async fn a_failed_fetch_has_a_reason_and_leaves_nothing() {
    let files = Files::new(&[("a", b"abc"), ("folder/a", b"abc")]);
    let rig = Rig::new(files.source());
    for (chunk, reason) in [
        (chunk("missing", 3), "\"missing\" was not found"),
        (chunk("a", 4), "wrong size: expected 4 bytes"),
        (chunk("folder/", 6), "wrong size: expected 6 bytes"),
        (Chunk { sha256: "0".repeat(64), ..chunk("a", 3) }, "wrong digest"),
        (chunk("a", 1 << 50), "the disk is full"),
    ] {
        let error = rig.store.fetch(&Fetch::new(chunk)).await.unwrap_err().to_string();
        assert!(error.starts_with(reason), "{error}");
    }
    assert!(rig.held().await.is_empty() && rig.data_files().is_empty());
    let midway = FetchError::from(io::Error::from(io::ErrorKind::StorageFull));
    assert!(midway.to_string().starts_with("the disk is full"));
}

#[tokio::test(start_paused = true)]
async fn a_download_that_stalls_fails() {
    let bucket = Bucket::with(&[("a", b"abc")]);
    bucket.state().pace = Some((1, DAY));
    let rig = Rig::new(bucket.source());
    assert_eq!(rig.fetch("a", 3).await.unwrap_err(), "the source stalled: nothing came for 30s");
    assert!(rig.data_files().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_folder_is_one_copy_with_a_listing() {
    let files = Files::new(&[("t/b", b"22"), ("t/a/1", b"1"), ("other", b"")]);
    let (source, mut folder) = (files.source(), chunk("t/", 3));
    let line = |content: &str, name| format!("{}  {name}\n", hex::encode(Sha256::digest(content)));
    folder.sha256 = hex::encode(Sha256::digest(line("1", "a/1") + &line("22", "b")));
    assert_eq!(source.digest(&folder).await.unwrap(), folder.sha256);

    let rig = Rig::new(source);
    rig.store.fetch(&Fetch::new(folder.clone())).await.unwrap();
    assert_eq!(rig.held().await, ["t/"]);
    let listing = r#"{"files":[{"name":"a/1","size_bytes":1},{"name":"b","size_bytes":2}]}"#;
    assert_eq!(rig.read("t/").await.unwrap().trim_ascii(), listing.as_bytes());
    assert_eq!(rig.read("t/a/1").await.unwrap(), b"1");
    assert_eq!((rig.read("t/c").await, rig.read("t/a/").await), (None, None));
}

#[tokio::test(start_paused = true)]
async fn damage_is_never_served_and_is_reported() {
    let files = Files::new(&[("a", &large())]);
    let mut rig = Rig::new(files.source());
    // The last is in a checksum.
    for at in [0, 599_999, 600_001] {
        rig.fetch("a", 600_000).await.unwrap();
        let file = &rig.data_files()[0];
        overwrite(file, at, &[!fs::read(file).unwrap()[at]]);
        assert_eq!(rig.read("a").await, None);
        assert_eq!(rig.losses.try_recv().unwrap(), "a");
        assert!(rig.held().await.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn the_patrol_finds_what_nobody_reads() {
    let files = Files::new(&[("a", b"abc")]);
    let mut rig = Rig::new(files.source());
    for (harm, lost) in [("delete", true), ("shorten", true), ("abd", true), ("abc", false)] {
        rig.fetch("a", 3).await.unwrap();
        let file = &rig.data_files()[0];
        match harm {
            "delete" => fs::remove_file(file).unwrap(),
            "shorten" => fs::write(file, "abc").unwrap(),
            content => overwrite(file, 0, content.as_bytes()),
        }
        patrol::round(rig.disk(), Duration::ZERO).await;
        assert_eq!(rig.losses.try_recv().is_ok(), lost, "{harm}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_start_deletes_what_a_power_cut_left_and_nothing_else() {
    let files = Files::new(&[("a", b"abc")]);
    let rig = Rig::new(files.source());
    rig.fetch("a", 3).await.unwrap();
    fs::write(&rig.data_files()[0], "").unwrap();
    let foreign = rig.dir.path().join("copies/notes");
    fs::create_dir(&foreign).unwrap();

    let rig = rig.restart(files.source()).await;
    assert!(rig.held().await.is_empty() && rig.data_files().is_empty() && foreign.exists());
    let second = Disk::open(
        rig.dir.path(),
        (&files.source(), OtherSource::Refuse),
        mpsc::unbounded_channel().0,
    );
    assert_eq!(second.err().unwrap().to_string(), "another worker is using it");
}
