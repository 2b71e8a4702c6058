//! What a manager knows, and what it decides from that. Nothing here waits or does I/O.

pub(super) mod backoffs;
pub(super) mod current;
pub(super) mod need;
pub(super) mod outcome;
pub(super) mod rotation;
pub(super) mod schedule;
pub(super) mod shared;
pub(super) mod status;
mod succession;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use self::backoffs::Backoffs;
use self::current::{Current, TokenTimer};
use self::need::Need;
use self::outcome::{Outcome, SharedOutcome, Waiter};
use self::rotation::RotationWatch;
use self::status::TokenStatus;
use self::succession::{Old, Succession};
use crate::provider::Replacement;
use crate::token::{
    CachedTokens, Standing, Token, TokenError, TokenErrorKind, TokenRefreshContext,
    TokenRefreshReason,
};

/// What a caller is to do.
pub(crate) enum Step {
    Answer(Result<Replacement, TokenError>),
    Join(Waiter),
    Start(TokenRefreshContext),
    /// Look for a login that another process has stored.
    LookInStore,
}

/// Where new tokens come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// From the store or the application.
    Adopted,
    /// From the source, in a refresh that may have begun before any rejection.
    Issued,
    /// From the source, in a refresh that a rejection started.
    IssuedAfterRejection,
}

/// The refresh under way. Whoever takes it out of the state sends its outcome.
struct RunningRefresh {
    outcome: SharedOutcome,
    /// Its token is in use, and only the success hook is left.
    published: bool,
    /// `None` if it only looks in the store.
    reason: Option<TokenRefreshReason>,
}

#[derive(Default)]
pub(crate) struct State {
    refresh_margin: Duration,
    rotation: RotationWatch,
    /// The reason of the last refresh that failed.
    failed_reason: Option<TokenRefreshReason>,
    /// The newest tokens. They may be expired, with no `current` made of them.
    tokens: Option<CachedTokens>,
    current: Option<Arc<Current>>,
    /// Why `current` is to be replaced: a rejection, or `invalidate`. It is not handed out meanwhile,
    /// unless the rejection was one method's alone.
    withheld: Option<TokenRefreshContext>,
    /// Whether no server had accepted `current` when it was withheld.
    withheld_as_unknown: bool,
    succession: Succession,
    /// The refusal that ended the refresh token. The policy must agree to the login that follows.
    refusal: Option<TokenError>,
    refresh: Option<RunningRefresh>,
    backoffs: Backoffs,
    /// False until the first refresh or change by the application.
    touched: bool,
    logged_out: bool,
    closed: bool,
}

impl State {
    pub(crate) fn new(refresh_margin: Duration, rotates: Option<bool>) -> Self {
        Self { refresh_margin, rotation: RotationWatch::new(rotates), ..Self::default() }
    }

    /// The token that calls may take without asking, if it has not expired.
    pub(crate) fn trusted(&self) -> Option<&Arc<Current>> {
        self.current
            .as_ref()
            .filter(|_| self.withheld.is_none_or(TokenRefreshContext::is_for_one_method))
    }

    pub(crate) fn tokens(&self) -> Option<&CachedTokens> {
        self.tokens.as_ref()
    }

    pub(crate) fn refusal(&self) -> Option<&TokenError> {
        self.refusal.as_ref()
    }

    pub(crate) fn rotation(&self) -> &RotationWatch {
        &self.rotation
    }

    pub(crate) fn is_logged_out(&self) -> bool {
        self.logged_out
    }

    pub(crate) fn is_looking_in_store(&self) -> bool {
        self.refresh.as_ref().is_some_and(|refresh| refresh.reason.is_none())
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed
    }

    pub(crate) fn status(&self, wall: SystemTime) -> TokenStatus {
        if self.trusted().is_some_and(|current| !current.token().is_expired_at(wall)) {
            TokenStatus::Valid
        } else if (self.refresh.is_some() && !self.is_looking_in_store()) || !self.touched {
            TokenStatus::Loading
        } else {
            TokenStatus::Invalid
        }
    }

