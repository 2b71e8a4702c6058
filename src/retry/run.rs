//! The loop that carries the machine's steps out.

use std::future::Future;
use std::iter::once;
use std::task::{Context, Poll, Waker};

use tokio::time::Instant;

use super::account::Route;
use super::attempt::Attempt;
use crate::provider::{Need, Replacement};
use crate::recovery::{
    Answer, Cause, Demand, Event, Facts, IfNoLogin, Machine, Rejection, Step, Streak, worth_keeping,
};
use crate::rt::{self, wall_clock};
use crate::telemetry;
use crate::token::{
    Membership, Token, TokenError, TokenErrorKind, TokenRefreshContext, TokenRefreshReason,
};

/// Why there is no next attempt.
pub(crate) enum Stop {
    /// The last failure stands.
    GaveUp(Cause),
    Provider(TokenError),
}

impl From<TokenError> for Stop {
    fn from(error: TokenError) -> Self {
        Self::Provider(error)
    }
}

/// One call's recovery.
pub(crate) struct Retry {
    route: Route,
    machine: Machine,
    reason: TokenRefreshReason,
    /// The provider's token, as far as the call knows.
    newest: Option<Token>,
    /// What a provider of the user's own issued for this call before that. The manager links its tokens
    /// itself, for only it knows which are of one login.
    earlier: Vec<Token>,
    /// The token that a stream must get away from. Neither it nor an older one is of use.
    leaving: Option<Token>,
    /// The provider's error, until it has given a token again.
    outage: Option<TokenError>,
}

impl Retry {
    pub(crate) fn new(route: Route, deadline: Option<Instant>) -> Self {
        let now = Instant::now();
        let machine = Machine::new(route.limits, deadline, route.hopeless(now), now);
        let reason = TokenRefreshReason::ExpiredCachedToken;
        let (newest, earlier, leaving, outage) = Default::default();
        Self { route, machine, reason, newest, earlier, leaving, outage }
    }

    pub(crate) fn leaving(self, leaving: Option<Token>) -> Self {
        Self { leaving, ..self }
    }

    pub(crate) fn route(&self) -> &Route {
        &self.route
    }

    pub(crate) fn into_membership(self) -> Membership {
        self.route.membership
    }

    /// What has held the call up, for a status that says why it ran out of time.
    pub(crate) fn hindrance(&self) -> Option<String> {
        let rejected =
            (self.machine.rejections() > 0).then(|| "the server had rejected the token".to_owned());
        self.outage.as_ref().map(TokenError::to_string).or(rejected)
    }

    /// Waits for a token, for a call that found none at hand. It may be [none](Token::none).
    pub(crate) async fn first_token(&mut self) -> Result<Token, TokenError> {
        let admissions = |route: &Route| route.membership.terms(|terms| terms.admissions);
        let before = admissions(&self.route);
        match self.run(Event::TimePassed).await {
            Ok(attempt) => Ok(attempt.newest().clone()),
            // If a manager has taken the call to be in a login, this is the end of that login.
            Err(Stop::Provider(error))
                if matches!(error.kind(), TokenErrorKind::LoggedOut | TokenErrorKind::Refused)
                    && self.route.may_go_without()
                    && admissions(&self.route) == before =>
            {
                Ok(Token::none())
            }
            Err(Stop::Provider(error)) => Err(error),
            Err(Stop::GaveUp(_)) => Err(TokenError::new(
                TokenErrorKind::Unavailable,
                "the provider's token has been withdrawn",
            )),
        }
    }

    /// Returns what to send in place of an attempt that no server has processed, as `event` says.
    pub(crate) async fn after_unsent(
        &mut self,
        unsent: &Attempt,
        event: Event,
    ) -> Result<Attempt, Stop> {
        self.take_up(unsent)?;
        self.run(event).await
    }

    /// Returns what to send in place of `rejected`. If the rejection is final, this does not wait, and
    /// only sees to it that the next call has a better token.
    pub(crate) async fn after_rejection(
        &mut self,
        rejected: &Attempt,
        reason: TokenRefreshReason,
        how: Rejection,
    ) -> Result<Attempt, Stop> {
        self.reason = reason;
        if rejected.token().is_none() {
            return self.log_in(how.is_final).await;
        }
        let (token, had_worked) = (self.take_up(rejected)?, rejected.had_worked());
        let is_telling = !how.cut && !how.is_guess && how.claims.is_none();
        token.note(self.route.record().verdict(&token, had_worked && is_telling));
        let (is_final, event) = (how.is_final, Event::Rejected { token, had_worked, how });
        if !is_final {
            return self.run(event).await.inspect(|_| telemetry::retry(reason));
        }
        self.prepare_next_call(event)
    }

    /// Follows the rejection of an attempt that had no token.
    async fn log_in(&mut self, is_final: bool) -> Result<Attempt, Stop> {
        if self.route.limits.if_no_login == IfNoLogin::Anonymous {
            return Err(Stop::GaveUp(Cause { again: false, no_other: true }));
        }
        let (mut route, reason) = (self.route.clone(), self.reason);
        route.limits.if_no_login = IfNoLogin::LogIn;
        route.limits.max_retries = route.limits.max_retries.map(|most| most.saturating_sub(1));
        *self = Self { reason, ..Self::new(route, self.machine.deadline()) };
        if is_final {
            self.prepare_next_call(Event::TimePassed)
        } else {
            self.run(Event::TimePassed).await
        }
    }

