//! The part of a refresh that asks the source: with the refresh token first, and then for a login.

use tokio::time::Instant;

use super::access::Overtaken;
use super::adoption::NewTokens;
use super::source::WaitsFor;
use super::spending::{self, Grant, StoreHealth};
use super::{Refresh, Stop, Trigger};
use crate::manager::guard::guard;
use crate::manager::hooks::Event;
use crate::manager::policy::RefreshFailureAction;
use crate::manager::saving::{OnConflict, StoreAccess, Stored};
use crate::manager::state::succession::Basis;
use crate::manager::state::{Provenance, State, schedule};
use crate::rt::wall_clock;
use crate::token::{
    CachedTokens, Token, TokenError, TokenErrorKind, TokenRefreshContext, TokenRefreshReason,
};

/// What came of asking the source. Unlike a [`Stop`], this error may still lead to a login.
type Reply = Result<NewTokens, TokenError>;

impl Refresh {
    /// Gets tokens from the source: with the refresh token if there is one, or else by a login.
    pub(super) async fn fetch_and_save(
        &mut self,
        store: &mut StoreAccess,
        health: StoreHealth,
    ) -> Result<NewTokens, Stop> {
        let held = self.held()?.filter(|held| !held.is_blank());
        let (refusal, rotation) =
            self.state.update(|state| (state.refusal().cloned(), state.rotation().get()))?;
        if held.is_none() && self.context.reason() == TokenRefreshReason::ExpiredCachedToken {
            self.context = TokenRefreshContext::new(TokenRefreshReason::FirstLogin)
                .with_attempt(self.context.attempt());
        }
        tracing::Span::current().record("reason", self.context.reason().as_str());
        let renewable = held.as_ref().is_some_and(|held| held.refresh_token().is_some());
        let login_is_costly =
            refusal.is_some() || self.source.login_waits_for() == WaitsFor::Person;
        let grant = match (renewable, login_is_costly) {
            (true, _) if store.has_private_tokens() => Grant::PrivateRefreshToken,
            (true, _) if store.has_unsaved_refresh_token() => Grant::UnsavedRefreshToken,
            (true, _) => Grant::SharedRefreshToken(rotation),
            (false, true) => Grant::CostlyLogin,
            (false, false) if held.is_none() && self.config.rotates == Some(true) => {
                Grant::SeededLogin
            }
            (false, false) => Grant::FreeLogin,
        };
        let unread = health.loaded.clone().err().filter(|_| held.is_none());
        match spending::may_ask(grant, health) {
            Ok(None) => {}
            Ok(Some(trouble)) => store.warn_unsaved(&trouble),
            Err(error) => return Err(self.report(error).await?.into()),
        }
        if !renewable && login_is_costly && self.trigger == Trigger::Silent {
            return Err(Stop::NeedsLogin);
        }
        if let Some(refusal) = refusal {
            self.consult_policy(refusal).await?;
        }
        if !renewable {
            self.check_prompt()?;
        }

        self.state.unless_overtaken(self.config.run_hook(Event::Start(self.context))).await??;
        if renewable {
            let error = match self.renew(store).await? {
                Ok(new) => return Ok(new),
                Err(error) => self.report(error).await?,
            };
            self.refresh_token_doubted = self.is_in_doubt(&error);
            match (self.trigger, error.kind()) {
                (Trigger::Caller, _) => self.consult_policy(error).await?,
                (Trigger::Silent, TokenErrorKind::Refused) => return Err(Stop::NeedsLogin),
                (Trigger::Silent, _) => return Err(error.into()),
            }
            self.check_prompt()?;
        }
        let basis = match (login_is_costly, renewable) {
            (false, false) => Basis::Service,
            (false, true) if self.claims.is_some() => Basis::ForClaims,
            _ => Basis::NewLogin,
        };
        let previous = self.held()?.map(CachedTokens::without_refresh_token);
        let started = Instant::now();
        let reply = self.ask(store, previous, basis).await?;
        // An outage that ends a login as soon as it would end a refresh has come before any prompt.
        let soon = started.elapsed() < self.config.refresh_timeout.min(self.config.login_timeout);
        let is_early = soon && reply.as_ref().is_err_and(|error| error.kind().is_outage());
        // The source cannot log in by itself, and the store may hold the login that it needs.
        let reply = reply.map_err(|error| {
            unread.filter(|_| error.kind() == TokenErrorKind::Refused).unwrap_or(error)
        });
        if self.source.login_waits_for() == WaitsFor::Person && !is_early {
            // If this refresh is overtaken, the next step says so, with the tokens that are to be revoked.
            let _ = self.state.update(|state| self.record_prompt(state, &reply));
        }
        match reply {
            Ok(new) => Ok(new),
            Err(error) => Err(self.report(error).await?.into()),
        }
    }

