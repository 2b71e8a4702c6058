//! The time between two calls of a stream: a new token, a back-off, or the end.

use std::error::Error;
use std::iter::successors;
use std::time::Duration;

use tokio::time::sleep;
use tonic::{Code, Status};

use super::connection::{Connection, Ending};
use super::policy::ReconnectPolicy;
use crate::recovery::{Interruption, LASTING, Life, Outlook, Reconnects, Recovery};
use crate::retry::{Attempt, Retry, Stop};
use crate::rt::BoxFuture;
use crate::stream_scope::Sent;
use crate::token::{
    REJECTED_AGAIN, TokenError, TokenErrorKind, TokenRefreshReason, rejected_again,
};

/// What follows a call, or a search for a token.
pub(super) enum Plan {
    /// Open the next call, as this attempt if a rejection has decided that.
    Open(Option<Attempt>),
    Wait(Duration),
    /// Look for a token, and then ask [`Reopener::searched`].
    Search(BoxFuture<'static, Search>),
    End(Option<Status>),
}

/// A finished search for a token.
pub(super) struct Search {
    retry: Box<Retry>,
    found: Result<Attempt, Stop>,
    rejected: Sent,
    status: Status,
}

#[derive(Default)]
pub(super) struct Reopener {
    reconnects: Reconnects,
    /// The recovery under way, until a token works.
    retry: Option<Box<Retry>>,
    /// Whether the stream has used its patience up since a token last worked.
    impatient: bool,
    /// Whether the last rejection may pass with time.
    may_pass: bool,
    /// Whether it was a message at the start of a call.
    refused_at_once: bool,
}

impl Reopener {
    pub(super) fn ended(
        &mut self,
        policy: &ReconnectPolicy,
        connection: &Connection,
        ending: &Ending,
    ) -> Plan {
        let (life, status) =
            (connection.life(ending, policy.limits.healthy_after), ending.status());
        tracing::debug!(code = ?status.code(), lasted = ?life.lasted, "stream disconnected");
        // A server that refuses one topic of several may have answered for the others first.
        let refused_at_once = matches!(ending, Ending::Refused(_)) && life.lasted < LASTING;
        self.refused_at_once = refused_at_once;
        let life = Life {
            delivered: life.delivered && !(refused_at_once && self.reconnects.rejections() > 0),
            ..life
        };
        if life.proves_token() {
            connection.scope().note_accepted();
            (self.retry, self.impatient, self.may_pass) = (None, false, false);
        }
        self.reconnects.connection_ended(&policy.limits, life);

        let (reconnect, why) = match (ending, provider_failure(&status)) {
            (Ending::Clean, _) if !policy.reopen_on_end => return Plan::End(None),
            (Ending::Clean | Ending::Silent(_), _) => (true, Interruption::Other),
            (_, Some(kind)) => (kind.is_outage(), Interruption::Other),
            _ if connection.was_rejected(ending) => {
                let sent = connection.scope().last_sent();
                // A layer that the stream cannot see shows by its words that it has tried another token.
                let refreshes =
                    sent.is_some() || self.may_pass || status.message().starts_with(REJECTED_AGAIN);
                self.may_pass = refreshes
                    && status.code() == Code::Unauthenticated
                    && matches!(ending, Ending::Error(_));
                let recovery = match &sent {
                    Some(_) if refused_at_once => Recovery::Wait,
                    Some(sent) if sent.attempt.is_retry_with_old_token() => Recovery::SearchAgain,
                    Some(_) => Recovery::Search,
                    None => Recovery::Wait,
                };
                return self.rejected(policy, sent, status, life, recovery);
            }
            _ if status.code() == Code::ResourceExhausted => {
                ((policy.reconnect_if)(&status), Interruption::Other)
            }
            _ => ((policy.reconnect_if)(&status), Interruption::Lost(life)),
        };
        self.interrupted(policy, reconnect.then_some(why), status)
    }

