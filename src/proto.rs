//! The wire contract, package `chunkherd.v1`, generated from `proto/`.
//!
//! Messages gain fields over time: build them with `..Default::default()`.

#![allow(missing_docs, reason = "generated code has only the comments of the .proto files")]

tonic::include_proto!("chunkherd.v1");

/// The encoded `FileDescriptorSet` of the contract, with its comments.
pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("descriptors");
