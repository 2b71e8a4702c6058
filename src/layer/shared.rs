//! What the calls of one service share. The slow path needs no type of the user's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::HeaderMap;

use super::header::Owner;
use super::settings::Settings;
use super::transport::Sender;
use crate::retry::{Account, CallProvider, Route};
use crate::rt::PerThread;
use crate::token::{Membership, Token, TokenError};

/// Each call holds an `Arc` of this, and each thread has its own. It fills its cache lines alone.
#[repr(align(128))]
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
                service: Arc::new(Service { settings, sender, reached: false.into() }),
                account,
                owner: Owner::Layer,
            },
            copies: PerThread::new(),
        }
    }

    /// The same for another wrapped service. What calls have learnt of the provider stays.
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

    pub(super) fn has_reached_a_server(&self) -> bool {
        self.service.reached.load(Relaxed)
    }

    #[inline]
    pub(super) fn note_reached(&self) {
        if !self.has_reached_a_server() {
            self.service.reached.store(true, Relaxed);
        }
    }

    pub(super) fn route(&self, method: &str, membership: Option<Membership>) -> Route {
        Route::new(
            self.account.clone(),
            method,
            self.settings().limits,
            &membership.unwrap_or_default(),
        )
    }
}
