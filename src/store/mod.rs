//! Where tokens are kept, and who may refresh them now.
//!
//! A store lets a login outlive the process, and lets processes share it. To write your own,
//! implement `load` and `save`:
//!
//! ```
//! use std::collections::HashMap;
//! use tokio::sync::Mutex;
//! use tonic_reauth::{BoxError, CachedTokens, store::TokenStore};
//!
//! struct MapStore(Mutex<HashMap<String, CachedTokens>>);
//!
//! impl TokenStore for MapStore {
//!     async fn load(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
//!         Ok(self.0.lock().await.get(account).cloned())
//!     }
//!
//!     async fn save(&self, account: &str, tokens: &CachedTokens) -> Result<(), BoxError> {
//!         self.0.lock().await.insert(account.to_owned(), tokens.clone());
//!         Ok(())
//!     }
//! }
//! ```

/// Implements the methods of [`TokenStore`] that deal with marks, by `load_with_marks` and `save`.
macro_rules! keeps_marks {
    () => {
        keeps_marks!(but clear_if);

        async fn clear_if(&self, account: &str, refused: &CachedTokens) -> Result<(), BoxError> {
            let same = self.load(account).await?.is_some_and(|stored| stored.same_tokens(refused));
            if same { self.save(account, &refused.refusal_mark()).await } else { Ok(()) }
        }
    };
    (but clear_if) => {
        async fn load(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
            Ok(self.load_with_marks(account).await?.filter(|tokens| !tokens.is_blank()))
        }

        async fn mark_logged_out(&self, account: &str) -> Result<(), BoxError> {
            self.save(account, &CachedTokens::logged_out()).await
        }

        async fn is_logged_out(&self, account: &str) -> Result<bool, BoxError> {
            Ok(self.load_with_marks(account).await?.is_some_and(|entry| entry.is_logout_mark()))
        }
    };
}

/// Implements the methods that change or list accounts by the store in a field.
#[cfg(any(feature = "file", feature = "keyring"))]
macro_rules! delegate_access {
    ($field:ident) => {
        async fn save(&self, account: &str, tokens: &CachedTokens) -> Result<(), BoxError> {
            self.$field.save(account, tokens).await
        }

        async fn clear(&self, account: &str) -> Result<(), BoxError> {
            self.$field.clear(account).await
        }

        async fn list(&self) -> Result<Vec<String>, BoxError> {
            self.$field.list().await
        }
    };
}

mod blocking;
mod entry;
#[cfg(feature = "file")]
mod file;
#[cfg(any(feature = "file", feature = "keyring"))]
mod flock;
#[cfg(any(feature = "file", feature = "keyring"))]
mod folder;
#[cfg(feature = "keyring")]
mod keyring;
mod lock;
mod memory;
#[cfg(feature = "redis")]
mod redis;

use std::future::Future;
use std::sync::Arc;

pub use self::blocking::{BlockingStore, SyncTokenStore};
#[cfg(feature = "file")]
pub use self::file::FileStore;
#[cfg(feature = "keyring")]
pub use self::keyring::KeyringStore;
pub use self::lock::StoreLock;
pub use self::memory::MemoryStore;
#[cfg(feature = "redis")]
pub use self::redis::RedisStore;
use crate::rt::BoxFuture;
use crate::token::{BoxError, CachedTokens};

const CANNOT_LIST: &str = "this store cannot list its accounts";

