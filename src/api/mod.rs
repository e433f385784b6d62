//! The current wire contract, package `chunkherd.v1`, generated from `proto/`.
//!
//! The contract only grows, and nothing that it gains breaks your code: messages, enums and oneofs
//! are `#[non_exhaustive]`, and every method of a service has a default. Build a message from its
//! default, and end a pattern with `..`:
//!
//! ```
//! use chunkherd::api::Chunk;
//!
//! let mut chunk = Chunk::default();
//! chunk.id = "logs/part-0001.parquet".into();
//! chunk.size_bytes = Some(1024);
//! let Chunk { id, .. } = chunk;
//! ```
//!
//! Outside this crate a struct literal doesn't compile, even one that ends in a default:
//!
//! ```compile_fail,E0639
//! let chunk = chunkherd::api::Chunk { size_bytes: Some(1024), ..Default::default() };
//! ```

#![allow(missing_docs, reason = "generated code has only the comments of the .proto files")]

#[cfg_attr(not(feature = "cli"), allow(unused, reason = "the bundled programs use more of it"))]
pub(crate) mod content;
pub(crate) mod dataset;
pub(crate) mod id;
#[cfg_attr(not(feature = "cli"), allow(unused, reason = "the bundled programs use more of it"))]
pub(crate) mod stripe;

tonic::include_proto!("chunkherd.v1");

/// The encoded `FileDescriptorSet` of the contract, with its comments.
pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("descriptors");

#[cfg(feature = "cli")]
impl GetStatusResponse {
    /// What [`ready`](Self::ready) is set to.
    pub(crate) fn is_ready(&self) -> bool {
        self.settled && self.under_replicated_chunks == 0 && self.unavailable_chunks == 0
    }
}
