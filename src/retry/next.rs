//! From a failed attempt to the next one.

use std::future::Future;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::time::Instant;

use super::account::Account;
use super::attempt::{Attempt, Kind};
use crate::provider::Replacement;
use crate::recovery::{
    Attempts, Candidates, Limits, MAX_UNKNOWN, Moment, Next, NoToken, Streak, Trouble,
};
use crate::rt::{self, wall_clock};
use crate::telemetry;
use crate::token::{Standing, Token, TokenError, TokenRefreshContext, TokenRefreshReason, Verdict};

/// Whose call this is, and what it may do.
#[derive(Clone)]
pub(crate) struct Route {
    pub(crate) account: Arc<Account>,
    /// The gRPC method, or the path of an HTTP request.
    pub(crate) method: Box<str>,
    pub(crate) limits: Limits,
}

/// Why there is no next attempt.
pub(crate) enum Stop {
    /// The server's rejection stands.
    Rejected,
    /// So it does, for the provider has no other token. It will not try for one before `next_try`,
    /// or never.
    NoOther {
        next_try: Option<Duration>,
    },
    Provider(TokenError),
}

/// One call's recovery, from its first trouble to its end.
pub(crate) struct Retry {
    route: Route,
    attempts: Attempts,
    since: Instant,
    deadline: Option<Instant>,
    rejections: u32,
    first_rejected: Option<Token>,
    rejected_again: bool,
    /// Whether this method is known to reject more tokens than one.
    method_rejects: bool,
    /// The tokens that a provider of the user's own has issued for this call, newest first. The manager
    /// links its tokens itself, for only it knows which are of one login.
    issued: Vec<Token>,
    /// Whether the provider has issued a token for this call.
    refreshed: bool,
    /// When the last attempt left.
    sent_at: Option<Instant>,
    /// The provider's error, until it has given a token again.
    outage: Option<TokenError>,
}

/// A snapshot of the tokens that a call could send.
#[derive(Default)]
struct Tokens {
    tokens: Vec<Token>,
    standings: Vec<Standing>,
    sent: Option<usize>,
    age: Option<Duration>,
    superseded: bool,
}

impl Tokens {
    fn candidates(&self) -> Candidates<'_> {
        let Self { sent, age, superseded, .. } = *self;
        Candidates { standings: &self.standings, sent, age, superseded }
    }
}

impl Retry {
    pub(crate) fn new(route: Route, deadline: Option<Instant>) -> Self {
        let troubles = route.account.troubles(&route.method);
        let hopeless =
            troubles.iter().filter(|(_, streak)| streak.is_hopeless(route.limits.patience));
        Self {
            attempts: Attempts::new(route.limits, hopeless.map(|&(trouble, _)| trouble).collect()),
            method_rejects: troubles.iter().any(|&(trouble, _)| trouble == Trouble::Rejection),
            route,
            since: Instant::now(),
            deadline,
            rejections: 0,
            first_rejected: None,
            rejected_again: false,
            issued: Vec::new(),
            refreshed: false,
            sent_at: None,
            outage: None,
        }
    }

    /// Whether the call was rejected with more tokens than one.
    pub(crate) fn was_rejected_again(&self) -> bool {
        self.rejected_again
    }

    /// What has held the call up, for a status that says why it ran out of time.
    pub(crate) fn cause(&self) -> Option<String> {
        let rejected =
            || (self.rejections > 0).then(|| "the server had rejected the token".to_owned());
        self.outage.as_ref().map(TokenError::to_string).or_else(rejected)
    }

    /// Waits for a token, for a call that found none at hand.
    pub(crate) async fn first_token(&mut self) -> Result<Token, TokenError> {
        loop {
            let error = match self.ask(None, TokenRefreshReason::ExpiredCachedToken).await {
                Ok(replacement) => {
                    self.sent_at = Some(Instant::now());
                    return Ok(replacement.into_token());
                }
                Err(error) => error,
            };
            let Some(wait) = error.passes_after() else { return Err(error) };
            self.note(Trouble::Outage);
            let at = self.moment();
            match self.attempts.without_token(NoToken::Outage { wait }, Candidates::default(), at) {
                Next::Ask { pause } => rt::sleep(pause).await,
                Next::Send { .. } | Next::GiveUp => return Err(error),
            }
        }
    }