/// Keeps tokens by account.
///
/// Errors must not quote tokens. A store that wraps another should forward every method, because
/// the defaults bypass the inner store's lock, logout mark and check for writing.
///
/// A *mark* is an entry with empty tokens. A logout leaves one, so that other processes do not save their
/// copy of the login again. This crate's stores hide marks from `load` and `list`, and their `clear`
/// deletes the entry, which other processes do not take for a logout.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a token store",
    note = "to use a `SyncTokenStore`, wrap it in `BlockingStore::new(...)`"
)]
pub trait TokenStore: Send + Sync + 'static {
    /// The account's tokens, expired or not.
    fn load(
        &self,
        account: &str,
    ) -> impl Future<Output = Result<Option<CachedTokens>, BoxError>> + Send;

    /// Replaces the account's tokens.
    fn save(
        &self,
        account: &str,
        tokens: &CachedTokens,
    ) -> impl Future<Output = Result<(), BoxError>> + Send;

    /// Forgets the account's tokens. By default this saves empty tokens, which a manager treats as
    /// no tokens.
    fn clear(&self, account: &str) -> impl Future<Output = Result<(), BoxError>> + Send {
        async move { self.save(account, &CachedTokens::new("")).await }
    }

    /// Clears the account if it still has the `refused` tokens. By default this loads the tokens,
    /// compares them and then clears them. That is not atomic, but it is enough if every writer
    /// takes the [`lock`](Self::lock).
    ///
    /// The refused login may have replaced one that a sleeping process still holds. To keep that from
    /// being saved again, this crate's stores leave a mark. So does the default, with the default `clear`.
    ///
    /// That mark names the refused login, and `is_logged_out` is false for it. A process that holds an
    /// older login treats it as a logout, and one that holds the same login goes on to a new one.
    /// Earlier releases that know marks take it for a logout.
    fn clear_if(
        &self,
        account: &str,
        refused: &CachedTokens,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        async move {
            if self.load(account).await?.is_some_and(|stored| stored.same_tokens(refused)) {
                self.clear(account).await?;
                // Only a store that shows its marks is known to take empty tokens.
                if self.load_with_marks(account).await?.is_some_and(|mark| mark.is_blank()) {
                    self.save(account, &refused.refusal_mark()).await?;
                }
            }
            Ok(())
        }
    }

    /// Forgets the account's tokens at a logout. By default this calls [`clear`](Self::clear).
    ///
    /// To keep other processes from saving their copy of the login again, leave a mark in place of
    /// the tokens, and report it from [`is_logged_out`](Self::is_logged_out).
    fn mark_logged_out(&self, account: &str) -> impl Future<Output = Result<(), BoxError>> + Send {
        self.clear(account)
    }

    /// Whether the account has no tokens because of a logout, and not because the store has lost
    /// them. By default this is true if the account holds the empty tokens that the default `clear`
    /// saves.
    fn is_logged_out(&self, account: &str) -> impl Future<Output = Result<bool, BoxError>> + Send {
        async move { Ok(self.load(account).await?.is_some_and(|stored| stored.is_logout_mark())) }
    }

    /// Like [`load`](Self::load), but a *mark* comes back too. That is an entry with empty tokens, which
    /// records a logout or a refused login. By default this calls `load`, which is right unless that
    /// hides marks.
    ///
    /// The manager looks here for the mark of [`clear_if`](Self::clear_if).
    fn load_with_marks(
        &self,
        account: &str,
    ) -> impl Future<Output = Result<Option<CachedTokens>, BoxError>> + Send {
        self.load(account)
    }

    /// Fails if a save of the account would fail now, or would not reach the other processes. The error
    /// should say where, and what to do about it. By default this succeeds.
    ///
    /// The manager calls this before it asks the source. If it fails and the provider rotates
    /// refresh tokens, the manager does not refresh, because it could not save the next refresh
    /// token.
    fn check_writable(&self, account: &str) -> impl Future<Output = Result<(), BoxError>> + Send {
        let _ = account;
        async { Ok(()) }
    }

    /// The accounts that have tokens. The manager never calls this. By default it returns an error.
    fn list(&self) -> impl Future<Output = Result<Vec<String>, BoxError>> + Send {
        async { Err(CANNOT_LIST.into()) }
    }

    /// Waits for the sole right to refresh the account. By default there is no lock, and two
    /// processes can spend the same refresh token.
    ///
    /// The lock is advisory: the other methods must work while it is held, by anyone.
    ///
    /// If a manager's error says that the store gave `no answer`, another process may be holding the
    /// lock, perhaps at a login prompt.
    fn lock(&self, account: &str) -> impl Future<Output = Result<StoreLock, BoxError>> + Send {
        let _ = account;
        async { Ok(StoreLock::none()) }
    }
}

