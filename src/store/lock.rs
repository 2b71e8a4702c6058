use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

use crate::rt::{BoxFuture, Mutex};

/// The right to refresh an account, from [`TokenStore::lock`](super::TokenStore::lock). Dropping it
/// gives the right up.
#[must_use = "dropping the lock releases it"]
pub struct StoreLock {
    guard: Box<dyn Send>,
    released: Option<BoxFuture<'static, ()>>,
}

impl StoreLock {
    /// A lock that is held for as long as `guard` lives.
    pub fn new(guard: impl Send + 'static) -> Self {
        Self { guard: Box::new(guard), released: None }
    }

    /// A lock that keeps nobody out.
    pub fn none() -> Self {
        Self::new(())
    }

    /// Adds a step for a lock whose release needs I/O. The manager drops the guard and then awaits
    /// `released`, so a program that ends right after a refresh does not leave the lock held.
    pub fn released_by(self, released: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { released: Some(Box::pin(released)), ..self }
    }

    pub(crate) async fn release(self) {
        drop(self.guard);
        if let Some(released) = self.released {
            released.await;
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
            // Only a full table is swept, and room is made for as many again. To sweep at each call would
            // take quadratic time when many accounts refresh together.
            if locks.len() == locks.capacity() {
                locks.retain(|_, lock| lock.strong_count() > 0);
                let held = locks.len();
                locks.reserve(held);
            }
            locks.get(account).and_then(Weak::upgrade).unwrap_or_else(|| {
                let lock = Arc::default();
                locks.insert(account.to_owned(), Arc::downgrade(&lock));
                lock
            })
        };
        lock.lock_owned().await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt as _;

    use super::*;

    #[test]
    fn a_sweep_drops_the_free_locks_and_keeps_those_that_are_held() {
        let locks = AccountLocks::default();
        let lock = |account: usize| locks.lock(&format!("{account}")).now_or_never();
        let held: Vec<_> = (0..100).map(|account| lock(account).unwrap()).collect();
        (100..10_000).for_each(|account| drop(lock(account).unwrap()));
        assert!(locks.0.lock().len() < 5 * held.len());
        assert!((0..held.len()).all(|account| lock(account).is_none()));
    }
}
