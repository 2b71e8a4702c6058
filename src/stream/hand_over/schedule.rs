//! When to open the second call.

use std::time::Duration;

use tokio::time::Instant;

use crate::recovery::TimeLeft;
use crate::retry::Attempt;
use crate::rt::wall_clock;
use crate::stream_scope::Sent;
use crate::token::Verdict;

#[derive(Default)]
pub(super) struct Schedule {
    /// Set once the provider has been seen to have a new token.
    due: Option<Instant>,
    failures: u32,
    /// The expiry of the call's token by the steady clock, for the wall clock can jump.
    expiry: Option<Instant>,
}

pub(super) enum Due {
    Now(Attempt),
    In(Duration),
}

impl Schedule {
    /// What the token of the current call has left, by whichever clock says less.
    pub(super) fn time_left(&mut self, sent: &Sent) -> TimeLeft {
        let now = Instant::now();
        let by_wall =
            sent.attempt.token().expires_at().and_then(|at| at.duration_since(wall_clock()).ok());
        self.expiry =
            self.expiry.into_iter().chain(by_wall.and_then(|left| now.checked_add(left))).min();
        TimeLeft(self.expiry.and_then(|expiry| expiry.checked_duration_since(now)))
    }

    /// `sent` is what the current call carries.
    pub(super) fn check(&mut self, sent: &Sent) -> Due {
        sent.attempt.token().note(Verdict::AwaitsHandOver);
        let (left, now) = (self.time_left(sent), Instant::now());
        let newest =
            sent.route.account.current_token().filter(|newest| newest != sent.attempt.token());
        let Some(newest) = newest else { return Due::In(left.check()) };
        let due = *self.due.get_or_insert_with(|| now + left.spread(fastrand::f64()));
        if due <= now { Due::Now(Attempt::trial(newest)) } else { Due::In(due - now) }
    }

    pub(super) fn note_failure(&mut self, left: TimeLeft) {
        self.failures = self.failures.saturating_add(1);
        self.due = Some(Instant::now() + left.retry(self.failures, fastrand::f64()));
    }
}
