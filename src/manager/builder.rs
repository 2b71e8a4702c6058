use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::hooks::{DynHooks, NoHooks};
use super::policy::default_policy;
use super::shared::Shared;
use super::{Handle, TokenManager, TokenRefreshHooks, TokenRefreshPolicy};
use crate::source::{Credentials, DynSource};
use crate::store::{DynStore, MemoryStore, TokenStore};
use crate::token::EXPIRY_BUFFER;

pub(super) struct Config {
    pub(super) account: Arc<str>,
    pub(super) store: Box<dyn DynStore>,
    pub(super) hooks: Box<dyn DynHooks>,
    pub(super) policy: Box<dyn TokenRefreshPolicy>,
    pub(super) refresh_margin: Duration,
    pub(super) refresh_timeout: Duration,
    pub(super) login_timeout: Duration,
}

/// Sets up a [`TokenManager`].
#[must_use]
pub struct TokenManagerBuilder {
    config: Config,
    source: Arc<dyn DynSource>,
    credentials: Credentials,
}

impl TokenManagerBuilder {
    pub(super) fn new(source: Arc<dyn DynSource>) -> Self {
        let config = Config {
            account: "default".into(),
            store: Box::new(MemoryStore::new()),
            hooks: Box::new(NoHooks),
            policy: Box::new(default_policy),
            refresh_margin: EXPIRY_BUFFER,
            refresh_timeout: Duration::from_secs(30),
            login_timeout: Duration::from_secs(15 * 60),
        };
        Self { config, source, credentials: Credentials::default() }
    }

    /// Keeps the tokens in `store`, under `account`. By default they live in this manager alone.
    pub fn store(mut self, store: impl TokenStore, account: impl Into<String>) -> Self {
        self.config.store = Box::new(store);
        self.account(account)
    }

    /// Names the account, for a source that needs it where there is no store.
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

    /// Lets `policy` decide whether a failed refresh leads to a login. By default a refusal does,
    /// and an outage does not.
    pub fn policy(mut self, policy: impl TokenRefreshPolicy) -> Self {
        self.config.policy = Box::new(policy);
        self
    }

    /// How long before its expiry a token is refreshed in the background: 5 minutes by default, and
    /// never more than half its lifetime.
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

    /// Builds the manager. This does no I/O and needs no runtime.
    pub fn build(self) -> TokenManager {
        let shared = Shared::new(self.config, self.source, self.credentials);
        TokenManager(Arc::new(Handle(Arc::new(shared))))
    }
}

impl fmt::Debug for TokenManagerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenManagerBuilder")
            .field("account", &self.config.account)
            .finish_non_exhaustive()
    }
}
