//! Sums of an inventory by bucket, from which a scheduler sees what it needn't be told again. Both
//! ends work them out, so this is a part of the contract: see `InventorySums`.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::{
    api::{Chunk, InventorySums, SumProof, content::Content, id::BadField},
    rendezvous::hash_id,
};

/// Their sums take 64 KiB.
const MAX_BUCKETS: usize = 8192;
/// One changed copy has about this many listed with it, until there are no more buckets to be had.
const ENTRIES_PER_BUCKET: usize = 16;

#[derive(Clone, Debug)]
pub struct Sums {
    proof: SumProof,
    /// Never empty.
    by_bucket: Vec<u64>,
}

/// What one entry adds to the sums.
#[derive(Clone, Copy)]
pub struct Term {
    bucket: u32,
    value: u64,
}

impl Sums {
    /// `None` if an entry is malformed, which only a listing would bring to light.
    pub fn of(held: &[Chunk], spares: &[Chunk]) -> Option<Self> {
        let any = |has: fn(&Chunk) -> bool| held.iter().chain(spares).any(has);
        let proof = match (any(|it| !it.sha256.is_empty()), any(|it| !it.version.is_empty())) {
            (true, _) => SumProof::Sha256,
            (false, true) => SumProof::Version,
            (false, false) => SumProof::Unspecified,
        };
        let buckets = ((held.len() + spares.len()) / ENTRIES_PER_BUCKET).clamp(1, MAX_BUCKETS);
        let mut sums = Self { proof, by_bucket: vec![0; buckets] };
        for (chunks, is_spare) in [(held, false), (spares, true)] {
            for chunk in chunks {
                let hash = hash_id(chunk.id.as_bytes());
                sums.add(sums.term(hash, &Content::of(chunk).ok()?, is_spare));
            }
        }
        Some(sums)
    }

    pub fn from_message(message: InventorySums) -> Result<Self, BadField> {
        let proof = SumProof::try_from(message.proof)
            .map_err(|_| BadField::new("inventory_sums.proof", "is not a known kind"))?;
        if !(1..=MAX_BUCKETS).contains(&message.sums.len()) {
            let problem = format!("must have from 1 to {MAX_BUCKETS} entries");
            return Err(BadField::new("inventory_sums.sums", problem));
        }
        Ok(Self { proof, by_bucket: message.sums })
    }

    pub fn to_message(&self) -> InventorySums {
        InventorySums { sums: self.by_bucket.clone(), proof: self.proof.into() }
    }

    /// The bucket of the ID that has this hash.
    pub fn bucket(&self, hash: u64) -> u32 {
        (hash % self.by_bucket.len() as u64) as u32
    }

    #[inline]
    pub fn take_out(&mut self, hash: u64, content: &Content, is_spare: bool) {
        self.subtract(self.term(hash, content, is_spare));
    }

    /// The term has to be from these sums.
    #[inline]
    pub fn subtract(&mut self, term: Term) {
        self.add(Term { value: term.value.wrapping_neg(), ..term });
    }

    /// Whether just what was summed in the ID's bucket has been taken out of it.
    #[inline]
    pub fn is_spent(&self, hash: u64) -> bool {
        self.by_bucket[self.bucket(hash) as usize] == 0
    }

    /// The buckets that aren't [spent](Self::is_spent), in ascending order.
    pub fn buckets_left(&self) -> Vec<u32> {
        (0..).zip(&self.by_bucket).filter_map(|(at, &sum)| (sum != 0).then_some(at)).collect()
    }

    /// As much of `content` as sums of this kind can vouch for.
    pub fn proven<'a>(&self, content: Content<'a>) -> Content<'a> {
        match self.proof {
            SumProof::Unspecified => Content::sized(content.size),
            SumProof::Version => Content { digest: None, ..content },
            SumProof::Sha256 => content,
        }
    }

    #[inline]
    pub fn term(&self, hash: u64, content: &Content, is_spare: bool) -> Term {
        let proof = match (self.proof, &content.digest) {
            (SumProof::Unspecified, _) => &[][..],
            (SumProof::Sha256, Some(digest)) => digest,
            _ => content.version.unwrap_or_default().as_bytes(),
        };
        let facts = [hash, content.size, is_spare.into()].map(u64::to_le_bytes);
        let value = xxh3_64_with_seed(proof, xxh3_64(facts.as_flattened()));
        Term { bucket: self.bucket(hash), value }
    }

    #[inline]
    fn add(&mut self, Term { bucket, value }: Term) {
        let sum = &mut self.by_bucket[bucket as usize];
        *sum = sum.wrapping_add(value);
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;

    #[test]
    fn any_change_to_an_entry_shows_in_its_bucket_alone() {
        let chunk = |id: &str| Content { size: 1, digest: None, version: Some("v") }.to_chunk(id);
        let others: Vec<_> = (0..100).map(|number| chunk(&number.to_string())).collect();
        let with = |held: &[Chunk], spares| Sums::of(&[&others, held].concat(), spares).unwrap();
        let (before, spare) = ([&others[..], &[chunk("a")]].concat(), [chunk("a")]);
        for mut after in [
            with(&[], &[]),
            with(&[], &spare),
            with(&[Chunk { size_bytes: Some(2), ..chunk("a") }], &[]),
            with(&[Chunk { version: "w".into(), ..chunk("a") }], &[]),
            with(&[Chunk { sha256: "ab".repeat(32), ..chunk("a") }], &[]),
        ] {
            for chunk in &before {
                after.take_out(hash_id(chunk.id.as_bytes()), &Content::of(chunk).unwrap(), false);
            }
            assert_eq!(after.buckets_left(), [after.bucket(hash_id(b"a"))]);
        }
    }

    #[test]
    fn no_inventory_has_sums_of_over_100_kb() {
        let held = vec![Content::sized(1).to_chunk("a"); 200_000];
        let bytes = Sums::of(&held, &[]).unwrap().to_message().encoded_len();
        assert!((65_536..66_000).contains(&bytes));
    }
}
