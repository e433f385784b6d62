//! A router of the usual load balancers' kind, which goes by its own open queries and latencies.

use crate::routing::table::WorkerIx;

/// By slot.
#[derive(Default)]
pub struct Rival(Vec<Seen>);

#[derive(Clone, Copy, Default)]
struct Seen {
    outstanding: u32,
    /// The peak-sensitive moving average of its latency, as of `at`.
    latency: f64,
    at: f64,
}

impl Rival {
    pub fn outstanding(&self, worker: WorkerIx) -> f64 {
        self.seen(worker).outstanding.into()
    }

    /// The latency, which fades towards zero over `decay` seconds, times one plus the open queries.
    /// A worker that has yet to answer is given one query at a time.
    pub fn peak_ewma(&self, worker: WorkerIx, decay: f64, now: f64) -> f64 {
        match self.seen(worker) {
            Seen { latency: 0.0, outstanding: open @ 1.., .. } => f64::from(open) * 1e9,
            Seen { outstanding, latency, at } => {
                latency * ((at - now) / decay).exp() * f64::from(outstanding + 1)
            }
        }
    }

    pub fn start(&mut self, worker: WorkerIx) {
        self.0.resize(self.0.len().max(worker.index() + 1), Seen::default());
        self.0[worker.index()].outstanding += 1;
    }

    pub fn finish(&mut self, worker: WorkerIx, seconds: f64, decay: f64, now: f64) {
        let Seen { outstanding, latency, at } = self.seen(worker);
        let kept = ((at - now) / decay).exp();
        let latency = seconds.max(latency * kept + seconds * (1.0 - kept));
        self.0[worker.index()] = Seen { outstanding: outstanding - 1, latency, at: now };
    }

    fn seen(&self, worker: WorkerIx) -> Seen {
        self.0.get(worker.index()).copied().unwrap_or_default()
    }
}
