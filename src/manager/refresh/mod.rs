//! The task of one refresh: lock, load, adopt or fetch, save, publish.

pub(super) mod access;
pub(super) mod adoption;
mod asking;
pub(super) mod source;
mod spending;
pub(super) mod work;

use std::sync::Arc;

use tokio::time::Instant;

use self::access::{Overtaken, RefreshState};
use self::adoption::NewTokens;
use self::source::{Fetch, Source, WaitsFor};
use self::spending::StoreHealth;
use crate::challenge::ClaimsChallenge;
use crate::manager::config::Config;
use crate::manager::hooks::Event;
use crate::manager::saving::{Reservation, StoreAccess, Stored};
use crate::manager::state::outcome::Outcome;
use crate::manager::state::{Provenance, State};
use crate::provider::Replacement;
use crate::telemetry;
use crate::token::{CachedTokens, TokenError, TokenErrorKind, TokenRefreshContext};

/// Who asked for a refresh.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trigger {
    /// A caller needs it, so it may lead to a login that needs a person.
    Caller,
    /// It is due by the clock, and nobody may be there to log in. Or its caller has had a prompt already.
    Silent,
}

/// Why a refresh ends without tokens.
enum Stop {
    Failed(TokenError),
    /// Only a login would help, and a silent refresh starts none.
    NeedsLogin,
    /// With the source's answer, if one is still to be dealt with.
    Overtaken(Option<Fetch>),
}

impl Stop {
    fn overtaken_with(tokens: CachedTokens) -> Self {
        Self::Overtaken(Some(Box::pin(async { Ok(tokens) })))
    }
}

impl From<TokenError> for Stop {
    fn from(error: TokenError) -> Self {
        Self::Failed(error)
    }
}

impl From<Overtaken> for Stop {
    fn from(_: Overtaken) -> Self {
        Self::Overtaken(None)
    }
}

pub(crate) struct Refresh {
    state: RefreshState,
    source: Source,
    config: Arc<Config>,
    context: TokenRefreshContext,
    trigger: Trigger,
    /// What a server's challenge has asked of the new token.
    claims: Option<ClaimsChallenge>,
    /// The refresh token seems dead. It is kept for now, but must not outlive a login.
    refresh_token_doubted: bool,
}

impl Refresh {
    pub(crate) fn new(
        state: RefreshState,
        source: Source,
        config: Arc<Config>,
        context: TokenRefreshContext,
        trigger: Trigger,
        claims: Option<ClaimsChallenge>,
    ) -> Self {
        Self { state, source, config, context, trigger, claims, refresh_token_doubted: false }
    }

    pub(crate) fn span(&self) -> tracing::Span {
        tracing::info_span!(
            "token_refresh",
            account = &*self.config.account,
            reason = tracing::field::Empty,
            source = %self.context.source(),
            attempt = self.context.attempt(),
        )
    }

    pub(crate) async fn run(mut self, reservation: Reservation) {
        let started = Instant::now();
        let mut store = reservation.wait().await;
        let result = self.replace_tokens(&mut store).await;
        if matches!(result, Err(Stop::Overtaken(_))) {
            // The lock goes straight to whoever overtook us, so no other process gets between.
            drop(store);
        } else {
            store.finish().await;
        }
        let (label, outcome) = self.conclude(result).await;
        telemetry::refresh(self.context.reason(), label, started.elapsed());
        self.state.finish(outcome);
    }

    async fn replace_tokens(&mut self, store: &mut StoreAccess) -> Result<NewTokens, Stop> {
        let locked = self.lock(store).await?;
        let (stored, loaded) = match self.load(store).await? {
            Ok(stored) => (stored, Ok(())),
            // Under the lock, nobody else can have spent a refresh token that was never saved.
            Err(_) if store.has_unsaved_tokens() && store.may_write() => (Stored::Same, Ok(())),
            Err(error) => (Stored::Same, Err(error)),
        };
        let new = match self.follow(stored)? {
            Some(adopted) => adopted,
            None => {
                if loaded.is_ok() {
                    self.state.update(State::note_store_read)?;
                }
                let writable = self.state.unless_overtaken(store.check_writable()).await?;
                self.fetch_and_save(store, StoreHealth { locked, loaded, writable }).await?
            }
        };
        match self.state.publish(new.tokens.clone(), new.token.clone(), new.origin) {
            Ok(()) => Ok(new),
            Err(Overtaken) => Err(Stop::overtaken_with(new.tokens)),
        }
    }

