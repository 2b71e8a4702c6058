//! The time between two calls of a stream: a new token, a back-off, or the end.
//!
//! [`Reconnects`] decides. This tells it how a call or a search for a token ended, and carries its step out.

use std::time::Duration;

use tokio::time::sleep;
use tonic::{Code, Status};

use super::call::Setup;
use super::connection::{Connection, Ending};
use super::searches::Searches;
use crate::challenge;
use crate::recovery::{Cause, End, Life, Reconnects, Rejection, Reopen};
use crate::retry::Stop;
use crate::rt::{self, BoxFuture};
use crate::stream_scope::{Planned, Sent};
use crate::token::{Membership, TokenErrorKind, rejected_again};

/// What follows a call, or a search for a token.
pub(super) enum Plan {
    /// Open the next call, with these attempts.
    Open(Vec<Planned>),
    /// Back off, and then open the next call.
    Wait(BoxFuture<'static, ()>),
    /// Look for a token, and then ask [`Reopener::searched`].
    Search(BoxFuture<'static, Search>),
    End(Option<Status>),
}

/// A finished search for a token.
pub(super) struct Search {
    found: Result<Searches, Stop>,
    rejected: Sent,
    status: Status,
}

#[derive(Default)]
pub(super) struct Reopener {
    pub(super) reconnects: Reconnects,
    /// They go on until a call works.
    searches: Searches,
    /// Whether a warning has said that no token works.
    warned: bool,
    /// Whether the last call was rejected, perhaps, for a token that nobody may log in for.
    lacked_a_token: bool,
}

impl Reopener {
    /// Also returns the status to show for the call.
    pub(super) fn ended<M>(
        &mut self,
        setup: &Setup<M>,
        connection: &Connection,
        ending: &Ending,
    ) -> (Plan, Status) {
        let (policy, status, scope) =
            (&setup.policy, connection.status(ending), connection.scope());
        let life = connection.life(ending, policy.limits.healthy_after);
        tracing::debug!(code = ?status.code(), lasted = ?life.lasted, "stream disconnected");
        let end = match (ending, TokenErrorKind::of(&status)) {
            (Ending::Clean, _) if !policy.reopen_on_end => End::Fatal,
            (Ending::Clean | Ending::Silent(_), _) => End::Interrupted,
            (Ending::Refused(_), _) => End::RejectedByMessage,
            (_, Some(kind)) if kind.is_outage() => End::Interrupted,
            (_, Some(kind)) if kind != TokenErrorKind::RejectedAgain => End::Fatal,
            (_, kind) if connection.was_rejected(ending) => {
                let refreshes = scope.knows_a_token() || kind.is_some();
                End::Rejected { may_pass: refreshes && ending.is_unauthenticated() }
            }
            _ if !(policy.reconnect_if)(&status) => End::Fatal,
            _ if status.code() == Code::ResourceExhausted => End::Interrupted,
            _ => End::Lost,
        };
        self.lacked_a_token = scope.sent().iter().any(Sent::is_helpless);
        let worked = self.reconnects.note_life(&policy.limits, life, end);
        if worked {
            if !life.delivered {
                scope.note_accepted();
            }
            (self.searches, self.warned) = Default::default();
        }
        if worked || end == End::Interrupted {
            setup.membership.terms(|terms| terms.prompted = false);
        }
        self.plan(setup, life, end, scope.suspect(self.reconnects.rejections()), status)
    }

    /// Also returns the error to show on the handle, if the search failed.
    pub(super) fn searched<M>(
        &mut self,
        setup: &Setup<M>,
        search: Search,
    ) -> (Plan, Option<Status>) {
        let (end, status) = match search.found {
            Ok(searches) => {
                self.searches = searches;
                return (Plan::Open(self.searches.planned()), None);
            }
            Err(Stop::Provider(error)) if error.kind().is_outage() => {
                setup.membership.terms(|terms| terms.prompted = false);
                (End::ProviderIsDown, error.into())
            }
            Err(Stop::Provider(error)) => (End::Fatal, error.into()),
            Err(Stop::GaveUp(_)) if self.lacked_a_token => (End::Fatal, search.status),
            Err(Stop::GaveUp(Cause { no_other: true, .. })) => (End::NoOther, search.status),
            Err(Stop::GaveUp(_)) => (End::NoneWorked, search.status),
        };
        let (plan, status) = self.plan(setup, Life::default(), end, Some(search.rejected), status);
        (plan, Some(status))
    }

    fn plan<M>(
        &mut self,
        setup: &Setup<M>,
        life: Life,
        end: End,
        sent: Option<Sent>,
        status: Status,
    ) -> (Plan, Status) {
        let (limits, membership, searches) =
            (&setup.policy.limits, setup.membership.clone(), std::mem::take(&mut self.searches));
        let next = self.reconnects.after(limits, life, end, sent.is_some(), fastrand::f64());
        let repeated =
            end == End::NoneWorked || (end.is_rejection() && self.reconnects.rejections() > 1);
        let secrets = sent.as_ref().map(|sent| sent.attempt.token().secrets()).unwrap_or_default();
        let status = if repeated { rejected_again(&status, &secrets) } else { status };
        if repeated
            && matches!(next, Reopen::After(_))
            && !std::mem::replace(&mut self.warned, true)
        {
            tracing::warn!(
                error = status.message(),
                "the stream's tokens keep being rejected; it goes on trying"
            );
        }
        let plan = match (next, sent) {
            (Reopen::Never, _) => {
                Plan::End(Some(status.clone()).filter(|own| own.code() != Code::Ok))
            }
            (Reopen::SearchAfter(wait), Some(rejected)) => {
                let max_retries = limits.max_rejections.map(|max| max.saturating_sub(1));
                let (cut, claims) = (
                    life.delivered && life.is_brief(),
                    challenge::claims(status.metadata().as_ref()),
                );
                let (how, status) =
                    (Rejection { cut, claims, ..Rejection::default() }, status.clone());
                Plan::Search(Box::pin(async move {
                    pause(membership, wait).await;
                    let found = searches.after(&rejected, how, max_retries, None).await;
                    Search { found, rejected, status }
                }))
            }
            (Reopen::After(wait) | Reopen::SearchAfter(wait), _) => {
                Plan::Wait(Box::pin(pause(membership, wait)))
            }
        };
        (plan, status)
    }
}

/// A logout cuts it short, so that the next step reports that at once.
fn pause(membership: Membership, wait: Duration) -> impl Future<Output = ()> {
    let timer = (!wait.is_zero()).then(|| sleep(wait));
    async move {
        if let Some(timer) = timer {
            rt::unless(membership.logged_out(), timer).await;
        }
    }
}
