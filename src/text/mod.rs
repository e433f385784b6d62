//! Text that people read, and files that they save.

pub mod human;
pub mod input;
