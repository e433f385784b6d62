//! A Bloom filter of the IDs of one worker's spare copies.
//!
//! It is written here because its bits are part of the wire contract.

use std::sync::Arc;

use crate::api::{SpareSnapshot, id::BadField};

/// It fits in one message of 1 MiB, beside a full page of anything else that routers are sent.
const MAX_BYTES: usize = 720 * 1024;
const BYTES_PER_ID: usize = 2;
/// The number that gives the fewest false matches at that size.
const BITS_SET_PER_ID: u64 = 11;
/// A filter of only a few bytes would match far too much.
const MIN_BYTES: usize = 64;

/// A clone is cheap, and so is comparing one with its original.
#[derive(Clone, Debug, Default, Eq)]
pub struct SpareFilter(Arc<[u8]>);

impl SpareFilter {
    /// Takes the hashes of IDs. If they are too many it leaves out the last, rather than get vague
    /// about all.
    pub fn of(hashes: impl ExactSizeIterator<Item = u64>) -> Self {
        let ids = hashes.len().min(MAX_BYTES / BYTES_PER_ID);
        let bytes = if ids == 0 { 0 } else { (ids * BYTES_PER_ID).max(MIN_BYTES) };
        let mut bits = vec![0; bytes];
        for (byte, mask) in hashes.take(ids).flat_map(|hash| positions(hash, bytes)) {
            bits[byte] |= mask;
        }
        Self(bits.into())
    }

    /// Whether an ID with this hash was probably among the spares.
    #[inline]
    pub fn lists(&self, hash: u64) -> bool {
        !self.is_empty()
            && positions(hash, self.0.len()).all(|(byte, mask)| self.0[byte] & mask != 0)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn to_message(&self) -> SpareSnapshot {
        SpareSnapshot { bits: self.0.to_vec() }
    }
}

impl PartialEq for SpareFilter {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }
}

impl TryFrom<&SpareSnapshot> for SpareFilter {
    type Error = BadField;

    fn try_from(message: &SpareSnapshot) -> Result<Self, BadField> {
        if message.bits.len() > MAX_BYTES {
            return Err(BadField::new("spare_snapshot.bits", format!("is over {MAX_BYTES} bytes")));
        }
        Ok(Self(message.bits.as_slice().into()))
    }
}

/// The byte and the mask of each bit that stands for `hash`.
#[inline]
fn positions(hash: u64, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    let step = hash.rotate_left(32) | 1;
    (0..BITS_SET_PER_ID).map(move |number| {
        let point = hash.wrapping_add(step.wrapping_mul(number));
        let bit = ((u128::from(point) * (bytes as u128 * 8)) >> 64) as usize;
        (bit / 8, 1 << (bit % 8))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rendezvous::hash_id;

    fn hashes(numbers: std::ops::Range<u32>) -> impl ExactSizeIterator<Item = u64> {
        numbers.map(|number| hash_id(&number.to_le_bytes()))
    }

    #[test]
    fn it_lists_every_spare_and_hardly_anything_else() {
        for spares in [0, 1, 10_000] {
            let filter = SpareFilter::of(hashes(0..spares));
            assert!(hashes(0..spares).all(|hash| filter.lists(hash)));
            let strangers = hashes(spares..spares + 100_000).filter(|&hash| filter.lists(hash));
            assert!(strangers.count() < 100);
        }
    }

    #[test]
    fn its_size_is_bounded() {
        let mut message = SpareFilter::of(hashes(0..400_000)).to_message();
        assert!(SpareFilter::try_from(&message).unwrap().lists(hashes(0..1).sum()));
        message.bits.push(0);
        assert!(SpareFilter::try_from(&message).is_err());
    }

    #[test]
    fn its_bits_are_those_of_the_wire_contract() {
        // 512 bits, so the top nine bits of each point name one: 1, 1 + 16, 1 + 32 and so on.
        let bits = SpareFilter::of([(1 << 55) | (16 << 23)].into_iter()).to_message().bits;
        assert_eq!(bits[..22], [2, 0].repeat(11));
        assert_eq!(bits[22..], [0; 42]);
    }
}
