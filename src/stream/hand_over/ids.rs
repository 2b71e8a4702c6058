//! The ids of the messages that were passed on last.

use std::collections::{HashSet, VecDeque};
use std::hash::Hash;
use std::time::Duration;

use tokio::time::Instant;

/// How many ids are always kept, for a server that starts a call with messages that it has sent before.
pub(super) const RECENT: usize = 1024;

pub(super) struct Ids<I> {
    order: VecDeque<I>,
    /// There only around a hand-over, so that other messages cost no hashing.
    index: Option<Index<I>>,
}

struct Index<I> {
    ids: HashSet<I>,
    capacity: usize,
    /// A repeat can come until then, and until so many more new messages have come in a row.
    until: Instant,
    countdown: usize,
}

impl<I: Hash + Eq + Clone> Ids<I> {
    pub(super) fn new() -> Self {
        Self { order: VecDeque::new(), index: None }
    }

    /// Looks for repeats from now on, among `more` ids than usual, and for `at_least` that long.
    pub(super) fn expect_repeats(&mut self, more: usize, at_least: Duration) {
        let ids =
            self.index.take().map_or_else(|| self.order.iter().cloned().collect(), |own| own.ids);
        let (capacity, until) = (RECENT.saturating_add(more), Instant::now() + at_least);
        self.index = Some(Index { ids, capacity, until, countdown: RECENT });
    }

    pub(super) fn relax_if_done(&mut self) {
        if self.index.as_ref().is_some_and(|own| own.countdown == 0 && own.until <= Instant::now())
        {
            self.relax();
        }
    }

    /// Stops looking for repeats.
    pub(super) fn relax(&mut self) {
        self.index = None;
        self.order.drain(..self.order.len().saturating_sub(RECENT));
        self.order.shrink_to(RECENT);
    }

    #[inline]
    pub(super) fn expects_repeats(&self) -> bool {
        self.index.is_some()
    }

    pub(super) fn is_newest(&self, id: &I) -> bool {
        self.order.back() == Some(id)
    }

    pub(super) fn contains(&self, id: &I) -> bool {
        self.index.as_ref().is_some_and(|index| index.ids.contains(id))
    }

    /// Notes a message of the call that is passed on. Returns false for a repeat.
    #[inline]
    pub(super) fn admit(&mut self, id: I) -> bool {
        let Some(index) = &mut self.index else {
            if self.order.len() == RECENT {
                self.order.pop_front();
            }
            self.order.push_back(id);
            return true;
        };
        let repeat = !index.ids.insert(id.clone());
        index.countdown = if repeat { RECENT } else { index.countdown.saturating_sub(1) };
        if !repeat {
            self.order.push_back(id);
        }
        while self.order.len() > index.capacity
            && let Some(oldest) = self.order.pop_front()
        {
            index.ids.remove(&oldest);
        }
        !repeat
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn repeats_are_dropped_only_around_a_hand_over_and_memory_is_bounded() {
        let (mut ids, second) = (Ids::new(), Duration::from_secs(1));
        assert!((0..5000).chain([4999]).all(|id| ids.admit(id)) && ids.order.len() == RECENT);
        ids.expect_repeats(100, second);
        assert!((5000..9000).all(|id| ids.admit(id)) && ids.order.len() == RECENT + 100);
        ids.relax_if_done();
        assert!((8000..9000).all(|id| !ids.admit(id)));
        tokio::time::sleep(second).await;
        ids.relax_if_done();
        assert!(ids.index.is_some() && (9000..11_000).all(|id| ids.admit(id)));
        ids.relax_if_done();
        assert!(ids.index.is_none() && ids.order.len() == RECENT);
    }
}