    async fn lock(&self, store: &mut StoreAccess) -> Result<Result<(), TokenError>, Overtaken> {
        // The lock's holder may be in a login. Only a caller waits that long for it.
        let waits_for = match self.trigger {
            Trigger::Caller => self.source.login_waits_for(),
            Trigger::Silent => WaitsFor::Program,
        };
        self.state.unless_overtaken(store.lock_within(waits_for.limit(&self.config))).await
    }

    async fn load(&self, store: &mut StoreAccess) -> Result<Result<Stored, TokenError>, Overtaken> {
        self.state.unless_overtaken(store.load_changed(self.source.purpose())).await
    }

    /// The newest tokens as this refresh's source may see them.
    fn held(&self) -> Result<Option<CachedTokens>, Overtaken> {
        self.state.update(|state| state.tokens()?.view(self.source.purpose()))
    }

    /// Follows what someone else has stored. Returns their tokens if the source need not be asked.
    fn follow(&self, stored: Stored) -> Result<Option<NewTokens>, Stop> {
        match stored {
            Stored::Same => Ok(None),
            Stored::Changed(tokens) => {
                Ok(adoption::adopt(&self.state, tokens, self.context.reason())?)
            }
            Stored::Ended(why) => {
                let ended = adoption::follow_logout(&self.state, &self.source, why)?;
                ended.map_or(Ok(None), |error| Err(error.into()))
            }
        }
    }

    /// Does what is left once the store is free. Returns the metric's label, and the outcome.
    async fn conclude(&self, result: Result<NewTokens, Stop>) -> (&'static str, Outcome) {
        match result {
            Ok(new) => {
                let label = if new.origin == Provenance::Adopted { "adopted" } else { "issued" };
                (label, Outcome::Done(self.announce(new).await))
            }
            Err(Stop::Failed(error)) if self.may_be_about_claims(&error) => {
                tracing::warn!(%error, "got no token with the claims that the server asks for");
                ("refused", Outcome::Unmet(Some(error)))
            }
            Err(Stop::NeedsLogin) if self.claims.is_some() => ("deferred", Outcome::Unmet(None)),
            Err(Stop::Failed(error)) => {
                tracing::warn!(%error, "token refresh failed");
                let refused = error.kind() == TokenErrorKind::Refused;
                (if refused { "refused" } else { "failed" }, Outcome::Done(Err(error)))
            }
            Err(Stop::NeedsLogin) => {
                tracing::info!("a login is needed; the next call that lacks a token starts it");
                ("deferred", Outcome::NeedsLogin)
            }
            Err(Stop::Overtaken(fetch)) => {
                self.discard(fetch).await;
                ("overtaken", Outcome::Undecided)
            }
        }
    }

    fn may_be_about_claims(&self, error: &TokenError) -> bool {
        self.claims.is_some()
            && error.retry_after().is_none()
            && match error.kind() {
                TokenErrorKind::Refused | TokenErrorKind::Misconfigured => true,
                // The login that followed a refusal has failed or timed out.
                kind => kind.is_outage() && self.refresh_token_doubted,
            }
    }

    async fn announce(&self, new: NewTokens) -> Result<Replacement, TokenError> {
        let issued = new.origin != Provenance::Adopted;
        tracing::debug!(issued, expires_at = ?new.tokens.expires_at(), "new token in use");
        if issued {
            let hook = self.config.run_hook(Event::Success(self.context, &new.tokens)).await;
            hook.map_err(|error| error.without_secrets(&new.tokens.secrets()))?;
        }
        Ok(match new.origin {
            Provenance::IssuedAfterRejection => Replacement::issued(new.token),
            // The token of an early refresh may be older than a waiting caller's rejection.
            Provenance::Issued | Provenance::Adopted => Replacement::adopted(new.token),
        })
    }

    /// Revokes tokens that arrive after a logout.
    async fn discard(&self, fetch: Option<Fetch>) {
        let logged_out = self.state.is_overtaken_by_logout();
        if let Some(fetch) = fetch
            && let Ok(tokens) = fetch.await
            && logged_out
            && let Err(error) = self.source.revoke(tokens).await
        {
            tracing::warn!(%error, "tokens that were issued during a logout were not revoked");
        }
    }
}
