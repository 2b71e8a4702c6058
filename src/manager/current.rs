use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use tokio::time::Instant;

use crate::rt::PerThread;
use crate::token::Token;

/// The newest token, as every call reads it.
pub(super) struct Current {
    token: Token,
    copies: PerThread<Token>,
    refresh_at: Option<SystemTime>,
    due_at: Option<SystemTime>,
    issued_after_rejection: Option<Instant>,
    used: AtomicBool,
    refresh_claimed: AtomicBool,
}

impl Current {
    pub(super) fn new(
        token: Token,
        refresh_at: Option<SystemTime>,
        issued_after_rejection: Option<Instant>,
    ) -> Self {
        let (used, refresh_claimed) = Default::default();
        let due_at = refresh_at.into_iter().chain(token.expires_at()).min();
        Self {
            token,
            copies: PerThread::new(),
            refresh_at,
            due_at,
            issued_after_rejection,
            used,
            refresh_claimed,
        }
    }

    #[inline]
    pub(super) fn token(&self) -> &Token {
        &self.token
    }

    /// The token, as a clone that shares no reference count with other threads.
    #[inline]
    pub(super) fn token_for_call(&self) -> Token {
        self.copies.get(|| self.token.unshared()).clone()
    }

    /// When the early refresh is due. That may be put off until after the expiry.
    pub(super) fn refresh_at(&self) -> Option<SystemTime> {
        self.refresh_at
    }

    /// From when on a call must look closer: the early refresh or the expiry, whichever is first.
    #[inline]
    pub(super) fn due_at(&self) -> Option<SystemTime> {
        self.due_at
    }

    /// When the token was issued, if that was to replace a rejected one.
    pub(super) fn issued_after_rejection(&self) -> Option<Instant> {
        self.issued_after_rejection
    }

    #[inline]
    pub(super) fn mark_used(&self) {
        if !self.is_used() {
            self.used.store(true, Ordering::Relaxed);
        }
    }

    #[inline]
    pub(super) fn is_used(&self) -> bool {
        self.used.load(Ordering::Relaxed)
    }

    /// True for the one call that is to start the early refresh, so that the others take no lock.
    pub(super) fn claim_early_refresh(&self) -> bool {
        let claimed = &self.refresh_claimed;
        !claimed.load(Ordering::Relaxed) && !claimed.swap(true, Ordering::Relaxed)
    }
}
