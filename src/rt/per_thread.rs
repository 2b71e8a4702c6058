//! A copy of a value for each thread, so that threads which clone it share no reference count.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// More threads than this share their copies.
const SLOTS: usize = 32;

static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static SLOT: usize = THREADS.fetch_add(1, Ordering::Relaxed) % SLOTS;
}

/// The copies belong to this, not to the threads, so they are freed with it.
pub(crate) struct PerThread<T>([OnceLock<T>; SLOTS]);

impl<T> PerThread<T> {
    pub(crate) fn new() -> Self {
        Self([const { OnceLock::new() }; SLOTS])
    }

    /// This thread's copy, which `make` makes at its first use.
    #[inline]
    pub(crate) fn get(&self, make: impl FnOnce() -> T) -> &T {
        self.0[SLOT.with(|slot| *slot) % SLOTS].get_or_init(make)
    }
}
