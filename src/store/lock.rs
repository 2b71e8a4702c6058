use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

use crate::rt::{BoxFuture, Mutex};

/// The right to refresh an account, from [`TokenStore::lock`](super::TokenStore::lock). Dropping it
/// gives the right up.
#[must_use = "dropping the lock releases it"]
pub struct StoreLock {
    /// A graceful release that needs I/O. Without it the guard's `Drop` must do.
    release: Option<BoxFuture<'static, ()>>,
    _guard: Box<dyn Send>,
}

impl StoreLock {
    /// A lock that is held for as long as `guard` lives.
    pub fn new(guard: impl Send + 'static) -> Self {
        Self { release: None, _guard: Box::new(guard) }
    }

    /// A lock that keeps nobody out.
    pub fn none() -> Self {
        Self::new(())
    }

    pub(crate) async fn release(mut self) {
        if let Some(release) = self.release.take() {
            release.await;
        }
    }
}

impl fmt::Debug for StoreLock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoreLock").finish_non_exhaustive()
    }
}

/// One lock for each account, within this process.
#[derive(Debug, Default)]
pub(super) struct AccountLocks(Mutex<HashMap<String, Weak<AsyncMutex<()>>>>);

impl AccountLocks {
    pub(super) async fn lock(&self, account: &str) -> OwnedMutexGuard<()> {
        let lock = {
            let mut locks = self.0.lock();
            locks.retain(|_, lock| lock.strong_count() > 0);
            locks.get(account).and_then(Weak::upgrade).unwrap_or_else(|| {
                let lock = Arc::default();
                locks.insert(account.to_owned(), Arc::downgrade(&lock));
                lock
            })
        };
        lock.lock_owned().await
    }
}