    fn record_prompt(&self, state: &mut State, reply: &Reply) {
        let (token, now) = (reply.as_ref().ok().map(|new| new.token.clone()), Instant::now());
        if self.claims.is_some() {
            state.challenges().note_prompt(token, now);
        } else if let Err(error) = reply {
            state.prompts().record_failure(error.clone(), now);
        }
    }

    fn check_prompt(&self) -> Result<(), Stop> {
        let now = Instant::now();
        self.state.update(|state| match &self.claims {
            Some(_) if !state.challenges().may_prompt(now) => Err(Stop::NeedsLogin),
            _ => Ok(state.prompts().check(now)?),
        })?
    }

    /// Whether `error` refuses the refresh token, which may be alive all the same.
    fn is_in_doubt(&self, error: &TokenError) -> bool {
        error.is_inferred_refusal()
            || (self.claims.is_some() && error.kind() == TokenErrorKind::Refused)
    }

    /// Spends the refresh token, and forgets it if it is refused for certain.
    async fn renew(&self, store: &mut StoreAccess) -> Result<Reply, Stop> {
        let mut retried = false;
        loop {
            let refusal = match self.ask(store, self.held()?, Basis::RefreshToken).await? {
                Err(error) if error.kind() == TokenErrorKind::Refused => error,
                reply => return Ok(reply),
            };
            // A refusal can bring a successor of the refresh token, which is no reason to try again.
            let tried = self.held()?;
            // A writer that does not honour the lock may have rotated the token under us.
            let changed = self.load(store).await?;
            let loaded = changed.is_ok();
            if let Some(adopted) = self.follow(changed.unwrap_or(Stored::Same))? {
                return Ok(Ok(adopted));
            }
            let held = self.held()?;
            let [tried, held] = [&tried, &held].map(|tokens| tokens.as_ref()?.refresh_token());
            if held.is_some() && held != tried {
                if std::mem::replace(&mut retried, true) {
                    return Err(self.report(refusal).await?.into());
                }
                continue;
            }
            if self.is_in_doubt(&refusal) {
                return Ok(Err(refusal));
            }
            self.state.update(|state| state.forget_refresh_token(refusal.clone()))?;
            store.stage(None, OnConflict::KeepTheirs);
            if loaded {
                let _ = store.write().await;
            }
            return Ok(Err(refusal));
        }
    }

