use tempfile::TempDir;
use walkdir::WalkDir;
use xxhash_rust::xxh3::xxh3_64;

use super::{system::Free, *};
use crate::source::testing::Bucket;

fn open(dir: &TempDir) -> Arc<Disk> {
    open_within(dir, Space::new(|| Ok(Free { bytes: 1 << 40, inodes: 1 << 20 })))
}

fn open_within(dir: &TempDir, space: Space) -> Arc<Disk> {
    let (source, lost) = (Bucket::default().source(), mpsc::unbounded_channel().0);
    Disk::open_within(dir.path(), (&source, OtherSource::Refuse), space, lost).unwrap()
}

fn files_in(dir: &Path) -> Vec<PathBuf> {
    let found = WalkDir::new(dir.join("copies")).into_iter().map(Result::unwrap);
    found.filter(|it| it.file_type().is_file()).map(walkdir::DirEntry::into_path).collect()
}

async fn write(disk: &Arc<Disk>, id: &str, content: &[u8]) {
    let size_bytes = content.len() as u64;
    let mut draft = disk.draft(Name::whole(id), size_bytes).await.unwrap();
    draft.next_file(0..size_bytes).unwrap().write(0, content).unwrap();
    let object = Arc::new(Object { size_bytes, ..Object::default() });
    draft.record.files.push(NamedObject { name: String::new(), object });
    disk.publish(draft).await.unwrap();
}

async fn read(copy: &Copy, position: usize) -> io::Result<Vec<u8>> {
    let (file, end) = (copy.open(position).await?, copy.record().span(position).end);
    let mut content = Vec::new();
    while (content.len() as u64) < end {
        content.extend(file.read(content.len() as u64..end).await?);
    }
    Ok(content)
}

#[tokio::test]
async fn a_shortage_of_inodes_evicts() {
    let dir = TempDir::new().unwrap();
    let root = dir.path().to_owned();
    let free = move || Ok(Free { bytes: 1 << 40, inodes: 1030 - files_in(&root).len() as u64 });
    let disk = open_within(&dir, Space::new(free));
    for id in (0..20).map(|number| number.to_string()) {
        write(&disk, &id, b"x").await;
        disk.release(Name::whole(&id)).await.unwrap();
    }
    write(&disk, "planned", b"x").await;
    assert_eq!((disk.usage().planned.copies, disk.usage().spares.copies), (1, 5));
}

#[tokio::test]
async fn a_copy_takes_no_more_than_the_scheduler_is_told() {
    let (dir, id) = (TempDir::new().unwrap(), "x".repeat(500));
    let disk = open(&dir);
    for size in (0..9000).step_by(250).chain([10 << 20]) {
        write(&disk, &id, &vec![0; size as usize]).await;
        let told = size + size * u64::from(OVERHEAD_PPM) / 1_000_000 + u64::from(OVERHEAD_BYTES);
        let file_bytes = files_in(dir.path())[0].metadata().unwrap().len();
        assert!(file_bytes.next_multiple_of(4096) <= told, "{size}");
    }
}

#[tokio::test]
async fn the_file_of_a_later_copy_does_not_pass_for_an_earlier_ones() {
    let dir = TempDir::new().unwrap();
    let disk = open(&dir);
    write(&disk, "a", b"old").await;
    let old = disk.whole("a").unwrap();
    write(&disk, "a", b"new").await;
    assert!(is_damage(&read(&old, 0).await.unwrap_err()));
    disk.discard(old, "it is damaged").await;
    assert_eq!(read(&disk.whole("a").unwrap(), 0).await.unwrap(), b"new");
}

#[tokio::test]
async fn a_file_stays_open_until_its_copy_is_deleted_or_all_are_closed() {
    let dir = TempDir::new().unwrap();
    let disk = open(&dir);
    let mut files = Vec::new();
    for id in ["a", "b"] {
        write(&disk, id, b"abc").await;
        files.push(Arc::downgrade(&disk.files.open(&disk.whole(id).unwrap(), 0).await.unwrap()));
    }
    let are_open = || Vec::from_iter(files.iter().map(|file| file.upgrade().is_some()));
    disk.remove(Name::whole("a")).await.unwrap();
    assert_eq!(are_open(), [false, true]);
    disk.files.close_all();
    assert_eq!(are_open(), [false, false]);
}

#[tokio::test]
async fn a_write_by_another_program_is_still_seen_after_an_amendment() {
    let dir = TempDir::new().unwrap();
    let disk = open(&dir);
    write(&disk, "a", b"abc").await;
    let is_due = || disk.whole("a").unwrap().needs_scrub(std::time::Duration::MAX).unwrap();
    disk.release(Name::whole("a")).await.unwrap();
    assert!(!is_due());
    let later = SystemTime::now() + std::time::Duration::from_secs(5);
    File::open(&files_in(dir.path())[0]).unwrap().set_modified(later).unwrap();
    disk.adopt(disk.whole("a").unwrap(), Version::new("a longer version")).await.unwrap();
    assert!(is_due());
    disk.mark_scrubbed(disk.whole("a").unwrap()).await.unwrap();
    assert!(!is_due());
}

/// The files of a spare folder chunk in the first layout, after each step of its conversion.
#[tokio::test]
async fn a_conversion_that_is_cut_short_anywhere_loses_nothing() {
    let contents = [vec![1; 300_000], b"second".to_vec()];
    let files = contents.iter().zip(["a", "b"]).map(|(content, name)| {
        let checksums: Vec<_> = content.chunks(256 << 10).map(xxh3_64).collect();
        serde_json::json!({"name": name, "size_bytes": content.len(), "block_xxh3": checksums})
    });
    let record = serde_json::json!({"id": "f/", "sha256": "ab", "files": Vec::from_iter(files)});
    for steps_done in 0..4 {
        let dir = TempDir::new().unwrap();
        let folder = layout::folder_of(&Name::whole("f/").first_file(dir.path()));
        fs::create_dir_all(&folder).unwrap();
        let write = |name: &str, content: &[u8]| fs::write(folder.join(name), content).unwrap();
        let half_written: &[u8] = if steps_done == 1 { b"\x01\x02\x03" } else { b"" };
        write("0", &[&contents[0], half_written].concat());
        write("1", &contents[1]);
        write("spare", b"");
        write("chunk.json", record.to_string().as_bytes());
        if steps_done >= 2 {
            upgrade::convert(&folder).unwrap();
            write("chunk.json", record.to_string().as_bytes());
        }
        if steps_done == 2 {
            write("spare", b"");
        }

        let copy = open(&dir).whole("f/").unwrap();
        assert_eq!([read(&copy, 0).await.unwrap(), read(&copy, 1).await.unwrap()], contents);
        assert_eq!(
            (copy.record().kind, files_in(dir.path()).len()),
            (Kind::Spare, 2),
            "{steps_done}"
        );
    }
}

#[cfg(target_os = "linux")]
#[test]
fn what_a_file_system_calls_corruption_is_damage_and_a_shortage_is_not() {
    use rustix::io::Errno;
    let errors = [Errno::IO, Errno::BADMSG, Errno::UCLEAN, Errno::MFILE, Errno::NOMEM];
    assert_eq!(errors.map(|it| is_damage(&it.into())), [true, true, true, false, false]);
}
