//! The state as one refresh may use it: only until `logout` or `set_tokens` overtakes that refresh.

use std::sync::Arc;

use tokio::time::Instant;

use crate::manager::state::outcome::{Outcome, SharedOutcome};
use crate::manager::state::shared::SharedState;
use crate::manager::state::{Provenance, State};
use crate::manager::timers::Timers;
use crate::rt::{self, wall_clock};
use crate::token::{CachedTokens, Token, TokenError};

/// The application has changed the login, and this refresh must no longer change the state.
pub(crate) struct Overtaken;

/// Dropping this locks the state.
pub(crate) struct RefreshState {
    state: Arc<SharedState>,
    timers: Arc<Timers>,
    /// Has a value before the refresh is done only if it was overtaken.
    outcome: SharedOutcome,
}

impl RefreshState {
    pub(crate) fn new(
        state: Arc<SharedState>,
        timers: Arc<Timers>,
        outcome: SharedOutcome,
    ) -> Self {
        Self { state, timers, outcome }
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> Result<T, Overtaken> {
        // The outcome is only ever sent under the state's lock.
        self.state
            .update(|state| (!self.outcome.initialized()).then(|| change(state)).ok_or(Overtaken))
    }

    pub(crate) async fn unless_overtaken<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, Overtaken> {
        rt::unless(self.outcome.wait(), work).await.ok_or(Overtaken)
    }

    pub(crate) fn is_overtaken_by_logout(&self) -> bool {
        self.outcome.get().is_some_and(|end| matches!(end.outcome, Outcome::Done(Err(_))))
    }

    /// Puts new tokens into use, and sets their timer.
    pub(crate) fn publish(
        &self,
        tokens: CachedTokens,
        token: Token,
        origin: Provenance,
    ) -> Result<(), Overtaken> {
        self.update(|state| {
            let (now, wall) = (Instant::now(), wall_clock());
            state.publish(tokens, Some(token), origin, now, wall);
            self.timers.set_token_timer(state.token_timer(now, wall));
        })
    }

    /// Gives `outcome` to those who wait, unless the refresh was overtaken.
    pub(crate) fn finish(&self, outcome: Outcome) {
        let _ = self.update(|state| {
            let now = Instant::now();
            if let Outcome::Done(Err(error)) = &outcome {
                state.record_failure(error, now);
            }
            // A timer that fired while this refresh was under way started nothing. But if only a login
            // would help, the token's timer would start the same refresh again and again.
            if !matches!(outcome, Outcome::NeedsLogin) {
                self.timers.set_token_timer(state.token_timer(now, wall_clock()));
            }
            self.timers.set_follow_up(state.follow_up_in(now));
            let misfit = matches!(outcome, Outcome::Done(Ok(_))) && state.withhold_misfit();
            state.end_refresh(if misfit { Outcome::Undecided } else { outcome });
        });
    }
}

impl Drop for RefreshState {
    /// Frees the waiters if the refresh was dropped with its runtime. A manager can outlive one.
    fn drop(&mut self) {
        let _ = self.update(|state| {
            state.end_refresh(Outcome::Done(Err(TokenError::no_runtime())));
        });
    }
}
