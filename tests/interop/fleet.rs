//! Processes that share one login at oidc-provider, which ends it at the first reuse of a token.

use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tokio::io::{AsyncBufReadExt as _, BufReader};
use tonic_reauth::source::OAuth2Source;
use tonic_reauth::store::{FileStore, RedisStore, TokenStore};
use tonic_reauth::{RefreshFailureAction, TokenManager};

use crate::common::*;
use crate::provider::Provider;
use crate::redis;
use crate::worker::Worker;

const ACCOUNT: &str = "alice";

async fn work(store: impl TokenStore + Clone, issuer: &str, grpc: &str) {
    let source = OAuth2Source::builder("cli").issuer(issuer).build().unwrap();
    let builder = TokenManager::builder(source).store(store.clone(), ACCOUNT);
    let client = Client::new(channel(&builder.policy(RefreshFailureAction::Raise).build(), grpc));
    let (mut orders, mut locks) = (BufReader::new(tokio::io::stdin()).lines(), Vec::new());
    while let Some(order) = orders.next_line().await.unwrap() {
        if order == "lock" {
            locks.push(store.lock(ACCOUNT).await.unwrap());
            eprintln!("locked");
            continue;
        }
        match try_join_all((0..4).map(|_| async { client.clone().unary(say("")).await })).await {
            Ok(_) => eprintln!("ok"),
            Err(status) => eprintln!("{}", status.message()),
        }
    }
}

/// `open` opens the store at a place, which `prepare` provides.
async fn share_a_login<S: TokenStore + Clone, T>(
    prepare: impl Future<Output = (T, String)>,
    open: impl Fn(&str) -> S,
) {
    if let Some(role) = Role::given() {
        let [issuer, grpc, place] = role.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!() };
        return work(open(place), issuer, grpc).await;
    }
    let (provider, (_keep, place)) = (Provider::start().await, prepare.await);
    let login = TokenManager::builder(provider.device_source()).store(open(&place), ACCOUNT);
    login.build().get().await.unwrap();
    let start =
        || Worker::start(Role::command(&format!("{} {} {place}", provider.issuer, provider.grpc)));
    let mut workers: Vec<_> = (0..8).map(|_| start()).collect();
    let mut call = async || join_all(workers.iter_mut().map(|worker| worker.ask("call"))).await;

    for rotation in 1..=50 {
        provider.expire_access_tokens().await;
        assert_eq!(call().await, ["ok"; 8]);
        assert_eq!(provider.counts().await, [1 + rotation, 0]);
    }

    let mut holder = start();
    assert_eq!(holder.ask("lock").await, "locked");
    provider.expire_access_tokens().await;
    let kill = async {
        // Longer than the Redis lease, which the holder must therefore have renewed.
        tokio::time::sleep(Duration::from_secs(3)).await;
        assert_eq!(provider.counts().await, [51, 0], "the lock was not honoured");
        drop(holder);
    };
    assert_eq!(tokio::join!(call(), kill).0, ["ok"; 8]);
    assert_eq!(provider.counts().await, [52, 0]);

    // What a process leaves behind that dies between the provider's reply and its save.
    let stored = open(&place).load(ACCOUNT).await.unwrap().unwrap();
    let spent = ("refresh_token", stored.refresh_token().unwrap());
    provider.post("/token", &[("grant_type", "refresh_token"), ("client_id", "cli"), spent]).await;
    provider.expire_access_tokens().await;
    assert!(call().await.iter().all(|answer| answer.starts_with("login refused")));
    assert!(open(&place).load(ACCOUNT).await.unwrap().is_none());
}

#[tokio::test]
#[ignore = "needs oidc-provider: run scripts/interop"]
async fn eight_processes_on_one_file_spend_each_token_once() {
    let prepare = async {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("tokens.json").to_str().unwrap().to_owned();
        (dir, path)
    };
    share_a_login(prepare, |path| FileStore::new(path)).await;
}

#[tokio::test]
#[ignore = "needs oidc-provider and Redis: run scripts/interop"]
async fn eight_processes_on_one_redis_spend_each_token_once() {
    let open = |url: &str| RedisStore::new(url).unwrap().lease(Duration::from_secs(2));
    share_a_login(redis::start(), open).await;
}
