//! The state behind its lock, and the two views of it that are read without that lock.

use std::sync::{Arc, OnceLock};

use arc_swap::{ArcSwapOption, Guard};
use tokio::sync::watch;

use super::State;
use super::current::Current;
use super::status::{StatusSubscription, TokenStatus};
use crate::rt::{Mutex, wall_clock};

pub(crate) struct SharedState {
    state: Mutex<State>,
    trusted: ArcSwapOption<Current>,
    /// Made for the first subscriber, under the state's lock. Most of a gateway's managers never have one.
    status: OnceLock<watch::Sender<TokenStatus>>,
}

impl SharedState {
    pub(crate) fn new(state: State) -> Self {
        Self { state: Mutex::new(state), trusted: ArcSwapOption::empty(), status: OnceLock::new() }
    }

    /// Changes the state, and brings the views of it up to date.
    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let before = state.trusted().cloned();
        let output = change(&mut state);
        if before.as_ref().map(Arc::as_ptr) != state.trusted().map(Arc::as_ptr) {
            self.trusted.store(state.trusted().cloned());
        }
        if let Some(sender) = self.status.get() {
            let status = state.status(wall_clock());
            sender.send_if_modified(|shown| std::mem::replace(shown, status) != status);
        }
        output
    }

    /// [`State::trusted`], without the lock.
    #[inline]
    pub(crate) fn trusted(&self) -> Guard<Option<Arc<Current>>> {
        self.trusted.load()
    }

    pub(crate) fn status(&self) -> TokenStatus {
        self.state.lock().status(wall_clock())
    }

    pub(crate) fn subscribe(&self) -> StatusSubscription {
        let state = self.state.lock();
        let sender = self.status.get_or_init(|| watch::Sender::new(state.status(wall_clock())));
        StatusSubscription::new(sender.subscribe())
    }

    #[cfg(test)]
    pub(crate) fn subscribers(&self) -> usize {
        self.status.get().map_or(0, watch::Sender::receiver_count)
    }
}
