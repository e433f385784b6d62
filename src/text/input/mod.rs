//! Reads manifests and traces as people save them.
//!
//! Bytes become [`lines`], lines become [`rows`] (of a [`table`], of [`json`] objects or of other
//! [`tools`]), and rows become a [`Manifest`] or a [`Trace`]. Every stage streams, and none trusts a file's name. What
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
mod reading;
mod row;
mod rows;
mod size;
mod table;
#[cfg(test)]
mod tests;
mod time;
mod tools;
mod trace;

pub use error::Error;
pub use lines::{Bytes, open};
pub use manifest::{Entry, Manifest, Sizes};
pub use options::{Format, Options, TimeOptions};
pub use reading::Reading;
pub use trace::{Access, Needs, Trace};
