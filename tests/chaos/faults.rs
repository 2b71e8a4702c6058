//! A source and a store that fail on demand.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use tonic_reauth::store::{MemoryStore, StoreLock, TokenStore};
use tonic_reauth::testing::MockSource;
use tonic_reauth::{BoxError, CachedTokens, SourceError, TokenRequest, TokenSource};

pub(crate) const PLANNED: &str = "planned panic";

/// What the mock's tokens start with.
pub(crate) fn assert_no_secret(text: &str) {
    let leak =
        text.lines().find(|line| line.contains("mock-id-") || line.contains("mock-refresh-"));
    assert_eq!(leak, None, "a token was shown");
}

#[derive(Default)]
pub(crate) struct Faults {
    pub(crate) source_fails: AtomicBool,
    pub(crate) source_panics: AtomicBool,
    pub(crate) store_fails: AtomicBool,
    /// Half of the store's steps fail.
    pub(crate) store_is_flaky: AtomicBool,
    pub(crate) spent: AtomicU64,
    pub(crate) spent_twice: AtomicU64,
    /// The last refresh tokens that were spent, of the login that is live.
    pub(crate) last_spent: Mutex<VecDeque<String>>,
    random: Mutex<fastrand::Rng>,
}

impl Faults {
    pub(crate) fn new(seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed).into(), ..Self::default() }
    }

    /// Errors quote the tokens, as careless code would.
    fn store_step(&self, tokens: Option<&CachedTokens>) -> Result<(), BoxError> {
        let fails = self.store_fails.load(SeqCst)
            || self.store_is_flaky.load(SeqCst) && self.random.lock().unwrap().bool();
        let quoted = tokens.map(|tokens| (tokens.id_token(), tokens.refresh_token()));
        if fails { Err(format!("the store broke on {quoted:?}").into()) } else { Ok(()) }
    }
}

pub(crate) struct Faulty<T>(pub(crate) T, pub(crate) Arc<Faults>);

impl TokenSource for Faulty<MockSource> {
    async fn fetch(&self, request: TokenRequest) -> Result<CachedTokens, SourceError> {
        let (faults, token) = (&self.1, request.refresh_token().map(str::to_owned));
        assert!(!faults.source_panics.load(SeqCst), "{PLANNED} on {token:?}");
        if faults.source_fails.load(SeqCst) {
            return Err(SourceError::transient(format!("the source broke on {token:?}")));
        }
        let reply = self.0.fetch(request).await;
        let mut last_spent = faults.last_spent.lock().unwrap();
        match token {
            Some(token) if last_spent.contains(&token) => {
                _ = faults.spent_twice.fetch_add(1, SeqCst)
            }
            Some(token) if reply.is_ok() => {
                faults.spent.fetch_add(1, SeqCst);
                last_spent.push_front(token);
                last_spent.truncate(64);
            }
            _ => {}
        }
        reply
    }
}

impl TokenStore for Faulty<MemoryStore> {
    async fn load(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        self.1.store_step(None)?;
        self.0.load(account).await
    }

    /// It can fail before the write, and after it.
    async fn save(&self, account: &str, tokens: &CachedTokens) -> Result<(), BoxError> {
        self.1.store_step(Some(tokens))?;
        self.0.save(account, tokens).await?;
        self.1.store_step(Some(tokens))
    }

    async fn lock(&self, account: &str) -> Result<StoreLock, BoxError> {
        self.1.store_step(None)?;
        self.0.lock(account).await
    }
}
