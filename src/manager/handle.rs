use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::AUTHORIZATION;

use super::coordinator::Coordinator;
use super::state::State;
use super::state::decision::Want;
use super::state::status::{StatusSubscription, TokenStatus};
use crate::provider::{CurrentTokenProvider, Need, Replacement};
use crate::source::TokenSource;
use crate::token::{CachedTokens, Token, TokenError, TokenRefreshContext, Verdict};

/// Keeps one account's token fresh.
///
/// Clones share everything, and dropping the last one ends the background work. At most one refresh
/// runs at a time, in a task of its own, so a manager is used inside a Tokio runtime.
///
/// ```
/// use std::time::Duration;
/// use tonic_reauth::{CachedTokens, TokenManager, source_fn};
///
/// # #[tokio::main] async fn main() -> Result<(), tonic_reauth::TokenError> {
/// let source = source_fn(|_request| async {
///     Ok(CachedTokens::new("token").with_lifetime(Duration::from_secs(3600)))
/// });
/// let tokens = TokenManager::builder(source).build();
/// assert_eq!(tokens.get().await?.expose(), "token");
/// # Ok(()) }
/// ```
///
/// Managers are independent, so a program can have many. If the source itself holds a clone, as it
/// does when it logs in over the wrapped channel, the last clone is never dropped. End such a
/// manager with [`shutdown`](Self::shutdown).
///
/// # Failures
///
/// If a source, store or hook panics or hangs, the refresh fails with an error. A rejection that
/// arrives after its token has been replaced starts no new refresh.
///
/// After a failed refresh the manager waits before the next. The wait starts at 250 ms and doubles
/// up to 30 s, and jitter shortens it by up to 20%. While a call is waiting out an outage within
/// its [patience](crate::AuthLayer::patience), the wait lasts 500 ms at most. A call never shortens
/// the wait after a refusal, or a [`Retry-After`](crate::SourceError::with_retry_after).
///
/// The manager also limits how many refreshes it makes for rejections when new tokens help no call.
/// That count starts over when you log out, or set tokens, credentials or a source.
///
/// # Prompts
///
/// If a prompt leads to no login, the manager pauses before it shows another. The pause ends when
/// you call [`refresh`](Self::refresh), [`refresh_and_get`](Self::refresh_and_get) or
/// [`logout`](Self::logout), when you set tokens, credentials or a source, and when the manager
/// finds another process's login. There is no pause if an outage ends the login within the
/// [`refresh_timeout`](crate::TokenManagerBuilder::refresh_timeout).
///
/// # Current-thread runtimes
///
/// Such a runtime stands still between two calls of `block_on`, as in a blocking wrapper. So a
/// refresh that no call waits for runs on a helper thread, which all managers share. If a caller
/// gives up on a refresh, the next caller carries it on.
///
/// A connection that belongs to the idle runtime stays stuck, and a refresh that uses one fails at
/// the `refresh_timeout`. The HTTP client of the built-in sources keeps no connections.
#[derive(Clone)]
pub struct TokenManager(Arc<Coordinator>);

impl TokenManager {
    pub(super) fn new(coordinator: Arc<Coordinator>) -> Self {
        Self(coordinator)
    }

    #[cfg(test)]
    pub(super) fn subscribers(&self) -> usize {
        self.0.state().subscribers()
    }

    /// The current token, after a refresh or login if there is no usable one.
    ///
    /// # Errors
    ///
    /// If the refresh that this call waited for fails. While the manager backs off after a failure,
    /// this returns the newest token if that is still usable, and otherwise that failure's error
    /// at once.
    pub async fn get(&self) -> Result<Token, TokenError> {
        let token = match self.current_token() {
            Some(token) => token,
            None => self.obtain(Want::Any).await?,
        };
        Ok(token.stand_ins().next().map_or(token, |older| older.token))
    }

    /// For the application itself, which takes the token of whoever is logged in.
    async fn obtain(&self, want: Want<'_>) -> Result<Token, TokenError> {
        let need = Need::default();
        need.membership.terms(|terms| terms.allows_subject_change = true);
        self.0.obtain(want, need).await.map(Replacement::into_token)
    }

