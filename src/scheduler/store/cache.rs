//! A file of entries that the scheduler can do without. Each is a length (4 bytes, little-endian) and
//! a frame. Nothing waits for the disk, since a power loss only damages what may be lost.

use std::{
    fs::{self, File},
    io::{self, Read, Write},
    iter,
    path::Path,
};

use super::frame::{self, Codec};

/// Replaces the file. After an error, the old one is still there.
pub fn write(path: &Path, entries: impl Iterator<Item = io::Result<Vec<u8>>>) -> io::Result<()> {
    let draft = path.with_extension("new");
    let written = File::create(&draft).and_then(|mut file| {
        for entry in entries {
            let frame = frame::pack(Codec::Lz4, &entry?);
            file.write_all(&(frame.len() as u32).to_le_bytes())?;
            file.write_all(&frame)?;
        }
        fs::rename(&draft, path)
    });
    written.inspect_err(|_| drop(fs::remove_file(&draft)))
}

/// The entries up to the first that can't be read.
pub fn read(path: &Path) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
    let mut file = File::open(path).ok();
    let entries = iter::from_fn(move || {
        let (file, mut length, mut frame) = (file.as_mut()?, [0; 4], Vec::new());
        file.read_exact(&mut length).ok()?;
        file.take(u32::from_le_bytes(length).into()).read_to_end(&mut frame).ok()?;
        frame::unpack(&frame).ok()
    });
    entries.fuse()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_costs_the_entries_from_there_on_and_a_failed_write_costs_none() {
        let dir = tempfile::tempdir().unwrap();
        let (path, entries) = (dir.path().join("cache"), [b"first".to_vec(), b"second".to_vec()]);
        assert_eq!(read(&path).count(), 0);
        write(&path, entries.iter().cloned().map(Ok)).unwrap();
        write(&path, [Ok(Vec::new()), Err(io::Error::other("stop"))].into_iter()).unwrap_err();
        assert!(read(&path).eq(entries.clone()) && dir.path().read_dir().unwrap().count() == 1);

        let whole = fs::read(&path).unwrap();
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 0x80;
            for damaged in [&flipped, &whole[..at]] {
                fs::write(&path, damaged).unwrap();
                assert!(entries.starts_with(&read(&path).collect::<Vec<_>>()));
            }
        }
    }
}
