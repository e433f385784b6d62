//! The source keeps the shape that ARCHITECTURE.md describes.
//!
//! Each check is a function from sources to complaints. It runs on the project, where it must find
//! nothing, and on made-up sources, where it must find what was put there.

mod benches;
mod impls;
mod modules;
mod order;
mod outline;
mod sources;

#[track_caller]
fn assert_none(complaints: &[String]) {
    assert!(complaints.is_empty(), "\n{}\n", complaints.join("\n"));
}
