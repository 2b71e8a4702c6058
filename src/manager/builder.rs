use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::config::Config;
use super::coordinator::Coordinator;
use super::handle::TokenManager;
use super::hooks::{NoHooks, TokenRefreshHooks};
use super::policy::{TokenRefreshPolicy, default_policy};
use super::scope::ManagerId;
use super::state::Purpose;
use crate::source::{Credentials, DynSource, TokenSource};
use crate::store::{DynStore, NoStore, TokenStore};
use crate::token::EXPIRY_BUFFER;

/// Sets up a [`TokenManager`].
#[must_use]
pub struct TokenManagerBuilder {
    config: Config,
    source: Arc<dyn DynSource>,
    purpose: Purpose,
    credentials: Credentials,
    store: Box<dyn DynStore>,
}

impl TokenManager {
    /// Starts to set up a manager that gets its tokens from `source`.
    pub fn builder(source: impl TokenSource) -> TokenManagerBuilder {
        let config = Config {
            id: ManagerId::unique(),
            account: "default".into(),
            refresh_margin: EXPIRY_BUFFER,
            refresh_timeout: Duration::from_secs(30),
            login_timeout: Duration::from_secs(15 * 60),
            rotates: None,
            hooks: Box::new(NoHooks),
            policy: Box::new(default_policy),
            closed: Default::default(),
        };
        let purpose = source.purpose().map(Arc::new);
        let (source, store) = (Arc::new(source), Box::new(NoStore));
        TokenManagerBuilder { config, source, purpose, credentials: Credentials::default(), store }
    }
}

impl TokenManagerBuilder {
    /// Keeps the tokens in `store`, under `account`. By default they live in this manager alone.
    ///
    /// The manager locks and reads the account before each refresh, and follows what it finds:
    ///
    /// - If another process has logged out, the manager drops its tokens, and the waiting calls
    ///   fail with [`LoggedOut`](crate::TokenErrorKind::LoggedOut). The [`policy`](Self::policy)
    ///   decides whether a later call logs in. A source that needs neither a refresh token nor a
    ///   person has no login to end, and just gets its next token.
    /// - If the store has lost its data, or has gone back to a refresh token that this manager has
    ///   used, that is no logout. Both can happen when Redis restarts. The manager refreshes with
    ///   the token that it has in memory, and saves the result.
    /// - If the store cannot be locked or read, the manager does not use a refresh token that other
    ///   processes may share, and calls treat that as an outage. For the exception, see
    ///   [`refresh_token_rotates`](Self::refresh_token_rotates).
    /// - If the store fails and the source needs neither a refresh token nor a person, the manager
    ///   asks the source and keeps the token in memory. It saves nothing until it has read the
    ///   store, which may hold a login already.
    ///
    /// While the manager backs off and calls ask for a token, it reads the store once a second, and
    /// takes over a login that another process has saved.
    pub fn store(mut self, store: impl TokenStore, account: impl Into<String>) -> Self {
        self.store = Box::new(store);
        self.account(account)
    }

    /// Names the account without setting a store. Use it if the source reads the account's name.
    pub fn account(mut self, account: impl Into<String>) -> Self {
        self.config.account = account.into().into();
        self
    }

    /// Sets the credentials of type `T`. See [`TokenManager::set_credentials`].
    pub fn credentials<T: Send + Sync + 'static>(mut self, credentials: T) -> Self {
        self.credentials.set(credentials);
        self
    }

    /// Calls `hooks` around each refresh.
    pub fn hooks(mut self, hooks: impl TokenRefreshHooks) -> Self {
        self.config.hooks = Box::new(hooks);
        self
    }

    /// Lets `policy` decide whether the manager logs in after a failed refresh. By default it logs
    /// in after a refusal or another process's logout, and gives any other error to the callers.
    pub fn policy(mut self, policy: impl TokenRefreshPolicy) -> Self {
        self.config.policy = Box::new(policy);
        self
    }

    /// How long before its expiry a token is refreshed in the background: 5 minutes by default, and
    /// never more than half its lifetime.
    ///
    /// Jitter shortens the margin by up to 10%. A background refresh never starts a login that
    /// needs a person, or a login after a refusal. The first call that has no usable token does
    /// that.
    ///
    /// A short-lived program could end in the middle of a refresh, and so lose its login. So when
    /// the manager has just loaded a refresh token from the store, it puts the early refresh off
    /// until about halfway to the expiry, and for at least 10 seconds. It does not do so if you
    /// have said that the provider never [rotates](Self::refresh_token_rotates) refresh tokens.
    pub fn refresh_margin(mut self, margin: Duration) -> Self {
        self.config.refresh_margin = margin;
        self
    }

    /// How long one call to the source, the store or a hook may take: 30 seconds by default.
    pub fn refresh_timeout(mut self, timeout: Duration) -> Self {
        self.config.refresh_timeout = timeout;
        self
    }

    /// How long an [interactive](crate::TokenSource::is_interactive) login may take: 15 minutes by
    /// default.
    pub fn login_timeout(mut self, timeout: Duration) -> Self {
        self.config.login_timeout = timeout;
        self
    }

    /// Says whether the identity provider rotates refresh tokens: it accepts each one once, and
    /// issues another in its place.
    ///
    /// If it does and the store cannot be written, the manager does not use the refresh token,
    /// because the next one would be lost when this process ends. With `false`, the manager
    /// refreshes even if it cannot take the store's lock, as long as it can read the store.
    ///
    /// By default the manager assumes no rotation until it sees one, and then records that with the
    /// login, for other processes. Set this if your own store does not keep the
    /// [whole entry](crate::CachedTokens::to_entry).
    ///
    /// Also set it to `true` if your source starts from a fixed refresh token that rotates. The
    /// manager then asks for no first token until it has read the store, which may hold a newer
    /// one.
    pub fn refresh_token_rotates(mut self, rotates: bool) -> Self {
        self.config.rotates = Some(rotates);
        self
    }

    /// Builds the manager. This does no I/O and needs no runtime.
    pub fn build(self) -> TokenManager {
        let Self { config, source, purpose, credentials, store } = self;
        TokenManager::new(Coordinator::new(config, source, purpose, credentials, store))
    }
}

impl fmt::Debug for TokenManagerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenManagerBuilder")
            .field("account", &self.config.account)
            .finish_non_exhaustive()
    }
}
