//! The answer to `BatchLocate`, put together from endpoints that the fleet has encoded once.
//!
//! Cloning and encoding three strings for each replica and fallback would take longer than the
//! lookups do.

use prost::{Message, encode_length_delimiter};

use crate::{
    proto::Location,
    routing::{Answer, Fleet},
};

/// The keys of the fields of [`Location`] that list endpoints: a field's number, then the wire type
/// for bytes with a length.
const REPLICAS: u8 = 2 << 3 | 2;
const FALLBACKS: u8 = 3 << 3 | 2;

/// On the wire, this is a `BatchLocateResponse`.
#[derive(Clone, PartialEq, Message)]
pub struct EncodedBatch {
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub locations: Vec<Vec<u8>>,
    #[prost(uint64, tag = "2")]
    pub epoch: u64,
}

/// Encodes `rest`, which has no replicas or fallbacks, with those of `answer`.
pub fn encode_location(rest: &Location, answer: &Answer, fleet: &Fleet) -> Vec<u8> {
    let lists = [(REPLICAS, &answer.replicas), (FALLBACKS, &answer.fallbacks)];
    let endpoints = lists.iter().flat_map(|&(key, workers)| {
        workers.iter().filter_map(move |&worker| Some((key, fleet.encoded_endpoint(worker)?)))
    });
    // A key takes one byte, and a length at most two.
    let length: usize = endpoints.clone().map(|(_, endpoint)| 3 + endpoint.len()).sum();
    let mut bytes = Vec::with_capacity(length + rest.encoded_len());
    // Encoding fails only for want of room, and a vector grows.
    for (key, endpoint) in endpoints {
        bytes.push(key);
        let _ = encode_length_delimiter(endpoint.len(), &mut bytes);
        bytes.extend_from_slice(endpoint);
    }
    let _ = rest.encode(&mut bytes);
    bytes
}