    /// Also returns the error to show on the handle, if the provider failed.
    pub(super) fn searched(
        &mut self,
        policy: &ReconnectPolicy,
        search: Search,
    ) -> (Plan, Option<Status>) {
        let Search { retry, found, rejected, status } = search;
        let plan = match found {
            Ok(attempt) => {
                self.retry = Some(retry);
                Plan::Open(Some(attempt))
            }
            Err(Stop::Provider(error)) => {
                self.reconnects.excuse_rejection();
                let why = error.kind().is_outage().then_some(Interruption::Other);
                let status = Status::from(error);
                return (self.interrupted(policy, why, status.clone()), Some(status));
            }
            // The same token is not worth a call, so this counts as its next rejection.
            Err(Stop::NoOther { next_try: None }) => {
                (self.impatient, self.may_pass) = (true, false);
                self.rejected(policy, Some(rejected), status, Life::default(), Recovery::Wait)
            }
            Err(Stop::NoOther { next_try: Some(wait) })
                if policy.limits.max_rejections.is_some() =>
            {
                search_after(wait, retry, rejected, status)
            }
            Err(Stop::Rejected | Stop::NoOther { .. }) => {
                self.impatient = true;
                // A refusal by message has been counted already.
                let outlook = if self.refused_at_once { Outlook::MayPass } else { self.outlook() };
                match self.reconnects.gave_up(&policy.limits, outlook, fastrand::f64()) {
                    Some(wait) => Plan::Wait(wait),
                    None => Plan::End(Some(rejected_again(
                        &status,
                        Some(rejected.attempt.token().expose()),
                    ))),
                }
            }
        };
        (plan, None)
    }

    /// Whether the default limit on refusals by message has just ended the stream.
    pub(super) fn has_given_up_on_refusals(&self, policy: &ReconnectPolicy) -> bool {
        self.refused_at_once
            && policy.limits.max_rejections.is_none()
            && self.reconnects.is_over(&policy.limits)
    }

    fn outlook(&self) -> Outlook {
        if self.may_pass { Outlook::MayPass } else { Outlook::Lasting }
    }

    fn interrupted(
        &mut self,
        policy: &ReconnectPolicy,
        why: Option<Interruption>,
        status: Status,
    ) -> Plan {
        self.retry = None;
        match why.and_then(|why| self.reconnects.interrupted(&policy.limits, why, fastrand::f64()))
        {
            Some(wait) => Plan::Wait(wait),
            None => Plan::End(Some(status).filter(|status| status.code() != Code::Ok)),
        }
    }

    fn rejected(
        &mut self,
        policy: &ReconnectPolicy,
        sent: Option<Sent>,
        status: Status,
        life: Life,
        recovery: Recovery,
    ) -> Plan {
        let Some(wait) = self.reconnects.rejected(
            &policy.limits,
            life,
            recovery,
            self.outlook(),
            fastrand::f64(),
        ) else {
            let token = sent.as_ref().map(|sent| sent.attempt.token().expose());
            let repeated = self.reconnects.rejections() > 1;
            return Plan::End(Some(if repeated { rejected_again(&status, token) } else { status }));
        };
        // Where the layer did not see the stream, it has started the refresh itself.
        let Some(sent) = sent else { return Plan::Wait(wait) };
        let retry = self.retry.take().unwrap_or_else(|| {
            let mut route = sent.route.clone();
            // The layer's `max_retries` is for calls. A stream has `max_rejections`.
            route.limits.max_retries =
                policy.limits.max_rejections.map(|max| max.saturating_sub(1));
            if self.impatient {
                route.limits.patience = Duration::ZERO;
            }
            Box::new(Retry::new(route, None))
        });
        search_after(wait, retry, sent, status)
    }
}

fn search_after(wait: Duration, mut retry: Box<Retry>, rejected: Sent, status: Status) -> Plan {
    Plan::Search(Box::pin(async move {
        if !wait.is_zero() {
            sleep(wait).await;
        }
        let reason = TokenRefreshReason::StreamUnauthenticated;
        let found = retry.after_rejection(&rejected.attempt, reason).await;
        Search { retry, found, rejected, status }
    }))
}

/// Why the layer had no token for the call, if that is what `status` says.
fn provider_failure(status: &Status) -> Option<TokenErrorKind> {
    successors(status.source(), |&error| error.source())
        .find_map(|error| error.downcast_ref::<TokenError>())
        .map(TokenError::kind)
        .filter(|&kind| kind != TokenErrorKind::RejectedAgain)
}
