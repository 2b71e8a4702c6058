//! The two reasons for which a manager waits before it refreshes again.

use std::time::Duration;

use tokio::time::Instant;

use super::current::Current;
use crate::recovery::Backoff;
use crate::token::{TokenError, Verdict};

pub(crate) const BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(250), max: Duration::from_secs(30), jitter: 0.2 };

/// A mistaken `Retry-After` must not end the program's access for good.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60 * 60);

/// While calls wait, a failed source is asked again this often, whatever the back-off.
const FAILURE_CAP: Duration = Duration::from_millis(500);

/// While calls wait, a token that keeps being rejected is replaced at this age.
const REJECTION_CAP: Duration = Duration::from_secs(1);

/// A refresh that failed may have spent its refresh token, and providers take that again for a few seconds
/// at most. So the try is repeated within this time, whether or not anyone waits: after each of the first
/// [`FOLLOW_UPS`] failures, and once after each later one.
const FOLLOW_UP: Duration = Duration::from_secs(2);
const FOLLOW_UPS: u32 = 4;

/// During a back-off, calls look this often for a login that another process has stored.
const LOOKUP: Duration = Duration::from_secs(1);

/// Whether a back-off may be cut short.
#[derive(Clone, Copy)]
pub(crate) enum Urgency {
    Normal,
    /// A call waits, and fails if the token comes after its patience.
    CallWaits,
}

/// When a back-off ends.
#[derive(Clone, Copy)]
struct End {
    normal: Instant,
    urgent: Instant,
}

impl End {
    fn left(self, urgency: Urgency, now: Instant) -> Option<Duration> {
        let end = match urgency {
            Urgency::Normal => self.normal,
            Urgency::CallWaits => self.urgent.min(self.normal),
        };
        (now < end).then(|| end - now)
    }
}

struct Failure {
    error: TokenError,
    end: End,
    /// The end of the source's `Retry-After`.
    not_before: Instant,
}

/// The back-off after refreshes that failed, and the one after refreshes whose token was rejected
/// like the token that it replaced.
#[derive(Default)]
pub(crate) struct Backoffs {
    failures_in_a_row: u32,
    /// How many of those came after a whole back-off. Only they lengthen the next.
    failure_step: u32,
    failure: Option<Failure>,
    rejections_in_a_row: u32,
    rejection_end: Option<End>,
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

impl Backoffs {
    /// The number of the next attempt to refresh, counted from 1.
    pub(crate) fn next_attempt(&self) -> u32 {
        self.failures_in_a_row.saturating_add(1)
    }

    /// The error of the last refresh, while its back-off lasts.
    pub(crate) fn failure(&self, urgency: Urgency, now: Instant) -> Option<TokenError> {
        let Failure { error, end, not_before } = self.failure.as_ref()?;
        // Waiting does not mend a refusal, so no call hurries the next try.
        end.left(if error.passes_after().is_some() { urgency } else { Urgency::Normal }, now)?;
        Some(error.clone().with_wait(not_before.saturating_duration_since(now)))
    }

    /// What is left of the back-off after a failed refresh.
    pub(crate) fn left_after_failure(&self, now: Instant) -> Duration {
        self.failure
            .as_ref()
            .and_then(|failure| failure.end.left(Urgency::Normal, now))
            .unwrap_or_default()
    }

    /// What is left of the back-off after a rejected replacement, while it lasts.
    pub(crate) fn left_after_rejection(&self, urgency: Urgency, now: Instant) -> Option<Duration> {
        self.rejection_end?.left(urgency, now)
    }

    pub(crate) fn record_failure(&mut self, error: TokenError, now: Instant) {
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        self.looked = Some(now);
        let mut wait = self.left_after_failure(now);
        if wait.is_zero() {
            self.failure_step = self.failure_step.saturating_add(1);
            wait = BACKOFF.delay(self.failure_step);
        }
        let not_before = now + error.retry_after().unwrap_or_default().min(MAX_RETRY_AFTER);
        let [normal, urgent] = [wait, FAILURE_CAP].map(|wait| not_before.max(now + wait));
        self.failure = Some(Failure { error, end: End { normal, urgent }, not_before });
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

    /// Records the first rejection of `current`.
    pub(crate) fn record_rejection(&mut self, current: &Current) {
        let has = |verdict| current.token().has(verdict);
        let retry_failed = has(Verdict::RejectedOnRetry);
        if has(Verdict::AcceptedOnRetry) || (has(Verdict::Accepted) && !retry_failed) {
            self.rejections_in_a_row = 0;
        } else if let Some(issued) = current.issued_after_rejection() {
            self.rejections_in_a_row = self.rejections_in_a_row.saturating_add(1);
            // The token may just have been revoked before its first use. So the manager backs off
            // only if it failed the call that it was issued for, or if this happens twice in a row.
            if retry_failed || self.rejections_in_a_row > 1 {
                let normal = issued + BACKOFF.delay(self.rejections_in_a_row);
                self.rejection_end = Some(End { normal, urgent: issued + REJECTION_CAP });
            }
        }
    }

    /// Ends both waits. The count of rejections stays, because the new token may be rejected too.
    pub(crate) fn record_new_tokens(&mut self) {
        *self = Self { rejections_in_a_row: self.rejections_in_a_row, ..Self::default() };
    }

    /// Ends both waits. The count of failures stays, because no refresh has succeeded yet.
    pub(crate) fn end(&mut self, now: Instant) {
        if let Some(failure) = &mut self.failure {
            failure.end.normal = now;
        }
        self.forget_rejections();
    }

    pub(crate) fn forget_rejections(&mut self) {
        self.rejections_in_a_row = 0;
        self.rejection_end = None;
    }
}