    pub(crate) fn decide(&mut self, need: Need<'_>, now: Instant, wall: SystemTime) -> Step {
        let fail = |kind| Step::Answer(Err(TokenError::bare(kind)));
        let serve = |token: &Token| Step::Answer(Ok(Replacement::adopted(token.clone())));
        self.restore_if_accepted();
        // A logout forgets the failures, so it has come since the one that this call met.
        if matches!(need, Need::StillAny(_)) && self.logged_out && self.backoffs.next_attempt() == 1
        {
            return fail(TokenErrorKind::LoggedOut);
        }
        if let Need::Other(token, context) = need {
            if self.logged_out {
                return fail(TokenErrorKind::LoggedOut);
            }
            self.reject(token, context);
            if context.is_for_no_call() && self.rotation.puts_off(self.tokens(), now) {
                return serve(token);
            }
        }
        let unexpired = self
            .current
            .as_ref()
            .map(|current| current.token())
            .filter(|token| !token.is_expired_at(wall) && !matches!(need, Need::New));
        if let Some(token) =
            unexpired.filter(|token| self.trusted().is_some() && need.is_met_by(token))
        {
            return serve(token);
        }
        if let Some(refresh) = &self.refresh {
            let waiter = if refresh.published { Waiter::ForEnd } else { Waiter::ForAnswer };
            return Step::Join(waiter(refresh.outcome.clone()));
        }
        if self.closed {
            return fail(TokenErrorKind::ShutDown);
        }

        // During a back-off a rejected token is better than none: other methods may accept it.
        let rejected =
            unexpired.filter(|_| self.withheld.is_some_and(|why| why.reason().is_rejection()));
        let during_backoff = match self.backoffs.failure(need.urgency(), now) {
            Some(error) => Some(
                rejected
                    .filter(|token| need.is_met_by(token))
                    .map_or(Step::Answer(Err(error)), serve),
            ),
            None => rejected.zip(self.backoffs.left_after_rejection(need.urgency(), now)).map(
                |(token, left)| Step::Answer(Ok(Replacement::same_until(token.clone(), left))),
            ),
        };
        if let Some(answer) = during_backoff {
            return if self.backoffs.take_lookup(now) { Step::LookInStore } else { answer };
        }

        Step::Start(match (need, self.withheld) {
            (Need::New, _) => self.context(TokenRefreshReason::Manual),
            (_, Some(why)) if why.reason().is_rejection() => why,
            (_, Some(why)) => self.context(why.reason()),
            (_, None) => self.context(TokenRefreshReason::ExpiredCachedToken),
        })
    }

    /// The context for a refresh that nobody waits for, if one may start now.
    pub(crate) fn decide_background(
        &self,
        reason: TokenRefreshReason,
        now: Instant,
    ) -> Option<TokenRefreshContext> {
        let free = !self.closed
            && self.refresh.is_none()
            && self.backoffs.left_after_failure(now).is_zero();
        free.then(|| self.context(reason))
    }

    /// The context for another try of a refresh whose reply may have been lost, if one may start now.
    pub(crate) fn decide_follow_up(&mut self) -> Option<TokenRefreshContext> {
        let reason = self.failed_reason.filter(|_| !self.closed && self.refresh.is_none())?;
        self.backoffs.begin_follow_up().then(|| self.context(reason))
    }

    pub(crate) fn follow_up_in(&self, now: Instant) -> Option<Duration> {
        self.backoffs.follow_up_in(now).filter(|_| !self.closed)
    }

    /// The timer that the current token needs, if any.
    pub(crate) fn token_timer(&self, now: Instant, wall: SystemTime) -> Option<TokenTimer> {
        let current = self.trusted().filter(|_| !self.closed)?;
        let (refresh_at, expires_at) = (current.refresh_at()?, current.token().expires_at()?);
        let left = |until: SystemTime| until.duration_since(wall).unwrap_or_default();
        let wait = left(refresh_at).max(self.backoffs.left_after_failure(now));
        let refresh_in = (self.refusal.is_none() && wait <= left(expires_at)).then_some(wait);
        let due_in = left(current.due_at()?)
            .max(self.backoffs.left_after_failure(now))
            .min(left(expires_at));
        Some(TokenTimer { current: current.clone(), refresh_in, due_in, expires_at })
    }

    /// The context of a refresh that no rejection asked for.
    fn context(&self, reason: TokenRefreshReason) -> TokenRefreshContext {
        TokenRefreshContext::new(reason).with_attempt(self.backoffs.next_attempt())
    }

    /// Notes a rejection of the current token. One of an older token changes nothing.
    fn reject(&mut self, token: &Token, context: TokenRefreshContext) {
        let Some(current) = self.current.as_ref().filter(|current| current.token() == token) else {
            return;
        };
        if self.withheld.is_none() {
            self.backoffs.record_rejection(current);
            self.withheld_as_unknown = current.token().standing() == Standing::Unknown;
        }
        if !context.is_for_one_method() || self.trusted().is_some() {
            self.withheld = Some(context);
        }
    }

    /// Forgets the rejection of a token that the servers have learnt of since.
    fn restore_if_accepted(&mut self) {
        let accepted = |current: &Arc<Current>| current.token().standing() == Standing::Accepted;
        if self.withheld_as_unknown && self.current.as_ref().is_some_and(accepted) {
            (self.withheld, self.withheld_as_unknown) = (None, false);
            self.backoffs.forget_rejections();
        }
    }

    pub(crate) fn invalidate(&mut self) {
        self.touched = true;
        self.withheld = Some(TokenRefreshContext::new(TokenRefreshReason::Manual));
        self.withheld_as_unknown = false;
        self.retire_current();
    }

    /// Keeps calls from going back to the current token, or to any before it.
    pub(crate) fn retire_current(&mut self) {
        if let Some(current) = &self.current {
            self.succession.retire(current.token());
        }
    }

    /// Notes that the application has changed the source or its credentials.
    pub(crate) fn note_source_changed(&mut self, now: Instant) {
        self.end_backoff(now);
        self.succession.note_login_changed(self.refresh.is_some().into());
    }

