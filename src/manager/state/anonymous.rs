//! What the state answers to a call that goes without a token if nobody is logged in.

use tokio::time::Instant;

use super::State;
use super::decision::Decision;
use super::outcome::{Ending, Outcome, Waiter};
use crate::token::{TokenError, TokenErrorKind};

impl State {
    /// A login that is held counts until it is refused, whether or not its token has expired.
    pub(super) fn has_login(&self) -> bool {
        let held = self.tokens().and_then(|held| held.view(self.purpose()));
        self.refusal.is_none() && held.is_some_and(|held| !held.is_blank())
    }

    /// The call never waits for a login. But it does wait to learn whether the store has one.
    pub(super) fn decide_without_login(&mut self, now: Instant) -> Decision {
        let is_known = self.store_was_read;
        let fail = |error| Decision::Answer(Err(error));
        match &mut self.refresh {
            Some(look) if look.reason.is_none() => {
                Decision::Join(Waiter::ForAnswer(look.outcome.clone()))
            }
            Some(refresh) if !is_known => {
                Decision::Join(Waiter::ForEnd(refresh.read.get_or_insert_default().clone()))
            }
            None if !is_known && self.closed => fail(TokenError::bare(TokenErrorKind::ShutDown)),
            None if !self.closed && (!is_known || self.outage.is_look_due(now)) => {
                Decision::Start(None)
            }
            _ => fail(TokenError::new(TokenErrorKind::LoggedOut, "nobody is logged in")),
        }
    }

    pub(crate) fn store_was_read(&self) -> bool {
        self.store_was_read
    }

    /// Notes that the state has what the store has, or something newer.
    pub(crate) fn note_store_read(&mut self) {
        self.store_was_read = true;
        self.wake_readers();
    }

    pub(crate) fn note_looked(&mut self, now: Instant) {
        self.outage.note_looked(now);
    }

    pub(super) fn wake_readers(&mut self) {
        if let Some(read) = self.refresh.as_mut().and_then(|refresh| refresh.read.take()) {
            let _ = read.set(Ending { outcome: Outcome::Undecided, prompted: false });
        }
    }
}
