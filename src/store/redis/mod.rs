//! Tokens in Redis.

mod client;
mod lease;
mod server;
#[cfg(feature = "redis-tls")]
mod tls;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use redis::cmd;
use tokio::sync::{OwnedMutexGuard, oneshot};

use self::client::Client;
use self::lease::Lease;
use self::server::Server;
use super::lock::AccountLocks;
use super::{StoreLock, TokenStore, entry};
use crate::rt::{self, Mutex};
use crate::token::{BoxError, CachedTokens};

const MIN_LEASE: Duration = Duration::from_millis(100);
const MAX_LEASE: Duration = Duration::from_secs(3600);

/// Writes an account's entry as it is. Getting the lease does not show that a user may run `HSET`.
const REWRITE: &str = "
    local stored = redis.call('HGET', KEYS[1], ARGV[1])
    redis.call('HSET', KEYS[1], ARGV[1], stored or '')
    if not stored then redis.call('HDEL', KEYS[1], ARGV[1]) end";

/// Keeps tokens in Redis, so that a fleet of machines can share a login.
///
/// The lock is a lease: its holder keeps renewing it, and it lapses if the holder dies. A process
/// that has lost its lease cannot overwrite tokens that another process has stored since.
///
/// ```
/// use tonic_reauth::{BoxError, TokenManager, TokenSource, store::RedisStore};
///
/// fn shared(source: impl TokenSource) -> Result<TokenManager, BoxError> {
///     let store = RedisStore::new("redis://127.0.0.1/")?.prefix("billing");
///     Ok(TokenManager::builder(source).store(store, "service@example.com").build())
/// }
/// ```
///
/// The store talks to one primary, and gives each command 3 seconds. It needs `EVAL`, and uses `TIME`,
/// `INFO` and `WAIT` if it may. Entries are not encrypted.
///
/// - If Redis restarts without its data, a process that has the login in memory saves it again at its
///   next refresh.
/// - A server that is a replica, is full, or does not let this user write counts as not writable.
/// - If Redis reaches `maxmemory` during a refresh, the new tokens are still saved, under `noeviction`
///   and the `volatile-*` policies. An `allkeys-*` policy can evict the tokens.
/// - After a rotation, the store waits up to 500 ms until a replica has it, and warns if none does. If a
///   failover loses that write, Redis holds a spent refresh token. The process that spent it ignores it,
///   but another may try to use it.
/// - `the Redis lease was lost` means that this process stalled for longer than the
///   [`lease`](Self::lease). It takes the newer tokens at its next refresh.
#[derive(Clone)]
pub struct RedisStore {
    client: Arc<Client>,
    prefix: String,
    lease: Duration,
    local: Arc<Local>,
}

/// Clones take turns at an account before they ask Redis, so each account has one lease here at most.
#[derive(Default)]
struct Local {
    turns: AccountLocks,
    leases: Mutex<HashMap<String, Arc<Lease>>>,
}

impl RedisStore {
    /// A store at `url`: `redis://[user:password@]host[:port][/database]`, or `unix:///path`. It
    /// connects on first use. With the feature `redis-tls`, `rediss://` connects over TLS, and
    /// verifies the server by the system's root certificates.
    ///
    /// TLS uses rustls, with the crypto provider that the application has installed, or else aws-lc-rs.
    /// It sends no client certificate. Without `redis-tls`, the store uses a TLS feature of the `redis`
    /// crate if the application has turned one on.
    ///
    /// # Errors
    ///
    /// If the URL is not valid, or asks for TLS in a build that has none.
    pub fn new(url: &str) -> std::io::Result<Self> {
        Ok(Self {
            client: Arc::new(Client::new(Server::new(url)?)),
            prefix: "tonic-reauth".to_owned(),
            lease: Duration::from_secs(10),
            local: Arc::default(),
        })
    }

    /// Verifies the server by the certificates in `pem`, in place of the system's: for a server
    /// whose certificate comes from a private authority.
    ///
    /// # Errors
    ///
    /// If the URL is not `rediss://`, or `pem` is malformed or has no certificate.
    #[cfg(feature = "redis-tls")]
    pub fn root_certificates(self, pem: impl AsRef<[u8]>) -> std::io::Result<Self> {
        let server = self.client.server().trusting(pem.as_ref())?;
        Ok(Self { client: Arc::new(Client::new(server)), ..self })
    }