    /// Pauses, refreshes or both, and returns what to send in place of `rejected`.
    pub(crate) async fn after_rejection(
        &mut self,
        rejected: &Attempt,
        reason: TokenRefreshReason,
    ) -> Result<Attempt, Stop> {
        let newest = self.note_rejection(rejected);
        let mut tokens = self.tokens(&newest, rejected);
        let mut next = self.attempts.after_rejection(tokens.candidates(), self.moment());
        let mut stop = Stop::Rejected;
        let attempt = loop {
            match next {
                Next::GiveUp => return Err(self.give_up(stop)),
                Next::Ask { pause } => {
                    wait(pause).await;
                    // Another call may have had the token accepted meanwhile.
                    let became_known = tokens.standings[0] == Standing::Unknown
                        && newest.standing() == Standing::Accepted;
                    if became_known && !newest.origin(|origin| origin.superseded) {
                        break Attempt::new(newest.clone(), newest, Kind::Retry);
                    }
                }
                Next::Send { candidate, pause } => {
                    wait(pause).await;
                    if !newest.origin(|origin| origin.superseded) || pause.is_zero() {
                        break Attempt::new(
                            tokens.tokens.swap_remove(candidate),
                            newest,
                            Kind::Retry,
                        );
                    }
                }
            }
            // The first new token is awaited however long it takes, for it may need a login.
            let limit = self.attempts.time_for_refresh(self.moment()).filter(|_| self.refreshed);
            let answer = self.ask(Some(&newest), reason);
            let answer = match limit {
                Some(limit) => rt::unless(rt::sleep(limit), answer).await,
                None => Some(answer.await),
            };
            let Some(answer) = answer else { return Err(self.give_up(stop)) };
            let why = match answer {
                Ok(replacement) if *replacement.token() != newest => {
                    break self.move_on(replacement);
                }
                Ok(same) => {
                    stop = Stop::NoOther { next_try: same.next_try() };
                    same.next_try().map_or(NoToken::NoOther, |_| NoToken::NotYet)
                }
                Err(error) => {
                    let wait = error.passes_after().ok_or(Stop::Provider(error))?;
                    self.note(Trouble::Outage);
                    NoToken::Outage { wait }
                }
            };
            tokens = self.tokens(&newest, rejected);
            next = self.attempts.without_token(why, tokens.candidates(), self.moment());
        };
        self.attempts.count_retry();
        self.sent_at = Some(Instant::now());
        telemetry::retry(reason);
        Ok(attempt)
    }

