use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SetOnce;

use super::guard::try_guard;
use super::hooks::{DynHooks, Event};
use super::policy::TokenRefreshPolicy;
use super::scope::ManagerId;
use crate::token::{TokenError, TokenErrorKind};

/// What is fixed once a manager is built, and whether it has been closed. All its parts share this.
pub(super) struct Config {
    pub(super) id: ManagerId,
    pub(super) account: Arc<str>,
    pub(super) refresh_margin: Duration,
    pub(super) refresh_timeout: Duration,
    pub(super) login_timeout: Duration,
    /// What the user says of the provider's refresh tokens.
    pub(super) rotates: Option<bool>,
    pub(super) hooks: Box<dyn DynHooks>,
    pub(super) policy: Box<dyn TokenRefreshPolicy>,
    /// Set when the manager is shut down or dropped.
    pub(super) closed: SetOnce<()>,
}

impl Config {
    pub(super) async fn run_hook(&self, event: Event<'_>) -> Result<(), TokenError> {
        try_guard(TokenErrorKind::Hook, self.refresh_timeout, self.hooks.on(event)).await
    }
}
