//! What only some operating systems can do or tell.

pub use self::{caches::*, positioned::*, statistics::*};

/// What a file system has left.
#[derive(Clone, Copy)]
pub struct Free {
    pub bytes: u64,
    /// `u64::MAX` where there is no limit.
    pub inodes: u64,
}

#[cfg(unix)]
mod positioned {
    use std::{fs::File, io, os::unix::fs::FileExt};

    pub fn read_at(file: &File, buffer: &mut [u8], at: u64) -> io::Result<()> {
        file.read_exact_at(buffer, at)
    }

    pub fn write_at(file: &File, bytes: &[u8], at: u64) -> io::Result<()> {
        file.write_all_at(bytes, at)
    }
}

#[cfg(windows)]
mod positioned {
    use std::{
        fs::File,
        io::{self, ErrorKind},
        os::windows::fs::FileExt,
    };

    pub fn read_at(file: &File, buffer: &mut [u8], at: u64) -> io::Result<()> {
        let is_whole = file.seek_read(buffer, at)? == buffer.len();
        is_whole.then_some(()).ok_or(ErrorKind::UnexpectedEof.into())
    }

    pub fn write_at(file: &File, bytes: &[u8], at: u64) -> io::Result<()> {
        let is_whole = file.seek_write(bytes, at)? == bytes.len();
        is_whole.then_some(()).ok_or(ErrorKind::WriteZero.into())
    }
}

#[cfg(unix)]
mod statistics {
    use std::{io, path::Path};

    pub fn free(path: &Path) -> io::Result<super::Free> {
        let said = rustix::fs::statvfs(path)?;
        let inodes = if said.f_files == 0 { u64::MAX } else { said.f_favail };
        Ok(super::Free { bytes: said.f_bavail.saturating_mul(said.f_frsize), inodes })
    }
}

#[cfg(not(unix))]
mod statistics {
    use std::{io, path::Path};

    pub fn free(path: &Path) -> io::Result<super::Free> {
        Ok(super::Free { bytes: fs4::available_space(path)?, inodes: u64::MAX })
    }
}

/// Linux can open and read a file from its caches alone, which is safe on the network's threads.
#[cfg(target_os = "linux")]
mod caches {
    use std::{
        fs::File,
        io::{self, ErrorKind, IoSliceMut},
        path::Path,
    };

    use rustix::{
        fs::{CWD, Mode, OFlags, ResolveFlags, openat2},
        io::{Errno, ReadWriteFlags, preadv2},
    };

    pub fn open_if_cached(path: &Path) -> Option<File> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        openat2(CWD, path, flags, Mode::empty(), ResolveFlags::CACHED).ok().map(File::from)
    }

    pub fn read_if_cached(file: &File, buffer: &mut [u8], at: u64) -> io::Result<()> {
        let read = preadv2(file, &mut [IoSliceMut::new(buffer)], at, ReadWriteFlags::NOWAIT)?;
        if read == buffer.len() { Ok(()) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    /// ext4 and XFS report a bad checksum as `EBADMSG`, and a bad structure as `EUCLEAN`.
    pub fn is_corruption(error: &io::Error) -> bool {
        matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN))
    }
}

#[cfg(not(target_os = "linux"))]
mod caches {
    use std::{
        fs::File,
        io::{self, ErrorKind},
        path::Path,
    };

    pub fn open_if_cached(_: &Path) -> Option<File> {
        None
    }

    pub fn read_if_cached(_: &File, _: &mut [u8], _: u64) -> io::Result<()> {
        Err(ErrorKind::WouldBlock.into())
    }

    pub fn is_corruption(error: &io::Error) -> bool {
        const EIO: i32 = 5;
        cfg!(unix) && error.raw_os_error() == Some(EIO)
    }
}