    /// Asks the source once, and saves its answer.
    async fn ask(
        &self,
        store: &mut StoreAccess,
        previous: Option<CachedTokens>,
        basis: Basis,
    ) -> Result<Reply, Stop> {
        let spent = previous.clone().filter(|held| held.refresh_token().is_some());
        let waits_for =
            if spent.is_some() { WaitsFor::Program } else { self.source.login_waits_for() };
        if waits_for == WaitsFor::Person {
            self.state.update(State::note_prompt)?;
        }
        let mut fetch =
            self.source.fetch(self.context, previous.clone(), self.claims.clone(), waits_for);
        let mut tokens = match self.state.unless_overtaken(&mut fetch).await {
            Ok(Ok(tokens)) => schedule::issued(tokens, previous.as_ref(), wall_clock()),
            Ok(Err(error)) => return Ok(Err(error)),
            // Nobody needs to finish a prompt whose result would be thrown away.
            Err(Overtaken) if waits_for == WaitsFor::Person => return Err(Stop::Overtaken(None)),
            Err(Overtaken) => return Err(Stop::Overtaken(Some(fetch))),
        };

        // A service's next token is its refresh, unless the program has changed its credentials.
        let is_unchanged = || self.state.update(|state| state.is_unchanged()).unwrap_or(false);
        if let Some(previous) = &previous
            && (spent.is_some() || basis == Basis::Service && is_unchanged())
        {
            tokens = tokens.with_extras_of(previous);
        }
        let lack = tokens.take_lack();
        let token = lack.map_or_else(|| Token::of(&tokens), Err);
        if let Err(error) = &token {
            // The old refresh token may be spent, so a new one is kept though the reply is useless.
            if tokens.refresh_token().is_none() {
                return Ok(Err(error.clone()));
            }
            tracing::warn!(%error, "the source gave a refresh token, but no token to use");
            tokens = tokens.without_access_token();
        }
        let tokens = self.save(store, tokens, spent.as_ref(), basis).await?;
        let after_rejection = self.context.reason().is_rejection();
        let origin =
            if after_rejection { Provenance::IssuedAfterRejection } else { Provenance::Issued };
        Ok(token.map(|token| NewTokens { tokens, token, origin }))
    }

    /// Keeps and saves `tokens`, with the old refresh token if they bring none. `spent` is what bought them.
    async fn save(
        &self,
        store: &mut StoreAccess,
        mut tokens: CachedTokens,
        spent: Option<&CachedTokens>,
        basis: Basis,
    ) -> Result<CachedTokens, Stop> {
        let kept = self.state.update(|state| {
            let held = state.tokens().and_then(|held| held.view(self.source.purpose()));
            let old = held.as_ref().and_then(CachedTokens::refresh_token);
            let old = old.filter(|_| !self.refresh_token_doubted);
            if let (None, Some(old)) = (tokens.refresh_token(), old) {
                tokens = tokens.clone().with_refresh_token(old);
            }
            let (new, purpose) = (tokens.clone(), self.source.purpose());
            tokens = match held {
                Some(old) if matches!(basis, Basis::NewLogin | Basis::ForClaims) => {
                    new.record(purpose, None).displacing(&old)
                }
                earlier => new.record(purpose, earlier.as_ref()),
            };
            tokens = state.rotation().mark(tokens.clone(), spent);
            state.keep(tokens.clone(), basis);
        });
        if kept.is_err() {
            return Err(Stop::overtaken_with(tokens));
        }
        let spent = spent.and_then(CachedTokens::refresh_token);
        if let Some(spent) = spent.filter(|&spent| Some(spent) != tokens.refresh_token()) {
            store.note_spent(spent);
        }
        store.stage(Some(tokens.clone()), OnConflict::KeepTheirs);
        if store.may_write() {
            // The saver reports a failure, and tries the write again later.
            let _ = store.write().await;
        }
        Ok(tokens)
    }

    /// Shows `error` to the failure hook, and gives it back unless the hook fails.
    async fn report(&self, error: TokenError) -> Result<TokenError, Stop> {
        self.state
            .unless_overtaken(self.config.run_hook(Event::Failure(self.context, &error)))
            .await??;
        Ok(error)
    }

    /// Succeeds if the policy wants a login after `error`.
    async fn consult_policy(&self, error: TokenError) -> Result<(), Stop> {
        let decide = async { self.config.policy.decide(self.context, &error) };
        match guard(TokenErrorKind::Hook, self.config.refresh_timeout, decide).await? {
            RefreshFailureAction::FallbackToOtp => {
                tracing::info!(%error, "falling back to a login");
                Ok(())
            }
            RefreshFailureAction::Raise => Err(error.into()),
        }
    }
}
