//! Cuts an access log into epochs.

use std::time::Duration;

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};

use super::{Epoch, MAX_EPOCHS, Workload};
use crate::{
    input::{Access, Trace},
    sim::Error,
};

/// How to cut a trace.
#[derive(Clone, Copy)]
pub enum Cut {
    /// Into this many epochs of equally many accesses.
    Parts(usize),
    ByTime(Duration),
}

/// All chunks are in the catalog from the start. Those without a size get `chunk_size`.
pub fn replay(trace: &Trace, cut: Cut, chunk_size: u64, seed: u64) -> Result<Workload, Error> {
    let mut accesses = expand(&trace.accesses, seed).into_iter();
    let lengths = match cut {
        Cut::Parts(parts) => {
            let (total, parts) = (accesses.len(), parts.min(accesses.len()));
            (0..parts).map(|part| total / parts + usize::from(part < total % parts)).collect()
        }
        Cut::ByTime(length) => lengths_by_time(&trace.accesses, length)?,
    };
    let epochs = lengths.into_iter().map(move |length| Epoch {
        changes: Vec::new(),
        accesses: accesses.by_ref().take(length).collect(),
    });
    let catalog = trace.sizes.iter().map(|&size| if size == 0 { chunk_size } else { size });
    Ok(Workload { catalog: catalog.collect(), epochs: Box::new(epochs) })
}

/// One element per access. Rows that count several are mixed with the other rows of their time,
/// or a table of hits would play as one burst after another.
fn expand(rows: &[Access], seed: u64) -> Vec<u32> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut accesses = Vec::with_capacity(rows.len());
    for moment in rows.chunk_by(|a, b| a.time == b.time) {
        let start = accesses.len();
        for row in moment {
            accesses.extend(std::iter::repeat_n(row.chunk, row.count as usize));
        }
        if moment.iter().any(|row| row.count > 1) {
            accesses[start..].shuffle(&mut rng);
        }
    }
    accesses
}

fn lengths_by_time(rows: &[Access], length: Duration) -> Result<Vec<usize>, Error> {
    let start = rows.first().map_or(0.0, |row| row.time);
    let epoch_of = |row: &Access| ((row.time - start) / length.as_secs_f64()) as usize;
    let epochs = rows.last().map_or(0, epoch_of).saturating_add(1);
    if epochs > MAX_EPOCHS {
        return Err(Error::TooManyEpochs(epochs));
    }
    let mut lengths = vec![0; epochs];
    rows.iter().for_each(|row| lengths[epoch_of(row)] += row.count as usize);
    Ok(lengths)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn epochs(rows: &[(f64, u32, u32)], cut: Cut) -> Result<Vec<Vec<u32>>, Error> {
        let accesses = rows.iter().map(|&(time, chunk, count)| Access { time, chunk, count });
        let trace = Trace { accesses: accesses.collect(), sizes: vec![0; 3] };
        Ok(replay(&trace, cut, 1, 1)?.epochs.map(|epoch| epoch.accesses).collect())
    }

    #[test]
    fn a_trace_is_cut_into_equal_parts_or_by_time() {
        let rows = [(5.0, 0, 1), (6.0, 1, 2), (64.0, 2, 1), (200.0, 0, 1)];
        assert_eq!(epochs(&rows, Cut::Parts(2)).unwrap(), [vec![0, 1, 1], vec![2, 0]]);
        assert_eq!(epochs(&rows, Cut::Parts(20)).unwrap().len(), 5);
        let minute = Cut::ByTime(Duration::from_secs(60));
        assert_eq!(epochs(&rows, minute).unwrap(), [vec![0, 1, 1, 2], vec![], vec![], vec![0]]);
        let endless = epochs(&[(0.0, 0, 1), (1e300, 0, 1)], minute);
        assert!(matches!(endless, Err(Error::TooManyEpochs(_))));
    }

    #[test]
    fn a_table_of_hits_plays_as_steady_traffic() {
        for half in epochs(&[(0.0, 0, 1000), (0.0, 1, 1000)], Cut::Parts(2)).unwrap() {
            assert!((450..550).contains(&half.iter().sum::<u32>()));
        }
    }
}
