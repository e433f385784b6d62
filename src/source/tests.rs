mod clouds;
mod unwell;

use std::ops::Range;

use super::{
    testing::{Bucket, Files},
    *,
};
use crate::{api::FailureCause, net::range::ByteRange};

const FILES: [(&str, &[u8]); 5] = [
    ("top", b"0123456789"),
    ("a/empty", b""),
    ("a/x/1", b"one"),
    ("a/x/deep/2", b"four"),
    ("a/y/100% #1?", b"odd"),
];

/// The files under a prefix of a bucket that has another beside it.
fn objects() -> impl Iterator<Item = (String, &'static [u8])> {
    let inside = FILES.map(|(key, content)| (format!("data/{key}"), content));
    inside.into_iter().chain([("database/other".into(), &b"x"[..])])
}

/// The same files in a directory, and in buckets. `tests/e2e` has them behind a real S3 API.
async fn every_kind() -> (Files, [Source; 4]) {
    let bucket = Bucket::default();
    objects().for_each(|(key, content)| _ = bucket.write(&key, content));
    let (files, [google, azure]) = (Files::new(&FILES), clouds::sources().await);
    let sources = [files.source(), bucket.source_under("data"), google, azure];
    (files, sources)
}

async fn listed(source: &Source, depth: Option<usize>) -> Vec<String> {
    let describe = |chunk: Chunk| format!("{} {}", chunk.id, chunk.size_bytes());
    let mut all: Vec<_> = source
        .chunks(&Selection::new("", depth).unwrap())
        .map_ok(describe)
        .try_collect()
        .await
        .unwrap();
    all.sort();
    all
}

async fn content(source: &Source, key: &str, part: Option<Range<u64>>) -> Result<Vec<u8>, Error> {
    let body = source
        .get(&Key::parse(key)?, &Get { range: part.map(Into::into), ..Get::default() })
        .await?
        .body;
    body.map_ok(Vec::from).try_concat().await
}

#[tokio::test]
async fn depth_makes_folders_into_chunks() {
    let (_files, sources) = every_kind().await;
    for source in &sources {
        let files = ["a/empty 0", "a/x/1 3", "a/x/deep/2 4", "a/y/100% #1? 3", "top 10"];
        assert_eq!(listed(source, None).await, files);
        assert_eq!(listed(source, Some(1)).await, ["a/ 10", "top 10"]);
        assert_eq!(listed(source, Some(2)).await, ["a/empty 0", "a/x/ 7", "a/y/ 3", "top 10"]);
    }
}

#[tokio::test]
async fn a_folder_without_its_marker_is_left_out() {
    let selection = Selection::new("a", Some(2)).unwrap().marked_by(Some("1")).unwrap();
    let files = Files::new(&FILES);
    let ids = files.source().chunks(&selection).map_ok(|chunk| chunk.id);
    assert_eq!(ids.try_collect::<Vec<_>>().await.unwrap(), ["a/empty", "a/x/"]);
}

#[tokio::test]
async fn files_read_whole_and_in_part() {
    let (_files, sources) = every_kind().await;
    for source in &sources {
        for (key, expected) in FILES {
            assert_eq!(content(source, key, None).await.unwrap(), expected);
        }
        assert_eq!(content(source, "top", Some(2..5)).await.unwrap(), b"234");
        for (id, there) in [("a/x/", true), ("a/x", false), ("top/", false), ("top/1", false)] {
            assert_eq!(source.has(id).await.unwrap(), there, "{id} in {source}");
        }
    }
}

#[test]
fn a_selection_never_splits_a_folder_chunk() {
    assert!(Selection::new("a/x/", Some(1)).is_err() && Selection::new("", Some(0)).is_err());
    let selection = Selection::new("a/x", Some(2)).unwrap();
    assert_eq!(
        ["a/x/", "a/x/1", "a/xy", "a/"].map(|id| selection.covers(id)),
        [true, true, false, false]
    );
}

