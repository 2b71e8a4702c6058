//! The messages that a second call has brought and the first has not, as yet.
//!
//! They wait, so that the reader gets the first call's order. One leaves only as a repeat, or for the reader.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use tokio::time::Instant;

pub(super) struct Held<M, I> {
    /// By a number that grows with each, which `numbers` has for those with an id.
    arrivals: BTreeMap<u64, Arrival<M, I>>,
    numbers: HashMap<I, u64>,
}

pub(super) struct Arrival<M, I> {
    pub(super) message: M,
    pub(super) id: Option<I>,
    pub(super) at: Instant,
}

impl<M, I: Hash + Eq + Clone> Held<M, I> {
    pub(super) fn new() -> Self {
        Self { arrivals: BTreeMap::new(), numbers: HashMap::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.arrivals.len()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.arrivals.is_empty()
    }

    pub(super) fn push(&mut self, arrival: Arrival<M, I>) {
        let number = self.arrivals.last_key_value().map_or(0, |(last, _)| last + 1);
        if arrival.id.clone().is_none_or(|id| *self.numbers.entry(id).or_insert(number) == number) {
            self.arrivals.insert(number, arrival);
        }
    }

    /// When the messages that have ids came, oldest first.
    pub(super) fn times(&self) -> impl Iterator<Item = Instant> {
        self.arrivals.values().filter(|own| own.id.is_some()).map(|own| own.at)
    }

    /// Drops the copy of a message that the first call has now had too, and says when it came.
    pub(super) fn drop_repeat(&mut self, id: &I) -> Option<Instant> {
        Some(self.arrivals.remove(&self.numbers.remove(id)?)?.at)
    }

    /// Takes the oldest message, if it need wait no longer.
    pub(super) fn pop_if(&mut self, is_due: impl Fn(&Arrival<M, I>) -> bool) -> Option<M> {
        let oldest = self.arrivals.first_entry().filter(|own| is_due(own.get()))?.remove();
        oldest.id.map(|id| self.numbers.remove(&id));
        Some(oldest.message)
    }

    pub(super) fn take(&mut self) -> impl Iterator<Item = M> + use<M, I> {
        std::mem::replace(self, Self::new()).arrivals.into_values().map(|own| own.message)
    }
}
