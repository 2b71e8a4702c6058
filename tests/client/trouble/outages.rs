//! A source or a store that fails for a moment.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures_util::StreamExt as _;
use tokio::time::sleep;
use tonic_reauth::store::{MemoryStore, TokenStore};
use tonic_reauth::testing::MockAuth;
use tonic_reauth::{BoxError, CachedTokens, SourceError, TokenManager};

use super::local::{Local, ms, timed};
use crate::common::Kind;

fn outage() -> SourceError {
    SourceError::transient("the provider is down")
}

#[tokio::test(start_paused = true)]
async fn one_failed_fetch_costs_fifty_waiting_calls_one_more_fetch() {
    for kind in Kind::ALL {
        let f = Local::new().await;
        f.auth.set_source_delay(ms(50));
        f.auth.fail_next_fetches(1, outage());
        f.auth.revoke_tokens();
        f.none_fails(kind, 50, ms(0)).await;
        assert_eq!(f.refreshes(), 2, "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn calls_that_have_no_token_yet_outlast_a_failed_fetch() {
    let f = Local::new().await;
    f.auth.fail_next_fetches(1, outage());
    f.tokens.invalidate();
    f.none_fails(Kind::Unary, 50, ms(2)).await;
    assert_eq!(f.refreshes(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_source_that_is_down_for_two_seconds_costs_no_call() {
    let f = Local::new().await;
    f.auth.set_source_failure(outage());
    f.auth.revoke_tokens();
    tokio::join!(f.none_fails(Kind::Unary, 500, ms(10)), async {
        sleep(ms(2000)).await;
        f.auth.set_source_failure(None);
    });
    assert!(f.refreshes() <= 8, "{} refreshes", f.refreshes());
}

#[tokio::test(start_paused = true)]
async fn a_call_waits_as_long_as_the_source_asks() {
    let f = Local::new().await;
    f.auth.fail_next_fetches(1, outage().with_retry_after(ms(2000)));
    f.auth.revoke_tokens();
    let (result, took) = timed(f.call(Kind::Unary)).await;
    result.unwrap();
    assert!(took >= ms(2000), "{took:?}");
    assert_eq!(f.refreshes(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_failed_fetch_a_revoked_replacement_and_lag_together_cost_no_call() {
    let f = Local::new().await;
    f.auth.fail_next_fetches(1, outage());
    f.auth.revoke_next_tokens(1);
    f.revoke_with_lag(ms(200));
    f.none_fails(Kind::Unary, 300, ms(10)).await;
    assert_eq!(f.refreshes(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_reconnecting_stream_outlasts_failed_fetches_and_lag() {
    let f = Local::new().await;
    f.auth.fail_next_fetches(3, outage());
    f.revoke_with_lag(ms(200));
    f.notifier.publish("t", 1);
    assert_eq!(f.watch().next().await.unwrap().unwrap().sequence, 1);
    assert_eq!(f.refreshes(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_users_own_provider_may_fail_once() {
    let f = Local::with_own_provider().await;
    *f.tokens.failure.lock().unwrap() = Some(outage().into());
    f.auth.revoke_tokens();
    f.call(Kind::Unary).await.unwrap();
    assert!(f.tokens.failure.lock().unwrap().is_none());
}

#[derive(Default)]
struct FlakyStore {
    tokens: MemoryStore,
    down: AtomicBool,
}

impl FlakyStore {
    fn reach(&self) -> Result<&MemoryStore, BoxError> {
        if self.down.load(SeqCst) { Err("the store is down".into()) } else { Ok(&self.tokens) }
    }
}

impl TokenStore for FlakyStore {
    async fn load(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        self.reach()?.load(account).await
    }

    async fn save(&self, account: &str, tokens: &CachedTokens) -> Result<(), BoxError> {
        self.reach()?.save(account, tokens).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_down_for_two_seconds_costs_no_call() {
    let (auth, store) = (MockAuth::new(), Arc::new(FlakyStore::default()));
    let tokens = TokenManager::builder(auth.source()).store(store.clone(), "ann").build();
    let f = Local::of(auth, tokens, |layer| layer).await;
    store.down.store(true, SeqCst);
    f.auth.revoke_tokens();
    tokio::join!(f.none_fails(Kind::Unary, 500, ms(10)), async {
        sleep(ms(2000)).await;
        store.down.store(false, SeqCst);
    });
    assert_eq!(f.refreshes(), 1);
    let stored = store.load("ann").await.unwrap().unwrap();
    assert_eq!(stored.id_token(), f.tokens.get().await.unwrap().expose());
}

#[tokio::test(start_paused = true)]
async fn a_late_token_is_still_tried_when_the_source_goes_down_after_issuing_it() {
    for lag in [1000, 2000, 3000] {
        println!("a lag of {lag} ms");
        let f = Local::new().await;
        f.revoke_with_lag(ms(lag));
        tokio::join!(f.none_fails(Kind::Unary, 20, ms(10)), async {
            sleep(ms(50)).await;
            f.auth.set_source_failure(outage());
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_successor_that_was_once_unknown_serves_while_the_source_is_down() {
    let f = Local::new().await;
    f.auth.set_token_lifetime(ms(10_000));
    f.tokens.refresh_and_get().await.unwrap();
    f.call(Kind::ClientStream).await.unwrap();
    f.auth.set_token_lifetime(ms(3_600_000));
    f.auth.set_token_lag(ms(200));
    f.tokens.refresh_and_get().await.unwrap();
    f.call(Kind::ClientStream).await.unwrap();

    f.auth.set_source_failure(outage());
    sleep(ms(11_000)).await;
    f.call(Kind::ClientStream).await.unwrap();
}
