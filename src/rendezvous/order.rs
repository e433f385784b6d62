//! The public functions: a key's order of the workers, whole or cut in two.

use std::{cmp::Reverse, collections::HashSet, f64::consts::E};

use super::{Score, Worker, hash_id, score::cost};

/// Why workers can't be ranked.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The list is empty.
    #[error("there are no workers")]
    NoWorkers,
    /// Two workers have the same ID.
    #[error("worker \"{}\" is listed twice", id.escape_ascii())]
    Duplicate {
        /// That ID.
        id: Vec<u8>,
    },
    /// A weight is zero, negative, infinite or not a number.
    #[error("worker \"{}\" has weight {weight}, which is not positive and finite", id.escape_ascii())]
    BadWeight {
        /// The worker's ID.
        id: Vec<u8>,
        /// Its weight.
        weight: f64,
    },
    /// `k` is zero, or more than there are workers.
    #[error("k is {k}, but must be from 1 to {workers}")]
    KOutOfRange {
        /// How many were asked for.
        k: usize,
        /// How many there are.
        workers: usize,
    },
}

/// A key's order of the workers, cut in two.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice<W> {
    /// The best `k`, best first.
    pub chosen: Vec<W>,
    /// The others, in the order in which to fall back on them.
    pub rest: Vec<W>,
}

/// Orders `workers` for `key`, best first. The order in which they are given makes no difference.
///
/// # Errors
///
/// If there are no workers, two have the same ID, or a weight is not positive and finite.
pub fn sort<W: Worker>(
    key: impl AsRef<[u8]>,
    workers: impl IntoIterator<Item = W>,
) -> Result<Vec<W>, Error> {
    let key = hash_id(key.as_ref());
    sort_by_score(workers, |worker| Score::new(key, hash_id(worker.id()), worker.weight()))
}

/// Like [`sort`], with `hash(key, id)` as the score. Among equal weights, the highest digest comes
/// first.
///
/// Digests are compared as bytes, so give an integer as `to_be_bytes()`. For weights to hold, the
/// first four bytes must be uniform.
///
/// ```
/// use chunkherd::rendezvous;
/// use sha2::{Digest, Sha256};
///
/// let sha256 = |key: &[u8], id: &[u8]| Sha256::new().chain_update(key).chain_update(id).finalize();
/// let order = rendezvous::sort_with("0123456789abcdef", (0..12).map(u16::to_be_bytes), sha256)?;
/// let order: Vec<_> = order.into_iter().map(u16::from_be_bytes).collect();
/// assert_eq!(order, [9, 11, 6, 2, 3, 4, 8, 10, 1, 0, 5, 7]);
/// # Ok::<(), rendezvous::Error>(())
/// ```
///
/// # Errors
///
/// As for [`sort`].
pub fn sort_with<W: Worker, D: AsRef<[u8]>>(
    key: impl AsRef<[u8]>,
    workers: impl IntoIterator<Item = W>,
    mut hash: impl FnMut(&[u8], &[u8]) -> D,
) -> Result<Vec<W>, Error> {
    sort_by_score(workers, |worker| {
        let digest = hash(key.as_ref(), worker.id()).as_ref().to_vec();
        let start = std::array::from_fn(|at| digest.get(at).copied().unwrap_or(0));
        // The cost never rises with the digest, so equal weights leave the digests' order as it is.
        (cost(!u32::from_be_bytes(start), worker.weight()), Reverse(digest))
    })
}

/// The best `k` workers for `key`, and the rest in order. With `None`, `k` is [`default_k`].
///
/// ```
/// use chunkherd::rendezvous::{self, Choice};
///
/// let workers: Vec<_> = (0..256).map(|number| format!("worker-{number}")).collect();
/// let Choice { chosen, rest } = rendezvous::choose("blocks/42", &workers, None)?;
/// assert_eq!((chosen.len(), rest.len()), (12, 244));
/// assert_eq!(rendezvous::choose("blocks/42", &workers, Some(2))?.chosen, chosen[..2]);
/// # Ok::<(), rendezvous::Error>(())
/// ```
///
/// # Errors
///
/// As for [`sort`], and if `k` is zero or more than there are workers.
pub fn choose<W: Worker>(
    key: impl AsRef<[u8]>,
    workers: impl IntoIterator<Item = W>,
    k: Option<usize>,
) -> Result<Choice<W>, Error> {
    cut(sort(key, workers)?, k)
}

/// Like [`choose`], with a hash as for [`sort_with`].
///
/// # Errors
///
/// As for [`choose`].
pub fn choose_with<W: Worker, D: AsRef<[u8]>>(
    key: impl AsRef<[u8]>,
    workers: impl IntoIterator<Item = W>,
    k: Option<usize>,
    hash: impl FnMut(&[u8], &[u8]) -> D,
) -> Result<Choice<W>, Error> {
    cut(sort_with(key, workers, hash)?, k)
}

/// How many of `n` workers [`choose`] takes unless told: ⌈ln(n²)⌉, and at least 1.
pub fn default_k(n: usize) -> usize {
    // Counts powers of e, because `ln` differs between platforms.
    let square = n as f64 * n as f64;
    1 + std::iter::successors(Some(E), |power| Some(power * E)).take_while(|&p| p < square).count()
}

fn sort_by_score<W: Worker, S: Ord>(
    workers: impl IntoIterator<Item = W>,
    mut score: impl FnMut(&W) -> S,
) -> Result<Vec<W>, Error> {
    let workers: Vec<_> = workers.into_iter().collect();
    check(&workers)?;
    let mut scored: Vec<_> = workers.into_iter().map(|worker| (score(&worker), worker)).collect();
    scored.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| a.1.id().cmp(b.1.id())));
    Ok(scored.into_iter().map(|(_, worker)| worker).collect())
}

fn check(workers: &[impl Worker]) -> Result<(), Error> {
    let mut seen = HashSet::with_capacity(workers.len());
    for worker in workers {
        let (id, weight) = (worker.id(), worker.weight());
        if !(weight.is_finite() && weight > 0.0) {
            return Err(Error::BadWeight { id: id.to_vec(), weight });
        }
        if !seen.insert(id) {
            return Err(Error::Duplicate { id: id.to_vec() });
        }
    }
    if workers.is_empty() { Err(Error::NoWorkers) } else { Ok(()) }
}

fn cut<W>(mut chosen: Vec<W>, k: Option<usize>) -> Result<Choice<W>, Error> {
    let workers = chosen.len();
    let k = k.unwrap_or_else(|| default_k(workers));
    if !(1..=workers).contains(&k) {
        return Err(Error::KOutOfRange { k, workers });
    }
    let rest = chosen.split_off(k);
    Ok(Choice { chosen, rest })
}
