//! The answer to `BatchLocate`, put together from endpoints that are encoded once.
//!
//! Cloning and encoding three strings for each replica and fallback would take longer than the
//! lookups do.

use prost::{Message, encode_length_delimiter, length_delimiter_len};

use super::{encoded::Encoded, tables::View};
use crate::{
    api::{BatchLocateResponse, Location},
    routing::Answer,
};

/// The keys of the repeated fields: a field's number, then the wire type for bytes with a length.
const LOCATIONS: u8 = 1 << 3 | 2;
const REPLICAS: u8 = 2 << 3 | 2;
const FALLBACKS: u8 = 3 << 3 | 2;
/// Six endpoints with short names.
const USUAL_LOCATION_BYTES: usize = 384;

/// The bytes of a [`BatchLocateResponse`].
#[derive(Debug, Default)]
pub struct EncodedBatch(Vec<u8>);

// Encoding fails only for want of room, and a vector grows.
impl EncodedBatch {
    /// With room for about this many `locations`.
    pub fn new(epoch: u64, locations: usize) -> Self {
        let mut bytes = Vec::with_capacity(locations * USUAL_LOCATION_BYTES);
        let _ = BatchLocateResponse { epoch, locations: Vec::new() }.encode(&mut bytes);
        Self(bytes)
    }

    /// Adds `rest`, which has no replicas or fallbacks, with those of `answer` if there is a `view`.
    pub fn push(&mut self, rest: &Location, answer: &Answer, view: Option<&View>) {
        let lists = [(REPLICAS, &answer.replicas), (FALLBACKS, &answer.fallbacks)];
        let endpoints = lists.iter().flat_map(|&(key, workers)| {
            workers.iter().filter_map(move |&worker| Some((key, view?.encoded_endpoint(worker)?)))
        });
        let field_length =
            |(_, bytes): (_, &[u8])| 1 + length_delimiter_len(bytes.len()) + bytes.len();
        let length = endpoints.clone().map(field_length).sum::<usize>() + rest.encoded_len();
        self.begin_field(LOCATIONS, length);
        endpoints.for_each(|(key, endpoint)| {
            self.begin_field(key, endpoint.len());
            self.0.extend_from_slice(endpoint);
        });
        let _ = rest.encode(&mut self.0);
    }

    /// Puts each location in place of the one at its position.
    pub fn amend(&mut self, changes: impl IntoIterator<Item = (usize, Location)>) {
        if let Ok(mut response) = BatchLocateResponse::decode(self.0.as_slice()) {
            changes.into_iter().for_each(|(at, location)| response.locations[at] = location);
            self.0 = response.encode_to_vec();
        }
    }

    pub fn encoded_len(&self) -> usize {
        self.0.len()
    }

    pub fn finish(self) -> Encoded {
        Encoded(self.0.into())
    }

    fn begin_field(&mut self, key: u8, length: usize) {
        self.0.push(key);
        let _ = encode_length_delimiter(length, &mut self.0);
    }
}