impl<S: TokenStore> TokenStore for Arc<S> {
    async fn load(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        S::load(self, account).await
    }

    async fn save(&self, account: &str, tokens: &CachedTokens) -> Result<(), BoxError> {
        S::save(self, account, tokens).await
    }

    async fn clear(&self, account: &str) -> Result<(), BoxError> {
        S::clear(self, account).await
    }

    async fn clear_if(&self, account: &str, refused: &CachedTokens) -> Result<(), BoxError> {
        S::clear_if(self, account, refused).await
    }

    async fn mark_logged_out(&self, account: &str) -> Result<(), BoxError> {
        S::mark_logged_out(self, account).await
    }

    async fn is_logged_out(&self, account: &str) -> Result<bool, BoxError> {
        S::is_logged_out(self, account).await
    }

    async fn load_with_marks(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        S::load_with_marks(self, account).await
    }

    async fn check_writable(&self, account: &str) -> Result<(), BoxError> {
        S::check_writable(self, account).await
    }

    async fn list(&self) -> Result<Vec<String>, BoxError> {
        S::list(self).await
    }

    async fn lock(&self, account: &str) -> Result<StoreLock, BoxError> {
        S::lock(self, account).await
    }
}

/// For a manager that was given no store. Its own state has the tokens, and nobody else can change them.
pub(crate) struct NoStore;

impl TokenStore for NoStore {
    async fn load(&self, _: &str) -> Result<Option<CachedTokens>, BoxError> {
        Ok(None)
    }

    async fn save(&self, _: &str, _: &CachedTokens) -> Result<(), BoxError> {
        Ok(())
    }
}

type Reply<'a, T> = BoxFuture<'a, Result<T, BoxError>>;

pub(crate) enum Change<'a> {
    Save(&'a CachedTokens),
    LogOut,
    /// Clears any of these tokens, and no others.
    ClearIf(&'a [CachedTokens]),
}

/// What a manager needs of a store, with its type erased. No user code runs until a future is polled.
pub(crate) trait DynStore: Send + Sync {
    fn read<'a>(&'a self, account: &'a str) -> Reply<'a, Option<CachedTokens>>;
    fn write<'a>(&'a self, account: &'a str, change: Change<'a>) -> Reply<'a, ()>;
    fn acquire<'a>(&'a self, account: &'a str) -> Reply<'a, StoreLock>;
    /// Whether there is a mark, other than that which the refusal of `login` left.
    fn shows_logout<'a>(&'a self, account: &'a str, login: Option<u64>) -> Reply<'a, bool>;
    fn check<'a>(&'a self, account: &'a str) -> Reply<'a, ()>;
}

impl<S: TokenStore> DynStore for S {
    fn read<'a>(&'a self, account: &'a str) -> Reply<'a, Option<CachedTokens>> {
        Box::pin(async move { Ok(self.load(account).await?.filter(|tokens| !tokens.is_blank())) })
    }

    fn write<'a>(&'a self, account: &'a str, change: Change<'a>) -> Reply<'a, ()> {
        Box::pin(async move {
            match change {
                Change::Save(tokens) => self.save(account, tokens).await,
                Change::LogOut => self.mark_logged_out(account).await,
                Change::ClearIf(any) => {
                    for refused in any {
                        self.clear_if(account, refused).await?;
                    }
                    Ok(())
                }
            }
        })
    }

    fn acquire<'a>(&'a self, account: &'a str) -> Reply<'a, StoreLock> {
        Box::pin(async move { self.lock(account).await })
    }

    fn shows_logout<'a>(&'a self, account: &'a str, login: Option<u64>) -> Reply<'a, bool> {
        Box::pin(async move {
            if self.is_logged_out(account).await? {
                return Ok(true);
            }
            let mark = self.load_with_marks(account).await?.filter(CachedTokens::is_blank);
            Ok(mark.and_then(|mark| mark.login_id()).is_some_and(|refused| Some(refused) != login))
        })
    }

    fn check<'a>(&'a self, account: &'a str) -> Reply<'a, ()> {
        Box::pin(async move { self.check_writable(account).await })
    }
}
