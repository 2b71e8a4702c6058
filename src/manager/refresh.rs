//! The task of one refresh: how it starts, ends, and gives way to a logout.

use std::future::Future;
use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::Instant;
use tracing::Instrument as _;

use super::hooks::Event;
use super::ledger::Ticket;
use super::scope::{Caller, Scope};
use super::session;
use super::shared::Shared;
use super::state::{Outcome, State};
use crate::provider::Replacement;
use crate::rt::{self, BoxFuture};
use crate::source::DynSource;
use crate::telemetry;
use crate::token::{CachedTokens, Token, TokenError, TokenErrorKind, TokenRefreshContext};

/// A refresh that the state knows of, and that has yet to be spawned.
pub(super) struct Refresh {
    job: Job,
    ticket: Ticket,
}

pub(super) struct Job {
    pub(super) shared: Arc<Shared>,
    pub(super) source: Arc<dyn DynSource>,
    pub(super) context: TokenRefreshContext,
    /// A caller asked for it, not a timer, so it may lead to a login that needs a person.
    pub(super) attended: bool,
    /// Has a value before the job is done if `logout` or `set_tokens` overtook it.
    outcome: watch::Receiver<Option<Outcome>>,
    _alive: watch::Receiver<()>,
}

/// Usable tokens.
pub(super) struct Got {
    pub(super) tokens: CachedTokens,
    pub(super) token: Token,
    /// From the source, not from the store.
    pub(super) issued: bool,
}

/// Why a refresh ends without tokens.
pub(super) enum Stop {
    Failed(TokenError),
    /// Only a login would help, and a timer starts none.
    NeedsLogin,
    /// With the source's answer, if one is still to come.
    Overtaken(Option<Fetch>),
}

pub(super) type Fetch = BoxFuture<'static, Result<CachedTokens, TokenError>>;

impl From<TokenError> for Stop {
    fn from(error: TokenError) -> Self {
        Self::Failed(error)
    }
}

impl Refresh {
    pub(super) fn begin(
        shared: &Arc<Shared>,
        state: &mut State,
        context: TokenRefreshContext,
        attended: bool,
    ) -> Self {
        let (source, outcome) = (shared.source.lock().clone(), state.begin_flight());
        let _alive = shared.jobs.subscribe();
        let job = Job { shared: shared.clone(), source, context, attended, outcome, _alive };
        Self { job, ticket: state.turns.queue(shared) }
    }

    /// The state must be unlocked: a job that cannot be spawned is dropped, which locks it.
    pub(super) fn spawn(self, scope: Scope) {
        let shared = self.job.shared.clone();
        let span = tracing::info_span!(
            "token_refresh",
            account = &*shared.config.account,
            reason = tracing::field::Empty,
            source = %self.job.context.source(),
            attempt = self.job.context.attempt(),
        );
        rt::spawn(scope.enter(&shared, Caller::Helper, self.job.run(self.ticket)).instrument(span));
    }
}

impl Job {
    async fn run(mut self, ticket: Ticket) {
        let started = Instant::now();
        let mut turn = ticket.wait().await;
        let got = self.get(&mut turn).await.and_then(|got| self.publish(got));
        if matches!(got, Err(Stop::Overtaken(_))) {
            // The lock goes straight to whoever overtook us, so no other process gets between.
            drop(turn);
        } else {
            turn.finish().await;
        }
        let (label, outcome) = match got {
            Ok(got) => (if got.issued { "issued" } else { "adopted" }, self.announce(got).await),
            Err(Stop::Failed(error)) => {
                tracing::warn!(%error, "token refresh failed");
                let refused = error.kind() == TokenErrorKind::Refused;
                (if refused { "refused" } else { "failed" }, Outcome::Done(Err(error)))
            }
            Err(Stop::NeedsLogin) => {
                tracing::info!("a login is needed; the next call that lacks a token starts it");
                ("deferred", Outcome::Undecided)
            }
            Err(Stop::Overtaken(fetch)) => {
                self.discard(fetch).await;
                ("overtaken", Outcome::Undecided)
            }
        };
        telemetry::refresh(self.context.reason(), label, started.elapsed());
        let _ = self.update(|state| {
            if let Outcome::Done(result) = &outcome {
                let published = state.flight.as_ref().is_some_and(|flight| flight.published);
                if let (Err(error), false) = (result, published) {
                    state.back_off(error.clone(), Instant::now());
                }
                // The timer may have fired in vain while this refresh was under way.
                self.shared.set_timer(state);
            }
            state.end_flight(outcome);
        });
    }

    fn publish(&self, got: Got) -> Result<Got, Stop> {
        let published = self.update(|state| {
            self.shared.publish(
                state,
                got.tokens.clone(),
                Some(got.token.clone()),
                self.mends(&got),
            );
            if let Some(flight) = &mut state.flight {
                flight.published = true;
            }
        });
        match published {
            Ok(()) => Ok(got),
            Err(_) => Err(Stop::Overtaken(Some(Box::pin(async { Ok(got.tokens) })))),
        }
    }

    /// Whether the token is newer than a rejection. One from an early refresh may be older.
    fn mends(&self, got: &Got) -> bool {
        got.issued && self.context.reason().is_rejection()
    }

    async fn announce(&self, got: Got) -> Outcome {
        tracing::debug!(issued = got.issued, expires_at = ?got.tokens.expires_at(), "new token in use");
        if got.issued
            && let Err(error) = self.shared.hook(Event::Success(self.context, &got.tokens)).await
        {
            return Outcome::Done(Err(error.without_secrets(&got.tokens.secrets())));
        }
        let replacement = if self.mends(&got) { Replacement::issued } else { Replacement::adopted };
        Outcome::Done(Ok(replacement(got.token)))
    }

    /// Revokes tokens that arrive after a logout.
    async fn discard(&self, fetch: Option<Fetch>) {
        let logged_out = matches!(*self.outcome.borrow(), Some(Outcome::Done(Err(_))));
        if let Some(fetch) = fetch
            && let Ok(tokens) = fetch.await
            && logged_out
            && let Err(error) = session::revoke(&self.shared, &*self.source, tokens).await
        {
            tracing::warn!(%error, "tokens that were issued during a logout were not revoked");
        }
    }

    /// Changes the state, unless this job has been overtaken.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> Result<T, Stop> {
        // The outcome is only ever sent under the state's lock.
        self.shared
            .update(|state| {
                let live = self.outcome.borrow().is_none();
                live.then(|| change(state))
            })
            .ok_or(Stop::Overtaken(None))
    }

    pub(super) async fn unless_overtaken<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, Stop> {
        let mut outcome = self.outcome.clone();
        let overtaken = async {
            let _ = outcome.wait_for(Option::is_some).await;
        };
        rt::unless(overtaken, work).await.ok_or(Stop::Overtaken(None))
    }
}

impl Drop for Job {
    /// Frees the waiters if the job was dropped with its runtime. A manager can outlive one.
    fn drop(&mut self) {
        let _ = self.update(|state| {
            state.end_flight(Outcome::Done(Err(TokenError::no_runtime())));
        });
    }
}
