//! What a manager knows, and what it decides from that. Nothing here waits or does I/O.

mod anonymous;
mod challenges;
pub(super) mod current;
pub(super) mod decision;
mod outage;
pub(super) mod outcome;
mod prompts;
pub(super) mod rotation;
pub(super) mod schedule;
pub(super) mod shared;
pub(super) mod status;
pub(super) mod succession;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use self::challenges::Challenges;
use self::current::{Current, TokenTimer};
use self::outage::Outage;
use self::outcome::{Ending, Outcome, SharedOutcome};
use self::prompts::Prompts;
use self::rotation::RotationWatch;
use self::status::TokenStatus;
use self::succession::{Basis, Succession};
use crate::recovery::Budget;
use crate::token::{
    CachedTokens, Token, TokenError, TokenErrorKind, TokenPurpose, TokenRefreshContext,
    TokenRefreshReason,
};

/// What the source says that its tokens are for, if it does.
pub(crate) type Purpose = Option<Arc<TokenPurpose>>;

/// Where new tokens come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Provenance {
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
    prompted: bool,
    /// For calls that wait only until it has read the store.
    read: Option<SharedOutcome>,
    /// `None` if it only looks in the store.
    reason: Option<TokenRefreshReason>,
}

#[derive(Default)]
pub(crate) struct State {
    refresh_margin: Duration,
    purpose: Purpose,
    rotation: RotationWatch,
    /// The reason of the last refresh that failed.
    failed_reason: Option<TokenRefreshReason>,
    /// The newest tokens. They may be expired, with no `current` made of them.
    tokens: Option<CachedTokens>,
    current: Option<Arc<Current>>,
    /// Why `current` is not handed out until it has been replaced: a rejection, or `invalidate`.
    withheld: Option<TokenRefreshContext>,
    succession: Succession,
    /// The refusal that ended the refresh token. The policy must agree to the login that follows.
    refusal: Option<Box<TokenError>>,
    refresh: Option<RunningRefresh>,
    outage: Outage,
    prompts: Prompts,
    challenges: Challenges,
    budget: Budget,
    /// False until the first refresh or change by the application.
    touched: bool,
    store_was_read: bool,
    logged_out: bool,
    closed: bool,
}

impl State {
    pub(crate) fn new(refresh_margin: Duration, rotates: Option<bool>, purpose: Purpose) -> Self {
        Self { refresh_margin, purpose, rotation: RotationWatch::new(rotates), ..Self::default() }
    }

    /// The token that calls may take without asking, if it has not expired.
    pub(crate) fn trusted(&self) -> Option<&Arc<Current>> {
        self.current.as_ref().filter(|_| self.withheld.is_none())
    }

    pub(crate) fn tokens(&self) -> Option<&CachedTokens> {
        self.tokens.as_ref()
    }

    pub(crate) fn purpose(&self) -> Option<&TokenPurpose> {
        self.purpose.as_deref()
    }

    pub(crate) fn set_purpose(&mut self, purpose: Purpose) {
        // Tokens from an entry with no facts have been trusted to be the old source's.
        if let Some(held) = self.tokens.take_if(|held| held.facts().owner.is_none()) {
            self.tokens = Some(held.clone().record(self.purpose(), Some(&held)));
        }
        self.purpose = purpose;
        self.withhold_misfit();
    }

    /// Stops handing out a token that is from before a change of purpose. True if there is one.
    pub(crate) fn withhold_misfit(&mut self) -> bool {
        let misfit = self.tokens().is_some_and(|held| !held.serves(self.purpose()));
        if misfit {
            self.invalidate();
        }
        misfit
    }

    pub(crate) fn refusal(&self) -> Option<&TokenError> {
        self.refusal.as_deref()
    }

    pub(crate) fn rotation(&self) -> &RotationWatch {
        &self.rotation
    }

    pub(crate) fn is_logged_out(&self) -> bool {
        self.logged_out
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed
    }

    pub(crate) fn status(&self, wall: SystemTime) -> TokenStatus {
        if self.trusted().is_some_and(|current| !current.token().is_expired_at(wall)) {
            TokenStatus::Valid
        } else if self.refresh.as_ref().is_some_and(|own| own.reason.is_some()) || !self.touched {
            TokenStatus::Loading
        } else {
            TokenStatus::Invalid
        }
    }

    fn token(&self) -> Option<&Token> {
        self.current.as_ref().map(|current| current.token())
    }

