//! Servers that learn of a new token late, or not at all.

use futures_util::StreamExt as _;
use tokio::time::sleep;
use tonic_reauth::TokenRefreshReason;
use tonic_reauth::testing::RejectionShape::{AfterHeaders, Http401, TrailersOnly};

use super::local::{Local, ms};
use crate::common::{EARLY_SHAPES, Kind};

#[tokio::test(start_paused = true)]
async fn steady_calls_settle_after_a_revocation_on_a_late_replica() {
    let f = Local::new().await;
    f.revoke_with_lag(ms(200));
    f.none_fails(Kind::Unary, 2000, ms(10)).await;
    assert!(f.refreshes() <= 2, "{} refreshes", f.refreshes());
}

#[tokio::test(start_paused = true)]
async fn rare_calls_outlast_a_late_replica() {
    let f = Local::new().await;
    f.revoke_with_lag(ms(200));
    f.none_fails(Kind::Unary, 10, ms(2000)).await;
    assert!(f.refreshes() <= 2, "{} refreshes", f.refreshes());
}

#[tokio::test(start_paused = true)]
async fn each_of_many_revocations_on_a_late_replica_costs_no_call() {
    let f = Local::new().await;
    for _ in 0..10 {
        f.revoke_with_lag(ms(200));
        f.none_fails(Kind::Unary, 50, ms(10)).await;
    }
    assert!(f.refreshes() <= 20, "{} refreshes", f.refreshes());
}

#[tokio::test(start_paused = true)]
async fn a_refresh_with_no_revocation_outlasts_a_late_replica() {
    for kind in Kind::ALL {
        let f = Local::new().await;
        f.auth.set_token_lag(ms(200));
        f.tokens.refresh();
        f.none_fails(kind, 200, ms(10)).await;
        assert_eq!(f.refreshes(), 1, "{kind:?}");
    }
}

/// The early refresh goes by the wall clock, which cannot be paused.
#[tokio::test]
async fn an_early_refresh_outlasts_a_late_replica() {
    let f = Local::new().await;
    f.auth.set_token_lifetime(ms(2000));
    let short_lived = f.tokens.refresh_and_get().await.unwrap();
    f.auth.set_token_lifetime(ms(3_600_000));
    f.auth.set_token_lag(ms(200));
    f.none_fails(Kind::Unary, 250, ms(10)).await;
    assert_eq!(f.auth.refreshes()[1].reason(), TokenRefreshReason::ExpiredCachedToken);
    assert_ne!(f.auth.calls().last().unwrap().token(), Some(short_lived.expose()));
}

