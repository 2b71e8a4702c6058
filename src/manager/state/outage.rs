//! The wait after a refresh that failed.

use std::time::Duration;

use tokio::time::Instant;

use crate::recovery::{OUTAGE, PAUSES, Urgency};
use crate::token::TokenError;

/// A mistaken `Retry-After` must not end the program's access for good.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60 * 60);

/// A refresh that failed may have spent its refresh token, and providers take that again for a few seconds
/// at most. So the try is repeated within this time, whether or not anyone waits: after each of the first
/// [`FOLLOW_UPS`] failures, and once after each later one.
const FOLLOW_UP: Duration = Duration::from_secs(2);
const FOLLOW_UPS: u32 = 4;

/// During a back-off, calls look this often for a login that another process has stored.
const LOOKUP: Duration = Duration::from_secs(1);

struct Failure {
    error: TokenError,
    end: Instant,
    /// Its end for a call that waits.
    patient_end: Instant,
    /// The end of the source's `Retry-After`.
    not_before: Instant,
}

#[derive(Default)]
pub(crate) struct Outage {
    failures_in_a_row: u32,
    /// How many of those came after a whole back-off. Only they lengthen the next.
    failure_step: u32,
    failure: Option<Box<Failure>>,
    follow_up: FollowUp,
    /// When the store was last read.
    looked: Option<Instant>,
}

#[derive(Clone, Copy, Default)]
enum FollowUp {
    #[default]
    None,
    Due(Instant),
    Running,
}

impl Outage {
    /// The number of the next attempt to refresh, counted from 1.
    pub(crate) fn next_attempt(&self) -> u32 {
        self.failures_in_a_row.saturating_add(1)
    }

    /// The error of the last refresh, while its back-off lasts.
    pub(crate) fn failure(&self, urgency: Urgency, now: Instant) -> Option<TokenError> {
        let Failure { error, end, patient_end, not_before } = self.failure.as_deref()?;
        // Waiting does not mend a refusal, so no call hurries the next try.
        let hurried = urgency == Urgency::Patient && error.passes_after().is_some();
        let lasts = now < *end && (!hurried || now < *patient_end);
        lasts.then(|| error.clone().with_wait(not_before.saturating_duration_since(now)))
    }

    pub(crate) fn last_error(&self) -> Option<TokenError> {
        self.failure.as_ref().map(|failure| failure.error.clone())
    }

    pub(crate) fn left_after_failure(&self, now: Instant) -> Duration {
        self.failure.as_ref().map_or(Duration::ZERO, |own| own.end.saturating_duration_since(now))
    }

    pub(crate) fn record_failure(&mut self, error: TokenError, now: Instant) {
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        self.looked = Some(now);
        let mut wait = self.left_after_failure(now);
        if wait.is_zero() {
            self.failure_step = self.failure_step.saturating_add(1);
            wait = OUTAGE.delay(self.failure_step);
        }
        let not_before = now + error.retry_after().unwrap_or_default().min(MAX_RETRY_AFTER);
        let [end, patient_end] =
            [wait, wait.min(PAUSES.max)].map(|wait| not_before.max(now + wait));
        self.failure = Some(Box::new(Failure { error, end, patient_end, not_before }));
    }

    /// Plans another try of a refresh that has just failed, and may have spent its refresh token.
    pub(crate) fn plan_follow_up(&mut self, may_have_spent: bool, now: Instant) {
        let wanted =
            self.failure_step <= FOLLOW_UPS || !matches!(self.follow_up, FollowUp::Running);
        self.follow_up = match may_have_spent && wanted {
            true => FollowUp::Due(now + self.left_after_failure(now).min(FOLLOW_UP)),
            false => FollowUp::None,
        };
    }

    pub(crate) fn follow_up_in(&self, now: Instant) -> Option<Duration> {
        let FollowUp::Due(due) = self.follow_up else { return None };
        Some(due.saturating_duration_since(now))
    }

    /// Whether a follow-up is planned. If so, it now counts as running.
    pub(crate) fn begin_follow_up(&mut self) -> bool {
        let planned = matches!(self.follow_up, FollowUp::Due(_));
        if planned {
            self.follow_up = FollowUp::Running;
        }
        planned
    }

    /// Whether it is time to look in the store. If so, the caller does.
    pub(crate) fn take_lookup(&mut self, now: Instant) -> bool {
        let due = *self.looked.get_or_insert(now) + LOOKUP <= now;
        if due {
            self.looked = Some(now);
        }
        due
    }

    /// For a caller who has had no refresh that would have read the store.
    pub(crate) fn is_look_due(&self, now: Instant) -> bool {
        self.looked.is_none_or(|last| last + LOOKUP <= now)
    }

    /// The time until the next look counts from the end of this one, however slow the store is.
    pub(crate) fn note_looked(&mut self, now: Instant) {
        self.looked = Some(now);
    }

    /// Ends the wait. The count of failures stays, because no refresh has succeeded yet.
    pub(crate) fn end(&mut self, now: Instant) {
        if let Some(failure) = &mut self.failure {
            failure.end = now;
        }
    }
}
