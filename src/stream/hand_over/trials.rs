//! The messages that the first call has brought since the two met, and the second has not, as yet.
//!
//! Some may never come on the second call, because they are older than it and were sent late. So the time is
//! cut into trials, and one is passed when the second call has had all that the first got in it.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use tokio::time::Instant;

pub(super) struct Trials<I> {
    start: Instant,
    length: Duration,
    /// When each came on the first call, and how many of them in each trial.
    unmatched: HashMap<I, Instant>,
    counts: Vec<usize>,
    /// When the first call got the latest message that the second has had too.
    reached: Instant,
}

impl<I: Hash + Eq> Trials<I> {
    pub(super) fn start(length: Duration) -> Self {
        let start = Instant::now();
        Self { start, length, unmatched: HashMap::new(), counts: Vec::new(), reached: start }
    }

    fn index(&self, at: Instant) -> usize {
        (at - self.start).div_duration_f64(self.length) as usize
    }

    /// Beyond `limit` an id is only counted, and its trial cannot be passed.
    pub(super) fn on_first_call(&mut self, id: I, limit: usize) {
        let now = Instant::now();
        let trial = self.index(now);
        self.counts.resize(trial + 1, 0);
        self.counts[trial] += 1;
        if self.unmatched.len() < limit {
            self.unmatched.insert(id, now);
        }
    }

    pub(super) fn on_both(&mut self, id: &I) {
        if let Some(at) = self.unmatched.remove(id) {
            let trial = self.index(at);
            self.counts[trial] -= 1;
            self.reached = self.reached.max(at);
        }
    }

    pub(super) fn one_is_passed(&self) -> bool {
        (0..self.index(Instant::now()))
            .any(|trial| self.counts.get(trial).is_none_or(|&own| own == 0))
    }

    /// For how long after the first trial the second call has had its chance to pass one.
    pub(super) fn tried_for(&self) -> Duration {
        (self.reached - self.start).saturating_sub(self.length)
    }

    /// Whether the first call may still be sending messages that are older than the second.
    pub(super) fn show_stragglers(&self) -> bool {
        !self.one_is_passed() && self.unmatched.values().any(|&at| at < self.reached)
    }
}
