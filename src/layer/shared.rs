//! What the calls of one service share. The slow path needs no type of the user's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::HeaderMap;

use super::header::Owner;
use super::settings::Settings;
use super::transport::Sender;
use crate::retry::{Account, CallProvider, Route};
use crate::token::{Membership, Token, TokenError};
use crate::turns::Turns;

/// Each call holds an `Arc` of this.
pub(super) struct Shared {
    service: Arc<Service>,
    account: Arc<Account>,
    owner: Owner,
}

struct Service {
    settings: Settings,
    sender: Sender,
    /// Whether any call has had an answer, so that a server which refuses connections may come back.
    reached: AtomicBool,
    turns: Arc<Turns>,
}

impl Shared {
    pub(super) fn new(settings: Settings, sender: Sender, account: Arc<Account>) -> Arc<Self> {
        let (reached, turns) = Default::default();
        let service = Arc::new(Service { settings, sender, reached, turns });
        Arc::new(Self { service, account, owner: Owner::Layer })
    }

    /// The same for another wrapped service. What calls have learnt of the provider stays.
    pub(super) fn with_sender(&self, sender: Sender) -> Arc<Self> {
        Self::new(self.settings().clone(), sender, self.account.clone())
    }

    pub(super) fn with_provider(&self, provider: &CallProvider) -> Arc<Self> {
        let (service, account) = (self.service.clone(), provider.account().clone());
        let owner = if self.settings().tenants_only { Owner::Tenant } else { Owner::Call };
        Arc::new(Self { service, account, owner })
    }

    #[inline]
    pub(super) fn settings(&self) -> &Settings {
        &self.service.settings
    }

    /// Adds the token's headers, or returns false if the caller has set one of them.
    #[inline(always)]
    pub(super) fn authorize(
        &self,
        token: &Token,
        headers: &mut HeaderMap,
    ) -> Result<bool, TokenError> {
        self.settings().header.apply(token, self.owner, headers)
    }

    pub(super) fn sender(&self) -> &Sender {
        &self.service.sender
    }

    #[inline]
    pub(super) fn account(&self) -> &Account {
        &self.account
    }

    #[inline]
    pub(super) fn has_reached_a_server(&self) -> bool {
        self.service.reached.load(Relaxed)
    }

    #[inline]
    pub(super) fn note_reached(&self) {
        if !self.has_reached_a_server() {
            self.service.reached.store(true, Relaxed);
        }
    }

    pub(super) fn turns(&self) -> Arc<Turns> {
        self.service.turns.clone()
    }

    pub(super) fn route(&self, method: &str, membership: Option<Membership>) -> Route {
        let (account, limits) = (self.account.clone(), self.settings().limits);
        Route { account, name: method.into(), limits, membership: membership.unwrap_or_default() }
    }
}
