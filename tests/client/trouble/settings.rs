//! What a user has set keeps its meaning.

use futures_util::StreamExt as _;
use tonic::{Code, Request};
use tonic_reauth::NoReplay;
use tonic_reauth::stream::ReconnectPolicy;

use super::local::{Local, UNARY, ms, timed};
use crate::common::{Kind, say};

#[tokio::test(start_paused = true)]
async fn patience_sets_how_long_a_call_keeps_trying() {
    for patience in [ms(1000), ms(20_000)] {
        let f = Local::with(|layer| layer.patience(patience)).await;
        f.auth.set_reject_all(true);
        let (result, took) = timed(f.call(Kind::Unary)).await;
        assert_eq!(result.unwrap_err().code(), Code::Unauthenticated);
        assert!((patience - ms(500)..=patience + ms(100)).contains(&took), "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_longest_patience_does_not_overflow() {
    let f = Local::with(|layer| layer.patience(std::time::Duration::MAX)).await;
    f.revoke_with_lag(ms(200));
    f.call(Kind::Unary).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn no_patience_gives_one_retry_and_no_waiting() {
    let f = Local::with(|layer| layer.patience(ms(0))).await;
    f.auth.revoke_tokens();
    f.call(Kind::Unary).await.unwrap();

    f.auth.clear_history();
    f.revoke_with_lag(ms(200));
    let (result, took) = timed(f.call(Kind::Unary)).await;
    assert_eq!((result.unwrap_err().code(), took, f.attempts()), (Code::Unauthenticated, ms(0), 2));
}

#[tokio::test(start_paused = true)]
async fn max_retries_caps_the_attempts() {
    for retries in 0..4 {
        let f = Local::with(|layer| layer.max_retries(retries)).await;
        f.auth.set_reject_all(true);
        assert_eq!(f.call(Kind::Unary).await.unwrap_err().code(), Code::Unauthenticated);
        assert_eq!(f.attempts(), retries as usize + 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_replay_limit_applies_to_unary_requests_too() {
    let f = Local::with(|layer| layer.replay_limit(1000)).await;
    f.auth.revoke_tokens();
    f.client().unary(say(&"a".repeat(900))).await.unwrap();

    f.auth.clear_history();
    f.auth.revoke_tokens();
    let status = f.client().unary(say(&"a".repeat(1100))).await.unwrap_err();
    assert_eq!((status.code(), f.attempts()), (Code::Unauthenticated, 1));
}

#[tokio::test(start_paused = true)]
async fn no_replay_wins_over_patience_and_safe_to_repeat() {
    let by_method = Local::with(|layer| layer.no_replay(UNARY).safe_to_repeat(UNARY)).await;
    let by_call = Local::with(|layer| layer.safe_to_repeat(UNARY)).await;
    let mut marked = Request::new(say("a"));
    marked.extensions_mut().insert(NoReplay);
    for (f, request) in [(by_method, Request::new(say("a"))), (by_call, marked)] {
        f.revoke_with_lag(ms(200));
        let (result, took) = timed(f.client().unary(request)).await;
        assert_eq!(result.unwrap_err().code(), Code::Unauthenticated);
        assert_eq!((took, f.attempts()), (ms(0), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn max_rejections_ends_a_stream() {
    for rejections in [1, 2, 4] {
        let f = Local::new().await;
        f.auth.set_reject_all(true);
        let mut stream = f.watch().policy(ReconnectPolicy::new().max_rejections(rejections));
        assert_eq!(stream.next().await.unwrap().unwrap_err().code(), Code::Unauthenticated);
        assert!(stream.next().await.is_none());
        assert_eq!(f.attempts(), rejections as usize);
    }
}
