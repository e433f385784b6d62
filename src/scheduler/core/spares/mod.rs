//! Spare copies: what workers cache in the room that the plan leaves, and evict without notice.
//!
//! They are not among the holdings, and take no room in any account. The scheduler knows of them
//! only through the filters that workers send, and through its own drops.

mod filters;
mod released;
mod survival;

pub use self::{filters::Filters, released::Released};