    /// The context for a refresh that nobody waits for, if one may start now. If one is under way or backing
    /// off, its end sets the timer for the next try.
    pub(crate) fn decide_background(
        &self,
        reason: TokenRefreshReason,
        now: Instant,
    ) -> Option<TokenRefreshContext> {
        let free =
            !self.closed && self.refresh.is_none() && self.outage.left_after_failure(now).is_zero();
        free.then(|| self.context(reason))
    }

    /// The context for another try of a refresh whose reply may have been lost, if one may start now.
    pub(crate) fn decide_follow_up(&mut self) -> Option<TokenRefreshContext> {
        let reason = self.failed_reason.filter(|_| !self.closed && self.refresh.is_none())?;
        self.outage.begin_follow_up().then(|| self.context(reason))
    }

    pub(crate) fn follow_up_in(&self, now: Instant) -> Option<Duration> {
        self.outage.follow_up_in(now).filter(|_| !self.closed)
    }

    /// The timer that the current token needs, if any.
    pub(crate) fn token_timer(&self, now: Instant, wall: SystemTime) -> Option<TokenTimer> {
        let current = self.trusted().filter(|_| !self.closed)?;
        let (refresh_at, expires_at) = (current.refresh_at()?, current.token().expires_at()?);
        let left = |until: SystemTime| until.duration_since(wall).unwrap_or_default();
        let wait = left(refresh_at).max(self.outage.left_after_failure(now));
        let refresh_in = (self.refusal.is_none() && wait <= left(expires_at)).then_some(wait);
        let due_in = current.put_off_from().map(left);
        Some(TokenTimer { current: current.clone(), due_in, refresh_in, expires_at })
    }

    /// The context of a refresh that no rejection asked for.
    fn context(&self, reason: TokenRefreshReason) -> TokenRefreshContext {
        TokenRefreshContext::new(reason).with_attempt(self.outage.next_attempt())
    }

    pub(crate) fn invalidate(&mut self) {
        self.touched = true;
        self.withheld = Some(TokenRefreshContext::new(TokenRefreshReason::Manual));
        self.succession.note_invalidated();
        self.retire_current(None);
    }

    /// Keeps calls from sending the current token or any before it, unless the `next` has the same text.
    fn retire_current(&self, next: Option<&Token>) {
        if let Some(token) = self.token() {
            token.origin(|own| {
                (own.superseded, own.older) = (own.superseded || next != Some(token), Vec::new())
            });
        }
    }

    /// Notes that the application has changed the tokens, the source or its credentials.
    pub(crate) fn note_change(&mut self, now: Instant) {
        self.outage.end(now);
        (self.prompts, self.challenges, self.budget) = Default::default();
        self.succession.note_change(self.refresh.is_some());
    }

    pub(crate) fn note_prompt(&mut self) {
        self.refresh.iter_mut().for_each(|refresh| refresh.prompted = true);
    }

    pub(crate) fn prompts(&mut self) -> &mut Prompts {
        &mut self.prompts
    }

    pub(crate) fn challenges(&mut self) -> &mut Challenges {
        &mut self.challenges
    }

    /// Notes that the program itself asks for a refresh, which may prompt at once.
    pub(crate) fn note_request(&mut self, now: Instant) {
        if self.prompts.resume() {
            self.outage.end(now);
        }
    }

    pub(crate) fn end_backoff(&mut self, now: Instant) {
        self.outage.end(now);
    }

    pub(crate) fn close(&mut self) {
        self.closed = true;
    }

    /// Keeps `tokens` for the next request to the source, and returns those that they replace.
    /// Calls go on with the current token.
    pub(crate) fn keep(&mut self, tokens: CachedTokens, basis: Basis) -> Option<CachedTokens> {
        self.succession.note_tokens(basis);
        self.keep_in_login(tokens)
    }

    pub(crate) fn is_unchanged(&self) -> bool {
        self.succession.is_unchanged()
    }

    fn keep_in_login(&mut self, tokens: CachedTokens) -> Option<CachedTokens> {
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
        // Someone has only refreshed our login for another audience.
        let same = |held: &CachedTokens| {
            held.id_token() == tokens.id_token() && held.login_id() == tokens.login_id()
        };
        if self.tokens().is_some_and(same) {
            self.keep_in_login(tokens)
        } else {
            self.keep(tokens, Basis::NewLogin)
        }
    }

    /// Forgets a login that another process has ended. The policy must agree to the next one.
    pub(crate) fn end_login(&mut self, why: TokenError) {
        self.succession.log_out(why.clone());
        self.install(None, None);
        (self.refusal, self.challenges) = (Some(why.into()), Challenges::default());
    }

