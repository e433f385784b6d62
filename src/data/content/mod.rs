//! Which content a key stands for. A read knows that first, and only then looks for bytes.
//!
//! A key and its [`Freshness`] give an object: from the [`MetadataCache`] if the source has confirmed
//! it recently enough, and otherwise through the [`Resolver`]. The worker and the gateway both do so.

mod freshness;
mod metadata_cache;
mod resolver;

pub use self::{
    freshness::Freshness,
    metadata_cache::{Known, MetadataCache},
    resolver::{Observer, Resolver},
};