    /// `authorization: Bearer <token>`, for clients that the layer does not wrap.
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get).
    pub async fn to_headers(&self) -> Result<HeaderMap, TokenError> {
        Ok(HeaderMap::from_iter([(AUTHORIZATION, self.get().await?.bearer_header().clone())]))
    }

    /// Stops handing out the current token. Nothing is fetched until the next use.
    pub fn invalidate(&self) {
        self.0.state().update(State::invalidate);
    }

    /// Starts a refresh in the background, unless one is under way or backing off. The current token
    /// stays in use until it ends. This also ends the pause that follows a prompt with no login.
    pub fn refresh(&self) {
        self.0.refresh_in_background();
    }

    /// Refreshes, or joins the refresh under way, and returns its token. Like
    /// [`refresh`](Self::refresh), this ends the pause that follows a prompt with no login.
    ///
    /// # Errors
    ///
    /// As for [`get`](Self::get).
    pub async fn refresh_and_get(&self) -> Result<Token, TokenError> {
        self.obtain(Want::New).await
    }

    /// Refreshes after each `interval`, whether or not the token is in use. A later call replaces
    /// the interval, and `None` ends it. An interval below 100 ms is raised to that, with a warning.
    pub fn refresh_every(&self, interval: impl Into<Option<Duration>>) {
        self.0.refresh_every(interval.into());
    }

    /// Uses and saves the tokens of a login that was done elsewhere. The result of a refresh that
    /// is under way is discarded. If you have only a refresh token, leave the id token empty.
    ///
    /// # Errors
    ///
    /// If the id token is invalid, or the tokens come from a store that knows them to be of another
    /// issuer or client, nothing changes. If the store fails, the tokens are in use all the same,
    /// and the save is tried again.
    pub async fn set_tokens(&self, tokens: CachedTokens) -> Result<(), TokenError> {
        self.0.set_tokens(tokens).await
    }

    /// Forgets the tokens, marks the logout in the store, and has the source revoke them. If a
    /// refresh is under way, its callers get an error, and its tokens are revoked too. The next use
    /// of the manager logs in again.
    ///
    /// # Errors
    ///
    /// If the store or the revocation failed. The other steps were taken all the same.
    pub async fn logout(&self) -> Result<(), TokenError> {
        self.0.logout().await
    }

    /// Finishes the manager's work. Call this before a short-lived program ends.
    ///
    /// It waits until a refresh under way has been saved, repeats a refresh whose reply may have
    /// been lost, and ends all background work. It abandons a login that waits for a person.
    /// Afterwards the manager hands out the current token until that expires.
    ///
    /// # Errors
    ///
    /// If the store still lacks the newest tokens after one last try.
    pub async fn shutdown(&self) -> Result<(), TokenError> {
        self.0.shutdown().await
    }

    /// Whether there is a token to hand out.
    pub fn status(&self) -> TokenStatus {
        self.0.state().status()
    }

    /// Subscribes to changes of [`status`](Self::status).
    pub fn subscribe(&self) -> StatusSubscription {
        self.0.state().subscribe()
    }

    /// Uses `source` from the next refresh on, and ends any back-off.
    ///
    /// The tokens stay if they fit the new source's [purpose](TokenSource::purpose), or if either
    /// source has none. The new source is then handed the old refresh token. If it must not see
    /// that, call [`logout`](Self::logout) first.
    pub fn set_source(&self, source: impl TokenSource) {
        let purpose = source.purpose().map(Arc::new);
        self.0.set_source(Arc::new(source), purpose);
    }

    /// Sets the credentials of type `T` that the source reads from its
    /// [`TokenRequest`](crate::TokenRequest), and ends any back-off.
    pub fn set_credentials<T: Send + Sync + 'static>(&self, credentials: T) {
        self.update_credentials(|_| credentials);
    }

    /// Like [`set_credentials`](Self::set_credentials), but `update` computes the new credentials
    /// from the previous ones, in one atomic step. `update` must not set this manager's credentials
    /// itself.
    pub fn update_credentials<T: Send + Sync + 'static>(
        &self,
        update: impl FnOnce(Option<&T>) -> T,
    ) {
        self.0.update_credentials(update);
    }
}

impl CurrentTokenProvider for TokenManager {
    #[inline]
    fn current_token(&self) -> Option<Token> {
        self.0.current_token()
    }

    async fn replace_token(
        &self,
        rejected: Option<&Token>,
        context: TokenRefreshContext,
    ) -> Result<Replacement, TokenError> {
        let need = Need::current().unwrap_or_else(|| {
            rejected.inspect(|token| token.note(Verdict::Revoked));
            Need::default()
        });
        rejected.map_or(Ok(()), |token| need.membership.admit(None, token.login(), Some(token)))?;
        self.0.obtain(rejected.map_or(Want::Any, |token| Want::Other(token, context)), need).await
    }
}

impl fmt::Debug for TokenManager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenManager")
            .field("account", &self.0.account())
            .field("status", &self.status())
            .finish_non_exhaustive()
    }
}
