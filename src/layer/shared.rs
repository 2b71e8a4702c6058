//! What the calls of one service share. The slow path needs no type of the user's.

use std::sync::Arc;

use http::HeaderMap;

use super::header::Owner;
use super::settings::Settings;
use super::transport::Sender;
use crate::retry::{Account, CallProvider, Route};
use crate::rt::PerThread;
use crate::token::{Token, TokenError};

/// Each call holds an `Arc` of this, and each thread has its own. It fills its cache lines alone.
#[repr(align(128))]
pub(super) struct Shared {
    service: Arc<(Settings, Sender)>,
    account: Arc<Account>,
    owner: Owner,
}

/// The service's end, which hands a [`Shared`] to each call.
pub(super) struct SharedByThread {
    original: Shared,
    copies: PerThread<Arc<Shared>>,
}

impl SharedByThread {
    pub(super) fn new(settings: Settings, sender: Sender, account: Arc<Account>) -> Self {
        Self {
            original: Shared {
                service: Arc::new((settings, sender)),
                account,
                owner: Owner::Layer,
            },
            copies: PerThread::new(),
        }
    }

    /// The same for another wrapped service. What calls have learnt stays.
    pub(super) fn with_sender(&self, sender: Sender) -> Self {
        Self::new(self.settings().clone(), sender, self.original.account.clone())
    }

    #[inline]
    pub(super) fn settings(&self) -> &Settings {
        self.original.settings()
    }

    #[inline]
    pub(super) fn for_call(&self) -> Arc<Shared> {
        self.copies.get(|| self.share(self.original.account.clone(), Owner::Layer)).clone()
    }

    pub(super) fn for_call_with(&self, provider: &CallProvider) -> Arc<Shared> {
        self.share(provider.account().clone(), Owner::Call)
    }

    fn share(&self, account: Arc<Account>, owner: Owner) -> Arc<Shared> {
        Arc::new(Shared { service: self.original.service.clone(), account, owner })
    }
}

impl Shared {
    #[inline]
    pub(super) fn settings(&self) -> &Settings {
        &self.service.0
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
        &self.service.1
    }

    #[inline]
    pub(super) fn account(&self) -> &Account {
        &self.account
    }

    pub(super) fn route(&self, method: &str) -> Route {
        Route {
            account: self.account.clone(),
            method: method.into(),
            limits: self.settings().limits,
        }
    }
}