#[test]
fn odd_names_are_no_keys() {
    for id in ["", "/", "..", "../x", "a/../../x", "/x", "a//b", "./a", "a/.", "a//", "a\0b"] {
        assert!(matches!(Key::of_chunk(id), Err(Error::Outside(_))), "{id:?}");
    }
    assert_eq!(enclosing_folders("a/b/c").collect::<Vec<_>>(), ["a/b/", "a/"]);
    assert_eq!(enclosing_folders("a/b/").collect::<Vec<_>>(), ["a/"]);
}

#[cfg(unix)]
#[tokio::test]
async fn links_count_only_inside_the_source() {
    let outside = Files::new(&[("private", b"no")]);
    let files = Files::new(&[("real", b"yes")]);
    let link =
        |target: &Path, name| std::os::unix::fs::symlink(target, files.dir.path().join(name));
    link(Path::new("real"), "alias").unwrap();
    link(&outside.dir.path().join("private"), "file").unwrap();
    link(outside.dir.path(), "folder").unwrap();
    let source = files.source();

    assert_eq!(listed(&source, None).await, ["alias 3", "real 3"]);
    for key in ["file", "folder/private"] {
        assert!(matches!(content(&source, key, None).await, Err(Error::Outside(_))));
    }
    assert!(matches!(source.files_of("folder/").await, Err(Error::Outside(_))));
}

#[tokio::test]
async fn a_directory_that_is_gone_is_an_error_and_not_an_empty_listing() {
    let source = Files::new(&FILES).source();
    assert!(matches!(
        source.chunks(&Selection::default()).next().await,
        Some(Err(Error::Io { .. }))
    ));
}

#[cfg(unix)]
#[tokio::test]
async fn a_directory_that_is_gone_or_unmounted_is_not_a_missing_file() {
    let files = Files::new(&[("mount/a", b"1")]);
    let root = files.dir.path().join("mount");
    let source = Source::directory(&root).unwrap();
    let cause = async || content(&source, "b", None).await.unwrap_err().cause();
    std::fs::remove_file(root.join("a")).unwrap();
    assert_eq!(cause().await, FailureCause::Missing);
    std::fs::rename(&root, files.dir.path().join("elsewhere")).unwrap();
    assert_eq!(cause().await, FailureCause::Source);
    std::fs::create_dir(&root).unwrap();
    assert_eq!(cause().await, FailureCause::Source);
    files.write("mount/a", b"1");
    assert_eq!(cause().await, FailureCause::Missing);
}

#[tokio::test]
async fn a_file_that_is_overwritten_while_it_is_read_is_cut_short() {
    let files = Files::new(&[("a", b"old")]);
    let file = std::fs::File::options().write(true).open(files.dir.path().join("a")).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    let mut download =
        files.source().get(&Key::parse("a").unwrap(), &Get::default()).await.unwrap();
    files.write("a", b"new");
    assert!(matches!(download.body.try_next().await, Err(Error::Changed(_))));
}

#[tokio::test]
async fn a_files_size_version_and_tail_come_from_one_open_file() {
    let (files, key) = (Files::new(&[("a", b"short")]), Key::parse("a").unwrap());
    let (source, tail) =
        (files.source(), Get { range: Some(ByteRange::Tail(2)), ..Get::default() });
    let old = source.get(&key, &tail).await.unwrap();
    files.write("next", b"much longer");
    std::fs::rename(files.dir.path().join("next"), files.dir.path().join("a")).unwrap();
    assert_eq!(old.body.map_ok(Vec::from).try_concat().await.unwrap(), b"rt");
    let pinned = Get { version: old.object.version.clone(), ..tail };
    assert!(matches!(source.get(&key, &pinned).await, Err(Error::Changed(_))));
}

