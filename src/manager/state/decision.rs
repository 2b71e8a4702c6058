//! What the state answers to a caller who wants a token.

use std::time::SystemTime;

use tokio::time::Instant;

use super::State;
use super::outcome::Waiter;
use crate::provider::{Need, Replacement};
use crate::recovery::Urgency;
use crate::token::{
    Token, TokenError, TokenErrorKind, TokenRefreshContext, TokenRefreshReason, Verdict,
};

/// Which token a caller is asking for.
#[derive(Clone, Copy)]
pub(crate) enum Want<'a> {
    Any,
    /// Any token but this one, which a server rejected.
    Other(&'a Token, TokenRefreshContext),
    New,
}

impl Want<'_> {
    pub(crate) fn is_met_by(self, token: &Token) -> bool {
        match self {
            Self::Any => true,
            Self::Other(rejected, _) => rejected != token,
            Self::New => false,
        }
    }
}

/// What a caller is to do.
pub(crate) enum Decision {
    Answer(Result<Replacement, TokenError>),
    Join(Waiter),
    /// Start a refresh, or with `None` look for a login that another process has stored.
    Start(Option<TokenRefreshContext>),
}

impl State {
    pub(crate) fn decide(
        &mut self,
        want: Want<'_>,
        need: &Need,
        now: Instant,
        wall: SystemTime,
    ) -> Decision {
        if need.may_go_without
            && !self.has_login()
            && !need.membership.began_in(&self.succession.login())
        {
            return self.decide_without_login(now);
        }
        let fail = |kind| Decision::Answer(Err(TokenError::bare(kind)));
        let serve = |token: &Token| Decision::Answer(Ok(Replacement::adopted(token.clone())));
        let token = self.token().filter(|own| self.succession.goes_on_with(own));
        if let Err(error) = need.membership.admit(None, Some(self.succession.login()), token) {
            return Decision::Answer(Err(error));
        }
        // A server has accepted the token since it was rejected.
        if self.refresh.is_none()
            && self.last_resort(wall).is_some_and(|own| !own.has(Verdict::Doubted))
        {
            self.withheld = None;
        }
        let mut why = self.withheld;
        if let Want::Other(token, context) = want {
            if self.logged_out {
                return fail(TokenErrorKind::LoggedOut);
            }
            why = self.reject(token, context, need, now).or(why);
            if need.demand.urgency == Urgency::NextCall
                && self.rotation.puts_off(self.tokens(), now)
            {
                // No refresh starts now. So the next call must start it, though others could go on.
                self.withheld = self.withheld.or(why.filter(|_| need.demand.challenge.is_some()));
                return serve(token);
            }
        }
        let held = self.last_resort(wall).cloned();
        let other = held.as_ref().filter(|token| want.is_met_by(token));
        if let Some(token) = other.filter(|_| self.withheld.is_none()) {
            return serve(token);
        }
        if let Some(refresh) = &self.refresh {
            let waiter = if refresh.published { Waiter::ForEnd } else { Waiter::ForAnswer };
            return Decision::Join(waiter(refresh.outcome.clone()));
        }
        if self.closed {
            return fail(TokenErrorKind::ShutDown);
        }
        let context = match (want, why) {
            (Want::New, _) => Some(self.context(TokenRefreshReason::Manual)),
            (_, Some(why)) if why.reason().is_rejection() => Some(why),
            (_, Some(why)) => Some(self.context(why.reason())),
            (_, None) => Some(self.context(TokenRefreshReason::ExpiredCachedToken))
                .filter(|_| held.is_none()),
        };
        let answer = match (self.outage.failure(need.demand.urgency, now), &held) {
            // During a back-off a rejected token is better than none: other routes may accept it.
            (Some(error), _) => other.map_or(Decision::Answer(Err(error)), serve),
            // The budget does not allow another.
            (None, Some(token)) if context.is_none() => {
                Decision::Answer(Ok(Replacement::not_yet(token.clone())))
            }
            (None, _) => return Decision::Start(context),
        };
        if self.outage.take_lookup(now) { Decision::Start(None) } else { answer }
    }

    /// The answer for a call that needs a login, and has had its prompt.
    pub(crate) fn without_prompt(&self, wall: SystemTime) -> Result<Replacement, TokenError> {
        let why = "a login is needed, and this call has asked for one already";
        self.outage.last_error().map_or(Ok(()), Err)?;
        let token =
            self.last_resort(wall).ok_or(TokenError::new(TokenErrorKind::Unavailable, why))?;
        Ok(Replacement::not_yet(token.clone()))
    }

    /// The current token, even if a server has rejected it.
    fn last_resort(&self, wall: SystemTime) -> Option<&Token> {
        let invalidated = self.withheld.is_some_and(|why| !why.reason().is_rejection());
        self.token().filter(|token| !token.is_expired_at(wall) && !invalidated)
    }

    /// Gives `context` back if the rejection of `token` is to cause a refresh. One of an older token is not.
    fn reject(
        &mut self,
        token: &Token,
        context: TokenRefreshContext,
        need: &Need,
        now: Instant,
    ) -> Option<TokenRefreshContext> {
        let current = self.token().filter(|&current| current == token)?;
        if self.withheld.is_none() {
            self.budget.allows(token, need.demand.claim, now).then_some(())?;
            if !need.demand.others_go_on && !need.membership.terms(|terms| terms.prompted) {
                current.note(Verdict::Doubted);
                self.withheld = Some(context);
            }
        }
        if let Some(claims) = &need.demand.challenge {
            self.challenges.want(claims, token);
        }
        Some(context)
    }
}
