//! The wire contract, package `chunkherd.v1`, generated from `proto/`.
//!
//! The contract only grows. Build a message with `..Default::default()`, so that a new field leaves
//! your code as it is. Enums are `#[non_exhaustive]`, and every method of a service has a default.

#![allow(missing_docs, reason = "generated code has only the comments of the .proto files")]

tonic::include_proto!("chunkherd.v1");

/// The encoded `FileDescriptorSet` of the contract, with its comments.
pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("descriptors");