    /// Notes that a person is about to log in, perhaps as someone else.
    pub(crate) fn note_login_prompt(&mut self) {
        self.succession.note_login_changed(0);
    }

    pub(crate) fn end_backoff(&mut self, now: Instant) {
        self.backoffs.end(now);
    }

    pub(crate) fn close(&mut self) {
        self.closed = true;
    }

    /// Keeps `tokens` for the next request to the source, and returns those that they replace.
    /// Calls go on with the current token.
    pub(crate) fn keep(&mut self, tokens: CachedTokens) -> Option<CachedTokens> {
        self.refusal = None;
        self.rotation.observe(&tokens);
        self.tokens.replace(tokens)
    }

    /// Like [`keep`](Self::keep), for tokens from the store.
    pub(crate) fn keep_stored(
        &mut self,
        tokens: CachedTokens,
        now: Instant,
    ) -> Option<CachedTokens> {
        if self.tokens.is_none() {
            self.rotation.note_loaded(now);
        }
        self.keep(tokens)
    }

    /// Forgets a login that another process has ended. The policy must agree to the next one.
    pub(crate) fn end_login(&mut self, why: TokenError) {
        self.retire_current();
        self.install(None, None);
        self.refusal = Some(why);
    }

    /// Forgets the refresh token, which the source has refused.
    pub(crate) fn forget_refresh_token(&mut self, refusal: TokenError) {
        self.tokens = self.tokens.take().map(CachedTokens::without_refresh_token);
        self.refusal = Some(refusal);
    }

    /// Makes `tokens`, whose id token is `token`, the ones that calls use.
    pub(crate) fn publish(
        &mut self,
        tokens: CachedTokens,
        token: Option<Token>,
        origin: Origin,
        now: Instant,
        wall: SystemTime,
    ) {
        let current = token.map(|token| {
            let old = self.current.as_ref().map(|old| match self.withheld {
                Some(_) => Old::Rejected(old.token()),
                None => Old::Serving(old.token()),
            });
            let age = tokens.issued_at().map(|at| wall.duration_since(at).unwrap_or_default());
            self.succession.link(
                old,
                &token,
                age.and_then(|age| now.checked_sub(age)),
                (now, wall),
            );
            let left = token.expires_at().and_then(|at| at.duration_since(wall).ok());
            token.origin(|own| {
                own.after_rejection = origin == Origin::IssuedAfterRejection;
                own.expires = left.and_then(|left| now.checked_add(left));
            });
            let due = schedule::refresh_at(&tokens, self.refresh_margin, wall, fastrand::f64());
            let starting = origin == Origin::Adopted && self.rotation.puts_off(self.tokens(), now);
            let put_off = token
                .expires_at()
                .filter(|_| starting)
                .map(|at| schedule::put_off(at, wall, fastrand::f64()));
            let after_rejection = (origin == Origin::IssuedAfterRejection).then_some(now);
            Arc::new(Current::new(token, due, put_off, after_rejection))
        });
        self.install(Some(tokens), current);
        if let Some(refresh) = &mut self.refresh {
            refresh.published = true;
        }
    }

    /// Fails the callers that wait for a refresh, and gives up the tokens.
    pub(crate) fn log_out(&mut self) -> Option<CachedTokens> {
        self.end_refresh(Outcome::Done(Err(TokenError::bare(TokenErrorKind::LoggedOut))));
        self.retire_current();
        let held = self.tokens.take();
        self.install(None, None);
        held
    }

    /// Replaces the tokens, and forgets all that was known of the old ones.
    fn install(&mut self, tokens: Option<CachedTokens>, current: Option<Arc<Current>>) {
        self.logged_out = tokens.is_none();
        self.tokens = tokens;
        self.current = current;
        (self.withheld, self.withheld_as_unknown) = (None, false);
        self.refusal = None;
        self.touched = true;
        self.backoffs.record_new_tokens();
    }

    pub(crate) fn begin_refresh(&mut self, reason: Option<TokenRefreshReason>) -> SharedOutcome {
        let outcome = SharedOutcome::default();
        self.refresh = Some(RunningRefresh { outcome: outcome.clone(), published: false, reason });
        self.touched = true;
        outcome
    }

    /// Backs off after `error`, unless the refresh has published a token and only its hook failed.
    pub(crate) fn record_failure(&mut self, error: &TokenError, now: Instant) {
        if !self.refresh.as_ref().is_some_and(|refresh| refresh.published) {
            self.backoffs.record_failure(error.clone(), now);
            self.failed_reason = self.refresh.as_ref().and_then(|refresh| refresh.reason);
            // A provider that names a time to wait has answered, and so has not acted.
            let unanswered =
                error.kind() == TokenErrorKind::Unavailable && error.retry_after().is_none();
            self.backoffs
                .plan_follow_up(unanswered && self.rotation.is_at_stake(self.tokens()), now);
        }
    }

    /// Gives `outcome` to those who wait. If the refresh's task still runs, it is now overtaken.
    pub(crate) fn end_refresh(&mut self, outcome: Outcome) {
        if let Some(refresh) = self.refresh.take() {
            let _ = refresh.outcome.set(outcome);
        }
    }
}