    /// Sees to it that the next call has a better token than `rejected`, which cannot be sent again.
    pub(crate) fn without_replay(&mut self, rejected: &Attempt, reason: TokenRefreshReason) {
        let newest = self.note_rejection(rejected);
        let mut context =
            TokenRefreshContext::new(reason).with_attempt(self.rejections).for_no_call();
        if !self.route.limits.patience.is_zero() {
            let tokens = self.tokens(&newest, rejected);
            if !tokens.candidates().need_replacing(newest.origin(|origin| origin.after_rejection)) {
                return;
            }
            if self.method_rejects {
                newest.note(Verdict::RejectedOnRetry);
                context = context.for_one_method();
            }
            // One call cannot tell a forbidden method from a revoked token, but the next one can.
            if !rejected.was_accepted() {
                self.note(Trouble::Rejection);
            }
        }
        let mut refresh = self.route.account.provider().replace(Some(newest), context);
        // Polling it here, not just in a task, lets the provider withdraw the token before the next call.
        if refresh.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            rt::spawn(async move { drop(refresh.await) });
        }
    }

    /// Whether a server that refuses connections has been there, so that it may come back.
    pub(crate) fn has_reached_a_server(&self) -> bool {
        self.rejections > 0 || self.route.account.has_reached_a_server()
    }

    /// Pauses, and returns what to send in place of an attempt that never left. `None` gives up.
    pub(crate) async fn after_unsent(
        &mut self,
        unsent: Attempt,
    ) -> Result<Option<Attempt>, TokenError> {
        self.note(Trouble::Unsent);
        let Some(pause) = self.attempts.after_unsent(self.moment()) else { return Ok(None) };
        wait(pause).await;
        let mut attempt = unsent;
        if attempt.newest().origin(|origin| origin.superseded) {
            // After a logout, this fails.
            let answer =
                self.ask(Some(attempt.newest()), TokenRefreshReason::ExpiredCachedToken).await;
            attempt = Attempt::trial(answer?.into_token());
        }
        self.sent_at = Some(Instant::now());
        Ok(Some(attempt))
    }

    /// Returns the newest token that the call knows of.
    fn note_rejection(&mut self, rejected: &Attempt) -> Token {
        let account = &self.route.account;
        let (token, newest) =
            (account.recognise(rejected.token()), account.recognise(rejected.newest()));
        rejected.note_rejected(&token);
        let open = self.sent_at.take().map(|sent| sent.elapsed()).unwrap_or_default();
        if self.attempts.excuses(open, token.was_accepted()) {
            self.since += open;
        }
        self.rejections = self.rejections.saturating_add(1);
        self.rejected_again |= *self.first_rejected.get_or_insert_with(|| token.clone()) != token;
        self.method_rejects |= self.rejected_again;
        if self.method_rejects {
            self.note(Trouble::Rejection);
        }
        newest
    }

    fn tokens(&self, newest: &Token, rejected: &Attempt) -> Tokens {
        let now = Instant::now();
        let (older, age, superseded) =
            newest.origin(|origin| (origin.older.clone(), origin.age(now), origin.superseded));
        let mut tokens = vec![newest.clone()];
        // Once a server has accepted the newest token, no call goes back.
        if matches!(newest.standing(), Standing::Untried | Standing::Unknown) {
            let unknown = self.issued.iter().filter(|own| own.standing() == Standing::Unknown);
            for token in older.iter().chain(unknown) {
                if !tokens.contains(token) {
                    tokens.push(token.clone());
                }
            }
        }
        let wall = wall_clock();
        let standings = tokens.iter().map(|token| token.standing_at(wall)).collect();
        let sent = tokens.iter().position(|token| token == rejected.token());
        Tokens { tokens, standings, sent, age, superseded }
    }

    fn ask(
        &mut self,
        rejected: Option<&Token>,
        reason: TokenRefreshReason,
    ) -> impl Future<Output = Result<Replacement, TokenError>> {
        let at = self.moment();
        let waiting =
            [Trouble::Rejection, Trouble::Outage].map(|own| self.attempts.is_patient(own, at));
        let attempt =
            if rejected.is_some() { self.rejections } else { 1 + u32::from(self.outage.is_some()) };
        let mut context = TokenRefreshContext::new(reason).with_attempt(attempt);
        if waiting == [true; 2] {
            context = context.for_waiting_call();
        }
        if self.method_rejects {
            context = context.for_one_method();
        }
        let answer = self.route.account.provider().replace(rejected.cloned(), context);
        async move {
            let asked = Instant::now();
            let answer = answer.await;
            // A login can take minutes, and the patience is for what follows it.
            if answer.is_ok() && self.outage.is_none() && self.attempts.retries() == 0 {
                self.since += asked.elapsed();
            }
            self.outage = answer.as_ref().err().cloned();
            if let Ok(replacement) = &answer
                && replacement.is_issued()
                && rejected != Some(replacement.token())
                && replacement.token().note_issued_now()
            {
                self.route.account.remember(replacement.token());
                self.issued.insert(0, replacement.token().clone());
                self.issued.truncate(1 + MAX_UNKNOWN);
            }
            answer
        }
    }

    fn move_on(&mut self, replacement: Replacement) -> Attempt {
        let kind = if replacement.is_issued() { Kind::RetryWithIssued } else { Kind::Retry };
        self.refreshed |= replacement.is_issued();
        if kind == Kind::Retry {
            self.attempts.note_adopted();
        }
        Attempt::new(replacement.token().clone(), replacement.into_token(), kind)
    }

    fn give_up(&mut self, stop: Stop) -> Stop {
        match self.outage.take() {
            Some(error) => {
                self.note(Trouble::Outage);
                Stop::Provider(error)
            }
            None => {
                if self.attempts.retries() > 0 {
                    self.note(Trouble::Rejection);
                }
                stop
            }
        }
    }

    /// Tells later calls that this one has met `trouble` until now.
    fn note(&self, trouble: Trouble) {
        let Route { account, method, limits } = &self.route;
        if !limits.patience.is_zero() {
            let streak = Streak { since: self.since, last: Instant::now() };
            account.note_trouble(trouble, method, streak, limits.patience);
        }
    }

    fn moment(&self) -> Moment {
        let now = Instant::now();
        Moment {
            elapsed: now.saturating_duration_since(self.since),
            until_deadline: self.deadline.map(|deadline| deadline.saturating_duration_since(now)),
            chance: fastrand::f64(),
        }
    }
}

async fn wait(pause: Duration) {
    if !pause.is_zero() {
        rt::sleep(pause).await;
    }
}
