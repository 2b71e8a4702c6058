//! The two reasons for which a manager waits before it refreshes again.

use std::time::Duration;

use tokio::time::Instant;

use super::current::Current;
use crate::backoff::Backoff;
use crate::token::{TokenError, Verdict};

pub(super) const BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(250), max: Duration::from_secs(30), jitter: 0.2 };

/// A mistaken `Retry-After` must not end the program's access for good.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60 * 60);

/// The back-off after refreshes that failed, and the one after refreshes whose token was rejected
/// like the token that it replaced.
#[derive(Default)]
pub(super) struct Backoffs {
    failures_in_a_row: u32,
    /// The last refresh's error, and the end of its back-off.
    failure: Option<(TokenError, Instant)>,
    rejections_in_a_row: u32,
    rejection_until: Option<Instant>,
}

impl Backoffs {
    /// The number of the next attempt to refresh, counted from 1.
    pub(super) fn next_attempt(&self) -> u32 {
        self.failures_in_a_row.saturating_add(1)
    }

    /// The error of the last refresh, while its back-off lasts.
    pub(super) fn failure(&self, now: Instant) -> Option<&TokenError> {
        self.failure.as_ref().filter(|(_, until)| now < *until).map(|(error, _)| error)
    }

    /// What is left of the back-off after a failed refresh.
    pub(super) fn left_after_failure(&self, now: Instant) -> Duration {
        self.failure
            .as_ref()
            .map_or(Duration::ZERO, |(_, until)| until.saturating_duration_since(now))
    }

    /// What is left of the back-off after a rejected replacement, while it lasts.
    pub(super) fn left_after_rejection(&self, now: Instant) -> Option<Duration> {
        self.rejection_until.filter(|&until| now < until).map(|until| until - now)
    }

    pub(super) fn record_failure(&mut self, error: TokenError, now: Instant) {
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        let asked = error.retry_after().unwrap_or_default().min(MAX_RETRY_AFTER);
        self.failure = Some((error, now + BACKOFF.delay(self.failures_in_a_row).max(asked)));
    }

    /// Records the first rejection of `current`.
    pub(super) fn record_rejection(&mut self, current: &Current) {
        let has = |verdict| current.token().has(verdict);
        let retry_failed = has(Verdict::RejectedOnRetry);
        if has(Verdict::AcceptedOnRetry) || (has(Verdict::Accepted) && !retry_failed) {
            self.rejections_in_a_row = 0;
        } else if let Some(issued) = current.issued_after_rejection() {
            self.rejections_in_a_row = self.rejections_in_a_row.saturating_add(1);
            // The token may just have been revoked before its first use. So the manager backs off
            // only if it failed the call that it was issued for, or if this happens twice in a row.
            if retry_failed || self.rejections_in_a_row > 1 {
                self.rejection_until = Some(issued + BACKOFF.delay(self.rejections_in_a_row));
            }
        }
    }

    /// Ends both waits. The count of rejections stays, because the new token may be rejected too.
    pub(super) fn record_new_tokens(&mut self) {
        *self = Self { rejections_in_a_row: self.rejections_in_a_row, ..Self::default() };
    }

    /// Ends both waits. The count of failures stays, because no refresh has succeeded yet.
    pub(super) fn end(&mut self, now: Instant) {
        if let Some((_, until)) = &mut self.failure {
            *until = now;
        }
        self.rejections_in_a_row = 0;
        self.rejection_until = None;
    }
}
