//! What has happened to one token. Every clone of the token shares it.
//!
//! Transports note what servers made of the token, and the manager notes where it came from. So
//! calls, streams and the manager know the same, whatever provider stands between them.

use std::sync::atomic::{AtomicU8, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use crate::rt::Mutex;

/// One thing that a transport has learnt of a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Accepted = 1,
    /// Accepted for a call that had been rejected before.
    AcceptedOnRetry = 2,
    /// Rejected for the very call that it was issued for.
    RejectedOnRetry = 4,
    /// Rejected before any server had accepted it.
    Unknown = 8,
    /// Rejected after a server had accepted it.
    Revoked = 16,
    /// Accepted for an attempt that was sent while it was unknown: the servers learnt of it late.
    AcceptedLate = 32,
    /// Carried by a stream that is to be handed over to the next token.
    AwaitsHandOver = 64,
}

/// The sum of the verdicts on a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Untried,
    Accepted,
    /// Only ever rejected. It may work once the servers have learnt of it.
    Unknown,
    /// Revoked or expired.
    Rejected,
}

impl Standing {
    /// Whether nothing speaks against sending the token.
    pub(crate) fn is_usable(self) -> bool {
        matches!(self, Self::Untried | Self::Accepted)
    }
}

/// Where a token came from. `T` is the token's own type.
pub(crate) struct Origin<T> {
    /// When it was issued, if that is known.
    pub(crate) issued: Option<Instant>,
    /// Its expiry by the steady clock, which does not jump, if a manager has noted that.
    pub(crate) expires: Option<Instant>,
    /// Whether it was issued in place of a rejected token.
    pub(crate) after_rejection: bool,
    /// Whether servers have lately disagreed about new tokens, as replicas do.
    pub(crate) replicas_lag: bool,
    /// Earlier tokens of the same login that may still work, the best first.
    pub(crate) older: Vec<T>,
    /// The provider has a newer token, or has withdrawn this one.
    pub(crate) superseded: bool,
    /// How often it was tried while an older token served, and when the next such trial is due.
    pub(crate) trials: u32,
    pub(crate) next_trial: Option<Instant>,
}

impl<T> Origin<T> {
    pub(crate) fn age(&self, now: Instant) -> Option<Duration> {
        self.issued.map(|issued| now.saturating_duration_since(issued))
    }
}

pub(crate) struct History<T> {
    /// A set of [`Verdict`]s. The usual call reads nothing else here.
    verdicts: AtomicU8,
    origin: Mutex<Origin<T>>,
}

impl<T> History<T> {
    pub(super) fn new() -> Self {
        let origin = Origin {
            issued: None,
            expires: None,
            after_rejection: false,
            replicas_lag: false,
            older: Vec::new(),
            superseded: false,
            trials: 0,
            next_trial: None,
        };
        Self { verdicts: AtomicU8::new(0), origin: Mutex::new(origin) }
    }

    #[inline]
    pub(super) fn note(&self, verdict: Verdict) {
        // Reading first keeps the cache line shared between cores.
        if !self.has(verdict) {
            self.verdicts.fetch_or(verdict as u8, Ordering::Relaxed);
        }
    }

    #[inline]
    pub(super) fn has(&self, verdict: Verdict) -> bool {
        self.verdicts.load(Ordering::Relaxed) & verdict as u8 != 0
    }

    #[inline]
    pub(super) fn standing(&self) -> Standing {
        let verdicts = self.verdicts.load(Ordering::Relaxed);
        let has = |verdict| verdicts & verdict as u8 != 0;
        if has(Verdict::Revoked) {
            Standing::Rejected
        } else if has(Verdict::Accepted) || has(Verdict::AcceptedOnRetry) {
            Standing::Accepted
        } else if has(Verdict::Unknown) {
            Standing::Unknown
        } else {
            Standing::Untried
        }
    }

    /// `access` must not reach for another token's origin: these locks have no order.
    pub(super) fn origin<R>(&self, access: impl FnOnce(&mut Origin<T>) -> R) -> R {
        access(&mut self.origin.lock())
    }
}
