use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use super::schedule::SHORT_PROGRAM;
use crate::recovery::Urgency;
use crate::token::Token;

/// The times that matter for one token.
pub(crate) struct TokenTimer {
    pub(crate) current: Arc<Current>,
    /// For an early refresh that is put off: when it would have been due.
    pub(crate) due_in: Option<Duration>,
    /// `None` if there is to be no early refresh.
    pub(crate) refresh_in: Option<Duration>,
    pub(crate) expires_at: SystemTime,
}

/// The newest token, as every call reads it.
pub(crate) struct Current {
    token: Token,
    refresh_at: Option<SystemTime>,
    /// The end of a new process's wait before that refresh.
    put_off_until: Option<SystemTime>,
    due_at: Option<SystemTime>,
    /// Whether the timer has passed that time, which holds even if the wall clock has gone back.
    marked_due: AtomicBool,
    used: AtomicBool,
    refresh_claimed: AtomicBool,
}

impl Current {
    pub(crate) fn new(
        token: Token,
        refresh_at: Option<SystemTime>,
        put_off_until: Option<SystemTime>,
    ) -> Self {
        let (marked_due, used, refresh_claimed) = Default::default();
        let due_at = refresh_at.into_iter().chain(token.expires_at()).min();
        Self { token, refresh_at, put_off_until, due_at, marked_due, used, refresh_claimed }
    }

    #[inline]
    pub(crate) fn token(&self) -> &Token {
        &self.token
    }

    /// When the early refresh is due. That may be put off until after the expiry.
    pub(crate) fn refresh_at(&self) -> Option<SystemTime> {
        self.refresh_at.max(self.put_off_until)
    }

    /// From when on a call must look closer: the early refresh or the expiry, whichever is first.
    #[inline]
    pub(crate) fn due_at(&self) -> Option<SystemTime> {
        self.due_at
    }

    pub(crate) fn put_off_from(&self) -> Option<SystemTime> {
        self.put_off_until.and(self.due_at)
    }

    pub(crate) fn mark_due(&self) {
        self.marked_due.store(true, Ordering::Relaxed);
    }

    #[inline]
    pub(crate) fn is_marked_due(&self) -> bool {
        self.marked_due.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn mark_used(&self) {
        if !self.is_used() {
            self.used.store(true, Ordering::Relaxed);
        }
    }

    #[inline]
    pub(crate) fn is_used(&self) -> bool {
        self.used.load(Ordering::Relaxed)
    }

    /// Whether the early refresh must still wait. It does not if that would leave a hand-over too little time.
    pub(crate) fn is_put_off(&self, now: SystemTime, urgency: Urgency) -> bool {
        let hurried =
            |until| urgency == Urgency::HandOver && self.token.is_expired_at(until + SHORT_PROGRAM);
        self.put_off_until.is_some_and(|until| now < until && !hurried(until))
    }

    /// True for the one call that is to start the early refresh, so that the others take no lock.
    pub(crate) fn claim_early_refresh(&self) -> bool {
        let claimed = &self.refresh_claimed;
        !claimed.load(Ordering::Relaxed) && !claimed.swap(true, Ordering::Relaxed)
    }
}
