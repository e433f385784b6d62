//! Tells a copy that has gone bad from a disk that merely can't be read now.

use std::io::{self, ErrorKind};

use super::system;

pub fn damaged(how: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, how)
}

/// Whether an error is the copy's fault. Running out of file handles, say, is not, and must not
/// cost a worker everything it holds.
pub fn is_damage(error: &io::Error) -> bool {
    use ErrorKind::{InvalidData, IsADirectory, NotADirectory, NotFound, UnexpectedEof};
    matches!(error.kind(), NotFound | NotADirectory | IsADirectory | InvalidData | UnexpectedEof)
        || system::is_corruption(error)
}
