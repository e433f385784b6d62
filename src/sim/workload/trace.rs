//! Cuts an access log into epochs.

use std::time::Duration;

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};

use super::{Epoch, MAX_EPOCHS, Workload};
use crate::{
    sim::{Error, strategy::Queries},
    text::input::{Access, Trace},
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
    let catalog: Vec<_> =
        trace.sizes.iter().map(|&size| if size == 0 { chunk_size } else { size }).collect();
    let has_costs = trace.sizes.iter().any(|&size| size > 0);
    let mut accesses = expand(&trace.accesses, seed);
    for (chunk, size) in accesses.iter_mut().filter(|(_, size)| *size == 0.0) {
        *size = if has_costs { catalog[*chunk as usize] as f32 } else { 1.0 };
    }
    let lengths: Vec<_> = match cut {
        Cut::Parts(parts) => {
            let (total, parts) = (accesses.len(), parts.min(accesses.len()));
            (0..parts).map(|part| total / parts + usize::from(part < total % parts)).collect()
        }
        Cut::ByTime(length) => lengths_by_time(&trace.accesses, length)?,
    };
    let busy_epochs = lengths.iter().filter(|&&length| length > 0).count() as f64;
    let queries = accesses.len() as f64 / busy_epochs;
    let cost = accesses.iter().map(|&(_, cost)| f64::from(cost)).sum::<f64>() / busy_epochs;
    let mut accesses = accesses.into_iter();
    let epochs = lengths.into_iter().map(move |length| {
        let (chunks, costs) = accesses.by_ref().take(length).unzip();
        let queries = Queries { chunks, costs: if has_costs { costs } else { Vec::new() } };
        Epoch { changes: Vec::new(), queries }
    });
    Ok(Workload { reading: None, catalog, epochs: Box::new(epochs), queries, cost })
}

/// The chunk and the size of each access. Rows that count several are mixed with the other rows of their time,
/// or a table of hits would play as one burst after another.
fn expand(rows: &[Access], seed: u64) -> Vec<(u32, f32)> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut accesses = Vec::with_capacity(rows.len());
    for moment in rows.chunk_by(|a, b| a.time == b.time) {
        let start = accesses.len();
        for row in moment {
            accesses.extend(std::iter::repeat_n((row.chunk, row.size), row.count as usize));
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
        let accesses =
            rows.iter().map(|&(time, chunk, count)| Access { time, chunk, count, size: 0.0 });
        let trace = Trace { accesses: accesses.collect(), sizes: vec![0; 3], ..Trace::default() };
        Ok(replay(&trace, cut, 1, 1)?.epochs.map(|epoch| epoch.queries.chunks).collect())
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
    fn a_query_costs_its_own_size_or_else_its_chunks() {
        let rows = [(0, 3.0), (0, 0.0), (1, 0.0)];
        let accesses = rows.map(|(chunk, size)| Access { time: 0.0, chunk, count: 1, size }).into();
        let workload =
            replay(&Trace { accesses, sizes: vec![5, 0], ..Trace::default() }, Cut::Parts(1), 7, 1);
        assert_eq!(workload.unwrap().epochs.next().unwrap().queries.costs, [3.0, 5.0, 7.0]);
    }

    #[test]
    fn a_table_of_hits_plays_as_steady_traffic() {
        for half in epochs(&[(0.0, 0, 1000), (0.0, 1, 1000)], Cut::Parts(2)).unwrap() {
            assert!((450..550).contains(&half.iter().sum::<u32>()));
        }
    }
}
