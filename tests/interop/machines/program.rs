//! A short program, and a provider that rotates refresh tokens and refuses one that is used twice.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tonic_reauth::store::{FileStore, KeyringStore, TokenStore};
use tonic_reauth::{
    BoxError, CachedTokens, RefreshFailureAction, SourceError, TokenManager, TokenRequest,
    source_fn,
};

use crate::common::Logs;

pub(super) const ACCOUNT: &str = "alice";

#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) enum Order {
    LogIn,
    Get,
    Refresh,
    /// Gets three tokens from a source that needs no refresh token, and counts the warnings.
    UseClientCredentials,
    /// Saves and reads back an account of its own, many times.
    Churn,
    LockKeychain,
}

pub(super) fn role(user: u32, order: Order, file: &Path, provider: &Path) -> String {
    serde_json::to_string(&(user, order, file, provider)).unwrap()
}

pub(super) async fn play(role: &str) {
    let (user, order, file, provider): (u32, _, PathBuf, _) = serde_json::from_str(role).unwrap();
    // SAFETY: these calls take plain numbers, and an empty list.
    let changed =
        unsafe { [libc::setgroups(0, std::ptr::null()), libc::setgid(user), libc::setuid(user)] };
    assert_eq!(changed, [0; 3]);
    match obey(order, &file, provider).await {
        Ok(()) => eprint!("ok"),
        Err(error) => {
            let causes = std::iter::successors(Some(&*error as _), |e: &&dyn std::error::Error| {
                (*e).source()
            });
            causes.for_each(|cause| eprint!("{cause}: "));
        }
    }
}

async fn obey(order: Order, file: &Path, provider: PathBuf) -> Result<(), BoxError> {
    let store = FileStore::new(file);
    let source = source_fn(move |request| rotate(provider.clone(), request));
    let manager = TokenManager::builder(source).store(store.clone(), ACCOUNT);
    let manager = manager.policy(RefreshFailureAction::Raise).build();
    match order {
        Order::LogIn => super::log_in(file).await,
        Order::Get => drop(manager.get().await?),
        Order::Refresh => drop(manager.refresh_and_get().await?),
        Order::UseClientCredentials => {
            let logs = Logs::capture();
            let source =
                source_fn(|_| async { Ok(CachedTokens::new(fastrand::u64(..).to_string())) });
            let service = TokenManager::builder(source).store(store, "service").build();
            for _ in 0..3 {
                service.get().await?;
                service.invalidate();
            }
            eprint!("{} warning, ", logs.take().matches("WARN").count());
        }
        Order::Churn => {
            let account = std::process::id().to_string();
            for round in 0..40 {
                let id = round.to_string().repeat(1 + round * 997 % 3000);
                store.save(&account, &CachedTokens::new(&id)).await?;
                assert!(store.load(&account).await?.is_some_and(|now| now.id_token() == id));
            }
        }
        Order::LockKeychain => drop(KeyringStore::new("test").lock_dir(file).lock(ACCOUNT).await?),
    }
    Ok(manager.shutdown().await?)
}

/// Refresh tokens count up, and a file in `provider` marks each one that is spent. Every access
/// token is longer than the last.
async fn rotate(provider: PathBuf, request: TokenRequest) -> Result<CachedTokens, SourceError> {
    let spent = request.refresh_token().ok_or_else(|| SourceError::rejected("no login"))?;
    File::create_new(provider.join(spent)).map_err(|_| SourceError::rejected("used twice"))?;
    tokio::time::sleep(Duration::from_millis(30)).await;
    let next = spent.parse::<usize>().unwrap() + 1;
    let tokens = CachedTokens::new("x".repeat(next * 600)).with_refresh_token(next.to_string());
    Ok(tokens.with_lifetime(Duration::from_secs(3600)))
}