#[tokio::test]
async fn every_write_to_a_file_gives_it_another_version() {
    let (files, mut versions) = (Files::new(&[]), std::collections::BTreeSet::new());
    for number in 0..10 {
        files.write("a", &[number]);
        let object = files.source().stat(&Key::parse("a").unwrap()).await.unwrap();
        assert!(versions.insert(object.version.clone().unwrap()));
    }
}

#[tokio::test]
async fn chunks_from_a_bucket_have_versions_to_which_their_digests_are_pinned() {
    let bucket = Bucket::with(&[("file", b"1"), ("folder/1", b"1"), ("folder/2", b"1")]);
    let (source, selection) = (bucket.source(), Selection::new("", Some(1)).unwrap());
    let chunks: Vec<_> = source.chunks(&selection).try_collect().await.unwrap();
    assert_eq!(
        Version::new(&chunks[1].version),
        folder_version(&source.files_of("folder/").await.unwrap())
    );
    for (chunk, key) in chunks.iter().zip(["file", "folder/2"]) {
        source.digest(chunk).await.unwrap();
        bucket.write(key, "1");
        assert!(matches!(source.digest(chunk).await, Err(Error::Changed(id)) if id == chunk.id));
    }

    let files = Files::new(&FILES);
    let versions = files.source().chunks(&selection).map_ok(|chunk| chunk.version);
    assert_eq!(versions.try_collect::<Vec<_>>().await.unwrap(), ["", ""]);
}

#[tokio::test]
async fn a_file_that_changes_between_its_listing_and_its_digest_stops_no_other() {
    let files = Files::new(&[("gone", b"1"), ("grown", b"1"), ("same", b"1")]);
    let source = files.source();
    let mut chunks: Vec<_> = source.chunks(&Selection::default()).try_collect().await.unwrap();
    chunks.sort_by_key(|chunk| chunk.id.clone());
    std::fs::remove_file(files.dir.path().join("gone")).unwrap();
    files.write("grown", b"12");
    let outcomes: Vec<_> = source.with_digests(stream::iter(chunks).map(Ok)).collect().await;
    assert!(matches!(outcomes[..], [Err(Error::Changed(_)), Err(Error::Changed(_)), Ok(_)]));
}

/// Opening makes no request, so nothing here reaches any address.
#[test]
fn instance_credentials_are_opt_in() {
    let open = |url: &str, variables: &[(&str, &str)], instance| {
        let all = [("AZURE_STORAGE_ACCOUNT_NAME", "account")].iter().chain(variables);
        let variables = all.map(|&(name, value)| (name.into(), value.into())).collect();
        Source::open(url, &Credentials { variables, instance })
    };
    let enough: [(&str, &[(&str, &str)]); 5] = [
        ("s3://b/p", &[("AWS_ACCESS_KEY_ID", "dummy"), ("AWS_SECRET_ACCESS_KEY", "dummy")]),
        ("s3://b", &[("AWS_SKIP_SIGNATURE", "true")]),
        ("gs://b/p", &[("GOOGLE_BEARER_TOKEN", "dummy")]),
        ("az://b/p", &[("AZURE_STORAGE_ACCOUNT_KEY", "ZHVtbXk=")]),
        ("az://b", &[("AZURE_STORAGE_SAS_KEY", "sig=dummy")]),
    ];
    let not_enough =
        [("AWS_SKIP_SIGNATURE", "false"), ("AWS_ROLE_ARN", "role"), ("AZURE_CLIENT_ID", "client")];
    for (url, variables) in enough {
        open(url, variables, false).unwrap();
        assert!(matches!(open(url, &not_enough, false), Err(Error::NoCredentials { .. })), "{url}");
    }
    open("s3://b", &[], true).unwrap();
}

#[test]
fn a_secret_in_a_url_is_refused_and_not_repeated() {
    let error = Source::open("az://b/p?sig=hidden", &Credentials::default()).unwrap_err();
    assert_eq!(
        error.to_string(),
        "az://b/p is not a source: its URL takes no password, query or fragment"
    );
}
