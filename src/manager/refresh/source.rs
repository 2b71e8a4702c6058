//! Calls the user's source: with the credentials, within a time limit, and with no secret in errors.

use std::sync::Arc;
use std::time::Duration;

use crate::challenge::ClaimsChallenge;
use crate::manager::config::Config;
use crate::manager::guard::guard;
use crate::manager::scope::{Caller, Scope};
use crate::manager::state::Purpose;
use crate::rt::{self, BoxFuture, Mutex};
use crate::source::{Credentials, DynSource, TokenRequest};
use crate::token::{
    CachedTokens, TokenError, TokenErrorKind, TokenPurpose, TokenRefreshContext, TokenRefreshReason,
};

/// A request to the source, which can outlive the refresh that made it.
pub(crate) type Fetch = BoxFuture<'static, Result<CachedTokens, TokenError>>;

/// Who has to act before a wait ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WaitsFor {
    Person,
    Program,
}

impl WaitsFor {
    pub(crate) fn limit(self, config: &Config) -> Duration {
        match self {
            Self::Person => config.login_timeout,
            Self::Program => config.refresh_timeout,
        }
    }
}

/// A clone keeps its source when the original's is replaced. All clones share the credentials.
#[derive(Clone)]
pub(crate) struct Source {
    inner: Arc<dyn DynSource>,
    purpose: Purpose,
    credentials: Arc<Mutex<Credentials>>,
    config: Arc<Config>,
}

impl Source {
    pub(crate) fn new(
        inner: Arc<dyn DynSource>,
        purpose: Purpose,
        credentials: Credentials,
        config: Arc<Config>,
    ) -> Self {
        Self { inner, purpose, credentials: Arc::new(Mutex::new(credentials)), config }
    }

    pub(crate) fn replace(
        &mut self,
        inner: Arc<dyn DynSource>,
        purpose: Purpose,
    ) -> Arc<dyn DynSource> {
        self.purpose = purpose;
        std::mem::replace(&mut self.inner, inner)
    }

    pub(crate) fn purpose(&self) -> Option<&TokenPurpose> {
        self.purpose.as_deref()
    }

    /// `changed` runs before any request can see the new credentials.
    pub(crate) fn update_credentials<T: Send + Sync + 'static>(
        &self,
        update: impl FnOnce(Option<&T>) -> T,
        changed: impl FnOnce(),
    ) {
        let mut credentials = self.credentials.lock();
        let next = update(credentials.get());
        credentials.set(next);
        changed();
    }

    pub(crate) fn login_waits_for(&self) -> WaitsFor {
        if self.inner.needs_person() { WaitsFor::Person } else { WaitsFor::Program }
    }

    /// Asks for tokens. Closing the manager ends or prevents a request that waits for a person.
    pub(crate) fn fetch(
        &self,
        context: TokenRefreshContext,
        previous: Option<CachedTokens>,
        claims: Option<ClaimsChallenge>,
        waits_for: WaitsFor,
    ) -> Fetch {
        let (source, config) = (self.inner.clone(), self.config.clone());
        let request = TokenRequest { claims, ..self.request(context, previous) };
        let limit = waits_for.limit(&self.config);
        Box::pin(Scope::current().enter(self.config.id, Caller::Source, async move {
            let reply =
                guard(TokenErrorKind::Unavailable, limit, source.fetch_boxed(request.clone()));
            let reply = match waits_for {
                WaitsFor::Person if config.closed.initialized() => None,
                WaitsFor::Person => rt::unless(config.closed.wait(), reply).await,
                WaitsFor::Program => Some(reply.await),
            };
            let reply = reply.unwrap_or(Err(TokenError::bare(TokenErrorKind::ShutDown)))?;
            reply.map_err(|error| TokenError::from(error).without_secrets(&request.secrets()))
        }))
    }

    pub(crate) async fn revoke(&self, tokens: CachedTokens) -> Result<(), TokenError> {
        let Some(tokens) = tokens.view(self.purpose()) else {
            tracing::warn!("the login was of another issuer or client, so it was not revoked");
            return Ok(());
        };
        let context = TokenRefreshContext::new(TokenRefreshReason::Manual);
        let (request, limit) = (self.request(context, Some(tokens)), self.config.refresh_timeout);
        let reply =
            guard(TokenErrorKind::Unavailable, limit, self.inner.revoke_boxed(request.clone()));
        let reply = Scope::current().enter(self.config.id, Caller::Source, reply).await?;
        reply.map_err(|error| TokenError::from(error).without_secrets(&request.secrets()))
    }

    fn request(
        &self,
        context: TokenRefreshContext,
        previous: Option<CachedTokens>,
    ) -> TokenRequest {
        let (account, credentials) = (self.config.account.clone(), self.credentials.lock().clone());
        TokenRequest { context, account, previous, credentials, claims: None }
    }
}