#[tokio::test(start_paused = true)]
async fn a_token_that_is_unknown_for_a_second_serves_every_kind_of_call() {
    for shape in EARLY_SHAPES {
        for kind in Kind::ALL {
            let repeat = matches!((shape, kind), (AfterHeaders, Kind::ClientStream | Kind::Bidi));
            let f = match repeat {
                true => {
                    Local::with(|layer| layer.safe_to_repeat("/tonic_reauth.testing.v1.Echo/"))
                        .await
                }
                false => Local::new().await,
            };
            f.auth.set_rejection_shape(shape);
            f.revoke_with_lag(ms(1000));
            f.call(kind).await.unwrap_or_else(|status| panic!("{shape:?} {kind:?}: {status:?}"));
            assert!(f.refreshes() <= 2, "{shape:?} {kind:?}: {} refreshes", f.refreshes());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn any_lag_well_within_the_patience_costs_no_call() {
    for lag in [1, 50, 500, 1200, 1500, 2000, 3000] {
        for (count, interval) in [(1, 0), (200, 50)] {
            println!("a lag of {lag} ms, {count} calls");
            let f = Local::new().await;
            f.revoke_with_lag(ms(lag));
            f.none_fails(Kind::Unary, count, ms(interval)).await;
            assert!(f.refreshes() <= 4, "{} refreshes", f.refreshes());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn calls_keep_to_the_old_token_while_a_proxy_lacks_the_new_key() {
    for shape in [Http401, TrailersOnly] {
        for kind in Kind::ALL {
            let f = Local::new().await;
            let old = f.tokens.get().await.unwrap();
            f.auth.set_rejection_shape(shape);
            f.auth.set_reject_new_tokens(true);
            f.tokens.refresh();
            f.none_fails(kind, 400, ms(50)).await;
            assert!(f.attempts() < 500, "{kind:?}: {} attempts for 400 calls", f.attempts());

            f.auth.set_reject_new_tokens(false);
            // Only a call that is sure to be replayable tries the new token.
            f.none_fails(Kind::Unary, 5, ms(1000)).await;
            f.call(kind).await.unwrap();
            assert_ne!(f.auth.calls().last().unwrap().token(), Some(old.expose()), "{kind:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_only_uploads_outlasts_the_old_token_after_a_key_came_late() {
    let f = Local::new().await;
    f.auth.set_token_lifetime(ms(10_000));
    f.tokens.refresh_and_get().await.unwrap();
    f.call(Kind::ClientStream).await.unwrap();
    f.auth.set_token_lifetime(ms(3_600_000));
    f.auth.set_reject_new_tokens(true);
    f.tokens.refresh_and_get().await.unwrap();
    f.none_fails(Kind::ClientStream, 10, ms(500)).await;
    f.auth.set_reject_new_tokens(false);
    f.none_fails(Kind::ClientStream, 20, ms(500)).await;
    assert!(f.refreshes() <= 3, "{} refreshes", f.refreshes());
}

#[tokio::test(start_paused = true)]
async fn a_call_that_cannot_be_replayed_never_tries_a_rejected_successor() {
    let f = Local::with(|layer| layer.no_replay("ClientStream")).await;
    f.auth.set_reject_new_tokens(true);
    f.tokens.refresh_and_get().await.unwrap();
    f.call(Kind::Unary).await.unwrap();
    f.none_fails(Kind::ClientStream, 200, ms(100)).await;
}

#[tokio::test(start_paused = true)]
async fn calls_wait_for_the_new_key_once_the_old_token_is_revoked() {
    let f = Local::new().await;
    f.auth.set_reject_new_tokens(true);
    f.tokens.refresh();
    tokio::join!(f.none_fails(Kind::Unary, 200, ms(50)), async {
        sleep(ms(3000)).await;
        f.auth.revoke_tokens();
        sleep(ms(2000)).await;
        f.auth.set_reject_new_tokens(false);
    });
}

#[tokio::test(start_paused = true)]
async fn replacements_that_are_revoked_before_their_first_use_cost_no_call() {
    for revoked in [1, 2] {
        for kind in Kind::ALL {
            let f = Local::new().await;
            f.auth.revoke_next_tokens(revoked);
            f.auth.revoke_tokens();
            f.none_fails(kind, 20, ms(10)).await;
            assert_eq!(f.refreshes(), revoked + 1, "{kind:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_reconnecting_stream_outlasts_lag_and_revoked_replacements() {
    for (lag, revoked) in [(200, 0), (1000, 0), (3000, 0), (0, 1), (0, 2), (200, 1)] {
        for shape in EARLY_SHAPES {
            println!("a lag of {lag} ms, {revoked} revoked, {shape:?}");
            let f = Local::new().await;
            let mut stream = f.watch();
            f.auth.set_rejection_shape(shape);
            for _ in 0..3 {
                let sequence = f.notifier.publish("t", 1);
                assert_eq!(stream.next().await.unwrap().unwrap().sequence, sequence);
                f.auth.revoke_next_tokens(revoked);
                f.revoke_with_lag(ms(lag));
            }
            assert!(f.refreshes() <= 8, "{} refreshes for two revocations", f.refreshes());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_users_own_provider_outlasts_a_late_replica() {
    for lag in [200, 1000] {
        let f = Local::with_own_provider().await;
        f.revoke_with_lag(ms(lag));
        f.none_fails(Kind::Unary, 300, ms(10)).await;
        let issued = f.auth.issued_tokens().len();
        assert!(issued <= 2, "{issued} tokens for a lag of {lag} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn a_users_own_provider_outlasts_a_revoked_replacement() {
    let f = Local::with_own_provider().await;
    f.auth.revoke_next_tokens(1);
    f.auth.revoke_tokens();
    f.none_fails(Kind::Unary, 20, ms(10)).await;
    assert_eq!(f.auth.issued_tokens().len(), 2);
}
