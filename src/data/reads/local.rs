//! A worker in the gateway's own process, whose reads need no connection.

use futures::future::BoxFuture;

use super::{Answer, Declined, Read};
use crate::api::ReadTotals;

pub trait LocalWorker: Send + Sync {
    /// What routes have as its [`Endpoint::identity`](crate::api::Endpoint::identity).
    fn identity(&self) -> &str;

    fn answer<'a>(&'a self, read: &'a Read) -> BoxFuture<'a, Result<Answer, Declined>>;

    /// Since its start, wherever the reads came from.
    fn totals(&self) -> ReadTotals;
}
