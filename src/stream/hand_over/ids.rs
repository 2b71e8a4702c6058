//! The ids of the messages that were passed on last.

use std::collections::{HashSet, VecDeque};
use std::hash::Hash;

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
    /// Whether a second call is open, so that ids are collected for it.
    overlapping: bool,
    /// How many more new messages in a row show that the last switch will bring no more repeats.
    countdown: usize,
}

impl<I: Hash + Eq + Clone> Ids<I> {
    pub(super) fn new() -> Self {
        Self { order: VecDeque::new(), index: None }
    }

    /// Starts to look for repeats, among `more` ids than usual.
    pub(super) fn begin_overlap(&mut self, more: usize) {
        let (capacity, order) = (RECENT.saturating_add(more), &self.order);
        let start = || Index {
            ids: order.iter().cloned().collect(),
            capacity,
            overlapping: true,
            countdown: 0,
        };
        self.index.get_or_insert_with(start).overlapping = true;
    }

    /// From now on the new call is passed on, less its repeats.
    pub(super) fn end_overlap(&mut self) {
        if let Some(index) = &mut self.index {
            (index.overlapping, index.countdown) = (false, RECENT);
        }
    }

    pub(super) fn abandon_overlap(&mut self) {
        if let Some(index) = &mut self.index {
            index.overlapping = false;
        }
    }

    #[inline]
    pub(super) fn relax_if_done(&mut self) {
        if self.index.as_ref().is_some_and(|index| index.countdown == 0 && !index.overlapping) {
            self.relax();
        }
    }

    /// Stops looking for repeats.
    pub(super) fn relax(&mut self) {
        self.index = None;
        self.order.drain(..self.order.len().saturating_sub(RECENT));
        self.order.shrink_to(RECENT);
    }

    pub(super) fn is_newest(&self, id: &I) -> bool {
        self.order.back() == Some(id)
    }

    pub(super) fn contains(&self, id: &I) -> bool {
        self.index.as_ref().is_some_and(|index| index.ids.contains(id))
    }

    /// Notes a message of the call that is passed on. Returns false if an earlier call had it already.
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
        let dropped = repeat && index.countdown > 0;
        index.countdown = if dropped { RECENT } else { index.countdown.saturating_sub(1) };
        if !repeat {
            self.order.push_back(id);
        }
        while self.order.len() > index.capacity
            && let Some(oldest) = self.order.pop_front()
        {
            index.ids.remove(&oldest);
        }
        !dropped
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_are_dropped_only_after_a_switch_and_memory_is_bounded() {
        let mut ids = Ids::new();
        assert!((0..5000).chain([4999]).all(|id| ids.admit(id)) && ids.order.len() == RECENT);
        ids.begin_overlap(100);
        assert!((5000..9000).all(|id| ids.admit(id)) && ids.order.len() == RECENT + 100);
        ids.end_overlap();
        assert!((8000..9000).all(|id| !ids.admit(id)));
        assert!((9000..11_000).all(|id| ids.admit(id)));
        ids.relax_if_done();
        assert!(ids.index.is_none() && ids.order.len() == RECENT);
    }
}
