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
use crate::token::{Standing, Token, TokenError, TokenRefreshContext, TokenRefreshReason};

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
    /// Tokens that this call gave up on while they were unknown, newest first.
    unknown: Vec<Token>,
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
            unknown: Vec::new(),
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
                Ok(replacement) => return Ok(replacement.into_token()),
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
                Next::Ask { pause } => wait(pause).await,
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
            let why = match self.ask(Some(&newest), reason).await {
                Ok(replacement) if *replacement.token() != newest => {
                    break self.move_on(newest, replacement);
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
        telemetry::retry(reason);
        Ok(attempt)
    }

    /// Sees to it that the next call has a better token than `rejected`, which cannot be sent again.
    pub(crate) fn without_replay(&mut self, rejected: &Attempt, reason: TokenRefreshReason) {
        let newest = self.note_rejection(rejected);
        let has_better = self.tokens(&newest, rejected).standings.iter().any(|own| own.is_usable());
        if has_better && !self.route.limits.patience.is_zero() {
            return;
        }
        let context = TokenRefreshContext::new(reason).with_attempt(self.rejections);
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

    /// Pauses, and says whether to send an attempt that never left again.
    pub(crate) async fn after_unsent(&mut self) -> bool {
        self.note(Trouble::Unsent);
        let Some(pause) = self.attempts.after_unsent(self.moment()) else { return false };
        wait(pause).await;
        true
    }

    /// Returns the newest token that the call knows of.
    fn note_rejection(&mut self, rejected: &Attempt) -> Token {
        let account = &self.route.account;
        let (token, newest) =
            (account.recognise(rejected.token()), account.recognise(rejected.newest()));
        rejected.note_rejected(&token);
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
            for token in older.iter().chain(&self.unknown) {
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
        let mut context = TokenRefreshContext::new(reason).with_attempt(self.rejections);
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
            }
            answer
        }
    }

    fn move_on(&mut self, old: Token, replacement: Replacement) -> Attempt {
        if old.standing() == Standing::Unknown && old.origin(|origin| origin.issued.is_some()) {
            self.unknown.insert(0, old);
            self.unknown.truncate(MAX_UNKNOWN);
        }
        let kind = if replacement.is_issued() { Kind::RetryWithIssued } else { Kind::Retry };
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