    /// Asks for a token if `event` calls for that, but does not wait for it.
    fn prepare_next_call(&mut self, event: Event) -> Result<Attempt, Stop> {
        if let Step::Ask { demand, .. } = self.step(event)? {
            let mut answer = Box::pin(self.ask(demand));
            // Polling it here, not just in a task, lets the provider withdraw the token before the next call.
            match answer.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(Ok(own)) if own.answer() == Answer::NotYet => {
                    _ = self.step(Event::Answered(own.answer()))
                }
                Poll::Ready(_) => {}
                Poll::Pending => rt::spawn(async move { drop(answer.await) }),
            }
        }
        Err(Stop::GaveUp(self.machine.cause(&self.facts(Instant::now()))))
    }

    async fn run(&mut self, mut event: Event) -> Result<Attempt, Stop> {
        let helps = matches!(&event, Event::Rejected { how, .. } if !how.cut);
        loop {
            event = match self.step(event)? {
                Step::Send(token) => {
                    let newest = self.newest.clone().unwrap_or(token.clone());
                    return Ok(Attempt::with(token, newest, helps));
                }
                Step::Ask { demand, limit } => {
                    let limit = limit.and_then(|limit| Instant::now().checked_add(limit));
                    match rt::before(limit, self.ask(demand)).await {
                        Some(answer) => Event::Answered(self.take_answer(answer)?),
                        None => Event::Unanswered,
                    }
                }
                Step::Wait(pause) => {
                    rt::sleep(pause).await;
                    Event::TimePassed
                }
                Step::GiveUp => {
                    let cause = self.machine.cause(&self.facts(Instant::now()));
                    return Err(self.outage.clone().map_or(Stop::GaveUp(cause), Stop::Provider));
                }
            };
        }
    }

    /// Fails if the call's login has ended.
    fn step(&mut self, event: Event) -> Result<Step, TokenError> {
        self.route.membership.check()?;
        let now = Instant::now();
        // Such trouble has lasted since the provider was asked.
        let since = if matches!(event, Event::Answered(_) | Event::Unanswered) {
            self.machine.last_step()
        } else {
            now
        };
        self.route.note(&event, Streak { since, last: now });
        Ok(self.machine.on(event, &self.facts(now)))
    }

    fn facts(&self, now: Instant) -> Facts {
        let mut tokens = Vec::new();
        if let Some(newest) = &self.newest
            && let Some(older) = newest.origin(|own| (!own.superseded).then(|| own.older.clone()))
        {
            let (wall, older) = (wall_clock(), older.iter().chain(&self.earlier));
            let older = older.take_while(|&own| Some(own) != self.leaving.as_ref());
            let older = older.filter(|own| !own.is_expired_at(wall));
            tokens.extend(once(newest).chain(older).map(|own| own.snapshot(now, wall)));
        }
        Facts { now, chance: fastrand::f64(), tokens, route: self.route.record() }
    }

    /// Goes on from `failed`, and returns its token with all its history.
    fn take_up(&mut self, failed: &Attempt) -> Result<Token, TokenError> {
        self.route.admit(failed.token())?;
        self.newest = Some(self.route.account.recognise(failed.newest()));
        Ok(self.route.account.recognise(failed.token()))
    }

    fn ask(&self, demand: Demand) -> impl Future<Output = Result<Replacement, TokenError>> + use<> {
        let context = TokenRefreshContext::new(self.reason).with_attempt(self.machine.rejections());
        let answer = self.route.account.provider().replace(self.newest.clone(), context);
        let (membership, may_go_without) =
            (self.route.membership.clone(), self.route.may_go_without());
        Need { membership, demand, may_go_without }.tell(answer)
    }

    fn take_answer(
        &mut self,
        answer: Result<Replacement, TokenError>,
    ) -> Result<Answer, TokenError> {
        self.route.membership.check()?;
        self.outage = answer.as_ref().err().filter(|error| error.passes_after().is_some()).cloned();
        let (answer, token) = match answer {
            Ok(replacement) => (replacement.answer(), replacement.into_token()),
            // A hook's own call cannot wait for the refresh that runs the hook.
            Err(error) if error.kind() == TokenErrorKind::Reentrant && self.newest.is_some() => {
                return Ok(Answer::NoOther);
            }
            Err(error) => {
                return error.passes_after().map(|wait| Answer::Outage { wait }).ok_or(error);
            }
        };
        self.route.admit(&token)?;
        if self.newest.as_ref().is_some_and(|own| *own == token) {
            self.newest =
                self.newest.take().filter(|own| !own.origin(|own| own.superseded)).or(Some(token));
            return Ok(if answer == Answer::NotYet { answer } else { Answer::NoOther });
        }
        let old = self.newest.replace(token.clone());
        if token.login().is_none() {
            let (now, wall) = (Instant::now(), wall_clock());
            if answer == Answer::Issued {
                token.origin(|origin| _ = origin.issued.get_or_insert(now));
                self.route.account.remember(&token);
            }
            let earlier = old.iter().chain(&self.earlier).filter(|own| **own != token);
            let earlier = earlier.map(|own| own.snapshot(now, wall));
            self.earlier = worth_keeping(
                earlier.filter(|own| own.age.is_some() && own.token.login().is_none()),
            );
        }
        Ok(if answer == Answer::Issued { answer } else { Answer::Adopted })
    }
}
