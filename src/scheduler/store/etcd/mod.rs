//! The store in etcd, and the election of the one scheduler that may write to it.
//!
//! | Key, under the prefix | Value |
//! |---|---|
//! | `leader` | The leader's address. It lives as long as the leader's lease. |
//! | `serial` | The number of the leader's latest write. |
//! | `head` | The format, and which parts make up the log and the checkpoint. |
//! | `log/GENERATION/N`, `checkpoint/GENERATION/N` | Frames, cut into parts that etcd accepts. |

mod election;
mod layout;
mod link;
mod replicated;
mod tail;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;

pub(super) use self::replicated::Replicated;
pub use self::{
    election::{Election, Leader, Lease, Standing},
    link::{Link, Options},
    tail::{Step, Tail},
};
