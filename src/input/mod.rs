//! Reads manifests and traces as people save them.
//!
//! Bytes become [`lines`], lines become [`rows`] (of a [`table`] or of [`json`] objects), and rows
//! become a [`Manifest`] or a [`Trace`]. Every stage streams, and none trusts a file's name. What
//! can be read in two ways is an [`Error`] that names the line and the option that settles it.

mod cells;
mod columns;
mod date;
mod error;
mod json;
mod lines;
mod manifest;
mod number;
mod options;
mod row;
mod rows;
mod size;
mod table;
#[cfg(test)]
mod tests;
mod time;
mod trace;

pub use error::Error;
pub use manifest::{Entry, Manifest, Sizes};
pub use options::{Options, TimeOptions};
pub use trace::{Access, Needs, Trace};
