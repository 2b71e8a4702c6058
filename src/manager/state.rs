//! What a manager knows, and what it decides from that. Nothing here waits or does I/O.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use tokio::sync::watch;
use tokio::time::Instant;

use super::TokenStatus;
use super::ledger::Turns;
use crate::backoff::Backoff;
use crate::provider::Replacement;
use crate::rt::ScopedTask;
use crate::token::{
    CachedTokens, Token, TokenError, TokenErrorKind, TokenRefreshContext, TokenRefreshReason,
    Verdict,
};

pub(super) const BACKOFF: Backoff =
    Backoff { first: Duration::from_millis(250), max: Duration::from_secs(30), jitter: 0.2 };

/// A mistaken `Retry-After` must not end the program's access for good.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60 * 60);

/// The newest token, as every call reads it.
pub(super) struct Current {
    pub(super) token: Token,
    pub(super) refresh_at: Option<SystemTime>,
    pub(super) used: AtomicBool,
    /// Set by the one call that starts the early refresh, so that the others take no lock.
    pub(super) refresh_started: AtomicBool,
    /// When it was issued, if that was to mend a rejection.
    pub(super) mending_since: Option<Instant>,
}

impl Current {
    #[inline]
    pub(super) fn mark_used(&self) {
        if !self.used.load(Ordering::Relaxed) {
            self.used.store(true, Ordering::Relaxed);
        }
    }
}

/// How a refresh ended, for those who waited.
#[derive(Clone)]
pub(super) enum Outcome {
    Done(Result<Replacement, TokenError>),
    /// It settled nothing for them, so they decide anew.
    Undecided,
}

/// The refresh under way. Whoever takes it out of the state sends its outcome.
pub(super) struct Flight {
    pub(super) outcome: watch::Sender<Option<Outcome>>,
    /// Its token is out, and only the success hook is left. It can no longer mend a rejection.
    pub(super) published: bool,
}

/// What a caller is asking for.
#[derive(Clone, Copy)]
pub(super) enum Need<'a> {
    Any,
    /// Any token but this one, which a server rejected.
    Other(&'a Token, TokenRefreshContext),
    New,
}

pub(super) enum Step {
    Answer(Result<Replacement, TokenError>),
    Join,
    Start(TokenRefreshContext),
}

#[derive(Default)]
pub(super) struct State {
    /// The newest tokens. They may be expired, with no `current` made of them.
    pub(super) tokens: Option<CachedTokens>,
    pub(super) current: Option<Arc<Current>>,
    /// Why `current` is not handed out: a rejection, or `invalidate`.
    doubt: Option<TokenRefreshContext>,
    /// The refusal that ended the refresh token. The policy must agree to the login that follows.
    pub(super) refusal: Option<TokenError>,
    pub(super) flight: Option<Flight>,

    /// Failed refreshes in a row, the last one's error, and the end of its back-off.
    failures: u32,
    failure: Option<(TokenError, Instant)>,
    /// Refreshes in a row whose token was rejected as well, and the end of their back-off.
    futile: u32,
    futile_until: Option<Instant>,

    /// False until the first refresh or change by the application.
    touched: bool,
    pub(super) logged_out: bool,
    pub(super) closed: bool,

    pub(super) turns: Turns,
    pub(super) timer: Option<ScopedTask>,
    pub(super) periodic: Option<ScopedTask>,
    pub(super) saver: Option<ScopedTask>,
}

impl State {
    /// The token that calls may take without asking, if it has not expired.
    pub(super) fn trusted(&self) -> Option<&Arc<Current>> {
        self.current.as_ref().filter(|_| self.doubt.is_none())
    }

    pub(super) fn status(&self, wall: SystemTime) -> TokenStatus {
        if self.trusted().is_some_and(|current| !current.token.is_expired_at(wall)) {
            TokenStatus::Valid
        } else if self.flight.is_some() || !self.touched {
            TokenStatus::Loading
        } else {
            TokenStatus::Invalid
        }
    }

