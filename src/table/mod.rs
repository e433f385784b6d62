//! The chunks and their copies, in pages that snapshots share.
