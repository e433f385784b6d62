//! Workers as queues: each serves one query at a time, in order of arrival.

use crate::sim::setup::Worker;

#[derive(Default)]
pub struct Queues(Vec<Queue>);

#[derive(Clone, Copy, Default)]
struct Queue {
    /// Seconds of work that it does in a second.
    speed: f64,
    is_failing: bool,
    busy_until: f64,
}

impl Queues {
    pub fn join(&mut self, Worker { number, weight }: Worker) {
        self.0.resize(self.0.len().max(number + 1), Queue::default());
        self.0[number] = Queue { speed: weight, ..Queue::default() };
    }

    pub fn slow_down(&mut self, number: usize, times: f64) {
        self.0[number].speed /= times;
    }

    pub fn start_failing(&mut self, number: usize) {
        self.0[number].is_failing = true;
    }

    /// When `work` that came `now` would be done. `None` if the worker never answers.
    pub fn finish_time(&self, number: usize, work: f64, now: f64) -> Option<f64> {
        let Queue { speed, is_failing, busy_until } = self.0[number];
        (!is_failing).then(|| busy_until.max(now) + work / speed)
    }

    /// Like [`finish_time`](Self::finish_time), and the work joins the queue.
    pub fn push(&mut self, number: usize, work: f64, now: f64) -> Option<f64> {
        self.finish_time(number, work, now).inspect(|&done| self.0[number].busy_until = done)
    }
}