    /// Sets the prefix of the store's keys: `tonic-reauth` by default. The store puts it in braces,
    /// as in `{tonic-reauth}:tokens`.
    #[must_use]
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self { prefix: prefix.into(), local: Arc::default(), ..self }
    }

    /// Sets how long the lock stays held after its holder has died: 10 seconds by default. The
    /// value is kept between 100 ms and an hour. Keep it below the manager's `refresh_timeout`.
    #[must_use]
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: lease.clamp(MIN_LEASE, MAX_LEASE), ..self }
    }

    /// The braces put all keys in one hash slot, as a script needs behind a cluster's proxy.
    fn key(&self, rest: &str) -> String {
        format!("{{{}}}:{rest}", self.prefix)
    }

    /// Deletes the entry for an empty text.
    async fn write(&self, account: &str, entry: &str) -> Result<(), BoxError> {
        let lease = self.local.leases.lock().get(account).cloned();
        let tokens = self.key("tokens");
        match (lease, entry) {
            (Some(lease), _) => lease.write(entry).await,
            (None, "") => self.client.run(cmd("HDEL").arg(tokens).arg(account)).await,
            (None, _) => self.client.run(cmd("HSET").arg(tokens).arg(account).arg(entry)).await,
        }
    }
}

impl TokenStore for RedisStore {
    keeps_marks!();

    async fn load_with_marks(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        let json: Option<Vec<u8>> =
            self.client.run(cmd("HGET").arg(self.key("tokens")).arg(account)).await?;
        Ok(json.and_then(|json| {
            let tokens = entry::read(&String::from_utf8_lossy(&json));
            if tokens.is_none() {
                tracing::warn!(key = self.key("tokens"), account, "malformed entry in Redis");
            }
            tokens
        }))
    }

    async fn save(&self, account: &str, tokens: &CachedTokens) -> Result<(), BoxError> {
        self.write(account, &tokens.to_entry()).await?;
        let lease = self.local.leases.lock().get(account).cloned();
        if let Some(lease) = lease.filter(|_| tokens.rotation_seen()) {
            lease.replicate().await;
        }
        Ok(())
    }

    async fn clear(&self, account: &str) -> Result<(), BoxError> {
        self.write(account, "").await
    }

    async fn check_writable(&self, account: &str) -> Result<(), BoxError> {
        let mut command = cmd("EVAL");
        command.arg(REWRITE).arg(1).arg(self.key("tokens")).arg(account);
        self.client.run(&command).await.map_err(|error| {
            format!("{error}; use a running primary with free memory, as a user who may write")
                .into()
        })
    }

    async fn list(&self) -> Result<Vec<String>, BoxError> {
        let entries: BTreeMap<String, Vec<u8>> =
            self.client.run(cmd("HGETALL").arg(self.key("tokens"))).await?;
        let blank = |json: &[u8]| {
            entry::read(&String::from_utf8_lossy(json)).is_some_and(|tokens| tokens.is_blank())
        };
        Ok(entries.into_iter().filter(|(_, json)| !blank(json)).map(|(name, _)| name).collect())
    }

    async fn lock(&self, account: &str) -> Result<StoreLock, BoxError> {
        let turn = self.local.turns.lock(account).await;
        let keys = [self.key(&format!("lease:{account}")), self.key("tokens"), self.key("leases")];
        let lease = Arc::new(Lease::new(self.client.clone(), keys, account, self.lease));

        // The task comes first, so that a caller who gives up halfway leaves no lease behind.
        let ((acquired, on_acquired), (alive, on_drop)) = (oneshot::channel(), oneshot::channel());
        let (released, on_released) = oneshot::channel::<()>();
        let kept = lease.clone();
        rt::spawn(async move {
            if on_acquired.await.is_ok() {
                rt::unless(on_drop, kept.keep_renewed()).await;
            }
            kept.release().await;
            drop(released);
        });
        lease.acquire().await?;
        let _ = acquired.send(());

        self.local.leases.lock().insert(account.to_owned(), lease);
        let (local, account) = (self.local.clone(), account.to_owned());
        let held = Held { local, account, _alive: alive, _turn: turn };
        Ok(StoreLock::new(held).released_by(async { _ = on_released.await }))
    }
}

struct Held {
    local: Arc<Local>,
    account: String,
    _alive: oneshot::Sender<()>,
    _turn: OwnedMutexGuard<()>,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.local.leases.lock().remove(&self.account);
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("address", &self.client.server().address())
            .field("prefix", &self.prefix)
            .field("lease", &self.lease)
            .finish_non_exhaustive()
    }
}