    pub(super) fn decide(&mut self, need: Need<'_>, now: Instant, wall: SystemTime) -> Step {
        let fail = |kind| Step::Answer(Err(TokenError::bare(kind)));
        let serve = |token: &Token| Step::Answer(Ok(Replacement::adopted(token.clone())));
        if let Need::Other(token, context) = need {
            if self.logged_out {
                return fail(TokenErrorKind::LoggedOut);
            }
            self.reject(token, context);
        }
        let unexpired = self
            .current
            .as_ref()
            .map(|current| &current.token)
            .filter(|token| !token.is_expired_at(wall) && !matches!(need, Need::New));
        if let (Some(token), None) = (unexpired, self.doubt) {
            return serve(token);
        }
        if self.flight.is_some() {
            return Step::Join;
        }
        if self.closed {
            return fail(TokenErrorKind::ShutDown);
        }

        // During a back-off a rejected token is better than none: other methods may accept it.
        let rejected =
            unexpired.filter(|_| self.doubt.is_some_and(|why| why.reason().is_rejection()));
        if let Some((error, _)) = self.failure.as_ref().filter(|(_, until)| now < *until) {
            return match (rejected, need) {
                (Some(token), Need::Any) => serve(token),
                (Some(token), Need::Other(other, _)) if token != other => serve(token),
                _ => Step::Answer(Err(error.clone())),
            };
        }
        if let (Some(token), Some(until)) = (rejected, self.futile_until.filter(|&at| now < at)) {
            return Step::Answer(Ok(Replacement::stopgap(token.clone(), until - now)));
        }

        Step::Start(match (need, self.doubt) {
            (Need::New, _) => self.context(TokenRefreshReason::Manual),
            (_, Some(why)) if why.reason().is_rejection() => why,
            (_, Some(why)) => self.context(why.reason()),
            (_, None) => self.context(TokenRefreshReason::ExpiredCachedToken),
        })
    }

    /// The context of a refresh that no rejection asked for.
    pub(super) fn context(&self, reason: TokenRefreshReason) -> TokenRefreshContext {
        TokenRefreshContext::new(reason).with_attempt(self.failures.saturating_add(1))
    }

    /// Notes a rejection of the current token. One of an older token changes nothing.
    fn reject(&mut self, token: &Token, context: TokenRefreshContext) {
        let Some(current) = self.current.as_ref().filter(|current| current.token == *token) else {
            return;
        };
        if self.doubt.replace(context).is_some() {
            return;
        }
        let has = |verdict| current.token.has(verdict);
        let proven_futile = has(Verdict::RejectedOnRetry);
        if has(Verdict::AcceptedOnRetry) || (has(Verdict::Accepted) && !proven_futile) {
            self.futile = 0;
        } else if let Some(since) = current.mending_since {
            self.futile = self.futile.saturating_add(1);
            // A token that was revoked before its first use looks the same, so once proves nothing.
            if proven_futile || self.futile > 1 {
                self.futile_until = Some(since + BACKOFF.delay(self.futile));
            }
        }
    }

    pub(super) fn invalidate(&mut self) {
        self.touched = true;
        self.doubt = Some(TokenRefreshContext::new(TokenRefreshReason::Manual));
    }

    /// Replaces the tokens, and forgets all that was known of the old ones.
    pub(super) fn install(&mut self, tokens: Option<CachedTokens>, current: Option<Arc<Current>>) {
        self.logged_out = tokens.is_none();
        self.tokens = tokens;
        self.current = current;
        self.doubt = None;
        self.refusal = None;
        self.timer = None;
        self.touched = true;
        self.failures = 0;
        self.failure = None;
        self.futile_until = None;
    }

    pub(super) fn begin_flight(&mut self) -> watch::Receiver<Option<Outcome>> {
        let (outcome, receiver) = watch::channel(None);
        self.flight = Some(Flight { outcome, published: false });
        self.touched = true;
        receiver
    }

    pub(super) fn end_flight(&mut self, outcome: Outcome) {
        if let Some(flight) = self.flight.take() {
            flight.outcome.send_replace(Some(outcome));
        }
    }

    pub(super) fn back_off(&mut self, error: TokenError, now: Instant) {
        self.failures = self.failures.saturating_add(1);
        let asked = error.retry_after().unwrap_or_default().min(MAX_RETRY_AFTER);
        self.failure = Some((error, now + BACKOFF.delay(self.failures).max(asked)));
    }

    /// What is left of the back-off after a failed refresh.
    pub(super) fn backoff_left(&self, now: Instant) -> Duration {
        self.failure
            .as_ref()
            .map_or(Duration::ZERO, |(_, until)| until.saturating_duration_since(now))
    }

    pub(super) fn end_backoff(&mut self) {
        if let Some((_, until)) = &mut self.failure {
            *until = Instant::now();
        }
        self.futile = 0;
        self.futile_until = None;
    }
}
