//! The wire contract as it was first released, generated from `proto/released.binpb`.
//!
//! These types never gain a field, so a struct literal that names them all keeps compiling. The
//! clients and servers work with every later release, and skip the fields that it has added.
//! [`api`] has those.

#![allow(missing_docs, reason = "generated code has only the comments of the .proto files")]

use crate::api;

include!(concat!(env!("OUT_DIR"), "/released/chunkherd.v1.rs"));

/// The encoded `FileDescriptorSet` of the contract as it was first released, with its comments.
pub const FILE_DESCRIPTOR_SET: &[u8] = include_bytes!("../proto/released.binpb");

/// Fields that came after the first release are left unset.
impl From<Chunk> for api::Chunk {
    fn from(Chunk { id, size_bytes, sha256 }: Chunk) -> Self {
        Self { id, size_bytes, sha256, ..Default::default() }
    }
}

/// Fields that came after the first release are dropped.
impl From<api::Chunk> for Chunk {
    fn from(api::Chunk { id, size_bytes, sha256, .. }: api::Chunk) -> Self {
        Self { id, size_bytes, sha256 }
    }
}

/// Fields that came after the first release are dropped.
impl From<api::Endpoint> for Endpoint {
    fn from(api::Endpoint { worker_id, address, zone, .. }: api::Endpoint) -> Self {
        Self { worker_id, address, zone }
    }
}
