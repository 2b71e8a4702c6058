//! What is known of one token. Every clone of the token shares it.
//!
//! Transports note what servers made of the token, and the manager notes where it came from. So
//! calls, streams and the manager know the same, whatever provider stands between them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use tokio::time::Instant;

use super::login::Login;
use crate::rt::Mutex;
use crate::turns::Turns;

/// One thing that servers have shown of a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// It has been accepted. This takes back the next two.
    Accepted = 1,
    /// It was rejected, which may be the fault of the request.
    Doubted = 2,
    /// It was rejected by a route that works.
    Revoked = 4,
    /// It was accepted after a rejection, so the servers may disagree about it.
    Disputed = 8,
    /// It ended a rejection, so the refresh that brought it was worth making.
    Helped = 16,
}

/// The sum of the verdicts on a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Untried,
    Accepted,
    /// Only ever rejected. It may work once the servers have learnt of it.
    Unknown,
    /// It has worked, and no longer does.
    Revoked,
    Expired,
}

impl Standing {
    /// Whether nothing speaks against sending the token.
    pub(crate) fn is_usable(self) -> bool {
        matches!(self, Self::Untried | Self::Accepted)
    }

    pub(crate) fn has_worked(self) -> bool {
        matches!(self, Self::Accepted | Self::Revoked)
    }
}

/// What only the slow paths need to know of a token. `T` is the token's own type.
pub(crate) struct Origin<T> {
    /// `None` if no manager made it.
    pub(crate) login: Option<Login>,
    /// When it was issued, if that is known.
    pub(crate) issued: Option<Instant>,
    /// Its expiry by the steady clock, which does not jump, if a manager has noted that.
    pub(crate) expires: Option<Instant>,
    /// Earlier tokens of the same login that may still work, newest first.
    pub(crate) older: Vec<T>,
    /// A manager has got it without trying for the claims of a server's challenge.
    pub(crate) no_claims_tried: bool,
    /// The provider has a newer token, or has withdrawn this one.
    pub(crate) superseded: bool,
    /// Its first rejection since it was last accepted.
    pub(crate) doubted: Option<Instant>,
    /// When it was last rejected, or given a trial.
    pub(crate) tried: Option<Instant>,
    /// The line of the streams that are moving to it.
    pub(crate) turns: Option<Arc<Turns>>,
}

pub(crate) struct History<T> {
    /// A set of [`Verdict`]s. The usual call reads nothing else here.
    verdicts: AtomicU8,
    origin: Mutex<Origin<T>>,
}

const REJECTIONS: u8 = Verdict::Doubted as u8 | Verdict::Revoked as u8;

impl<T> History<T> {
    pub(super) fn new() -> Self {
        let (login, issued, expires, older, superseded, doubted, tried, turns) = Default::default();
        let no_claims_tried = false;
        let origin = Origin {
            login,
            issued,
            expires,
            older,
            no_claims_tried,
            superseded,
            doubted,
            tried,
            turns,
        };
        Self { verdicts: AtomicU8::new(0), origin: Mutex::new(origin) }
    }

    #[inline]
    pub(super) fn note(&self, verdict: Verdict) {
        // Reading first keeps the cache line shared between cores.
        let is_known = self.verdicts.load(Relaxed) & (verdict as u8 | REJECTIONS) == verdict as u8;
        if verdict != Verdict::Accepted || !is_known {
            self.add(verdict);
        }
    }

    #[cold]
    fn add(&self, verdict: Verdict) {
        let mut origin = self.origin.lock();
        if verdict == Verdict::Accepted {
            origin.doubted = None;
            self.verdicts.fetch_and(!REJECTIONS, Relaxed);
        } else if verdict as u8 & REJECTIONS != 0 {
            origin.tried = Some(Instant::now());
            origin.doubted = origin.doubted.or(origin.tried);
        }
        self.verdicts.fetch_or(verdict as u8, Relaxed);
    }

    pub(super) fn has(&self, verdict: Verdict) -> bool {
        self.verdicts.load(Relaxed) & verdict as u8 != 0
    }

    #[inline]
    pub(super) fn standing(&self) -> Standing {
        let verdicts = self.verdicts.load(Relaxed);
        match (verdicts & Verdict::Accepted as u8 != 0, verdicts & REJECTIONS != 0) {
            (true, _) if verdicts & Verdict::Revoked as u8 != 0 => Standing::Revoked,
            (true, _) => Standing::Accepted,
            (false, true) => Standing::Unknown,
            (false, false) => Standing::Untried,
        }
    }

    /// `access` must not reach for another token's origin: these locks have no order.
    pub(super) fn origin<R>(&self, access: impl FnOnce(&mut Origin<T>) -> R) -> R {
        access(&mut self.origin.lock())
    }
}