    /// Forgets tokens that are withheld already, and whose login has ended. Any stored token will now do.
    pub(crate) fn forget_tokens(&mut self) {
        self.tokens = None;
        self.withheld = Some(TokenRefreshContext::new(TokenRefreshReason::ExpiredCachedToken));
    }

    /// Forgets the refresh token, which the source has refused.
    pub(crate) fn forget_refresh_token(&mut self, refusal: TokenError) {
        self.tokens = self.tokens.take().map(CachedTokens::without_refresh_token);
        self.refusal = Some(refusal.into());
        self.challenges.note_login_ended();
    }

    /// Makes `tokens`, whose id token is `token`, the ones that calls use.
    pub(crate) fn publish(
        &mut self,
        tokens: CachedTokens,
        token: Option<Token>,
        origin: Provenance,
        now: Instant,
        wall: SystemTime,
    ) {
        let current = token.map(|token| {
            let age = tokens.issued_at().map(|at| wall.duration_since(at).unwrap_or_default());
            let issued = age.and_then(|age| now.checked_sub(age));
            self.succession.link(self.token(), &token, issued, (now, wall));
            let left = token.expires_at().and_then(|at| at.duration_since(wall).ok());
            let expires = left.and_then(|left| now.checked_add(left));
            let no_claims_tried = !self.challenges.note_token() || origin == Provenance::Adopted;
            token.origin(|own| (own.expires, own.no_claims_tried) = (expires, no_claims_tried));
            if origin == Provenance::IssuedAfterRejection {
                self.budget.charge(token.clone(), now);
            }
            let due = schedule::refresh_at(&tokens, self.refresh_margin, wall, fastrand::f64());
            let starting =
                origin == Provenance::Adopted && self.rotation.puts_off(self.tokens(), now);
            let put_off = token
                .expires_at()
                .filter(|_| starting)
                .map(|at| schedule::put_off(at, wall, fastrand::f64()));
            Arc::new(Current::new(token, due, put_off))
        });
        self.install(Some(tokens), current);
        self.withhold_misfit();
        if let Some(refresh) = &mut self.refresh {
            refresh.published = true;
        }
    }

    /// Fails the callers that wait for a refresh, and gives up the tokens.
    pub(crate) fn log_out(&mut self) -> Option<CachedTokens> {
        self.end_refresh(Outcome::Done(Err(TokenError::bare(TokenErrorKind::LoggedOut))));
        self.succession.log_out(TokenError::new(TokenErrorKind::LoggedOut, "the login has ended"));
        (self.challenges, self.budget) = Default::default();
        let held = self.tokens.take();
        self.install(None, None);
        held
    }

    /// Replaces the tokens, and forgets all that was known of the old ones.
    fn install(&mut self, tokens: Option<CachedTokens>, current: Option<Arc<Current>>) {
        self.retire_current(current.as_ref().map(|next| next.token()));
        self.logged_out = tokens.is_none();
        self.tokens = tokens;
        self.current = current;
        self.withheld = None;
        self.refusal = None;
        self.touched = true;
        self.note_store_read();
        self.outage = Outage::default();
        self.prompts = Prompts::default();
    }

    pub(crate) fn begin_refresh(&mut self, reason: Option<TokenRefreshReason>) -> SharedOutcome {
        let outcome = SharedOutcome::default();
        self.refresh = Some(RunningRefresh {
            outcome: outcome.clone(),
            published: false,
            prompted: false,
            read: None,
            reason,
        });
        self.touched = true;
        outcome
    }

    /// Backs off after `error`, unless the refresh has published a token and only its hook failed.
    pub(crate) fn record_failure(&mut self, error: &TokenError, now: Instant) {
        if !self.refresh.as_ref().is_some_and(|refresh| refresh.published) {
            self.outage.record_failure(error.clone(), now);
            self.failed_reason = self.refresh.as_ref().and_then(|refresh| refresh.reason);
            // A provider that names a time to wait has answered, and so has not acted.
            let unanswered =
                error.kind() == TokenErrorKind::Unavailable && error.retry_after().is_none();
            self.outage.plan_follow_up(unanswered && self.rotation.is_at_stake(self.tokens()), now);
        }
    }

    /// Gives `outcome` to those who wait. If the refresh's task still runs, it is now overtaken.
    pub(crate) fn end_refresh(&mut self, outcome: Outcome) {
        self.wake_readers();
        if let Some(refresh) = self.refresh.take() {
            self.challenges.note_ending(&outcome);
            let _ = refresh.outcome.set(Ending { outcome, prompted: refresh.prompted });
            self.succession.note_refresh_ended();
        }
    }
}
