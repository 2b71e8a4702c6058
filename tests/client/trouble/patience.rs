//! Trouble that does not end: patience runs out, with no storm and no hang.

use std::convert::Infallible;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tonic::body::Body;
use tonic::metadata::MetadataMap;
use tonic::{Code, Request, Status};
use tonic_reauth::testing::MockAuth;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::{AuthLayer, SourceError, TokenManager};
use tower::Layer as _;

use super::local::{Local, UNARY, ms, timed};
use crate::common::{EARLY_SHAPES, Kind, say};

fn permission_denied_is_stale(layer: AuthLayer) -> AuthLayer {
    layer.classifier(|code, _| matches!(code, Code::Unauthenticated | Code::PermissionDenied))
}

/// The status is the server's own, and no error of the provider or the channel.
#[track_caller]
fn assert_rejected(status: &Status, words: &str) {
    assert_eq!(status.code(), Code::Unauthenticated, "{status:?}");
    assert!(status.message().contains(words), "{status:?}");
}

#[tokio::test(start_paused = true)]
async fn a_call_keeps_trying_for_five_seconds_and_then_has_the_servers_status() {
    for kind in Kind::ALL {
        let f = Local::new().await;
        f.auth.set_reject_all(true);
        let (result, took) = timed(f.call(kind)).await;
        assert_rejected(&result.unwrap_err(), "token rejected");
        assert!((ms(4000)..=ms(5100)).contains(&took), "{kind:?}: {took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_that_outlasts_the_patience_is_named_and_later_calls_fail_at_once() {
    let f = Local::new().await;
    f.auth.set_source_failure(SourceError::transient("the provider is down"));
    f.auth.revoke_tokens();
    for expected in [ms(3000)..=ms(5100), ms(0)..=ms(0), ms(0)..=ms(0)] {
        let (result, took) = timed(f.call(Kind::Unary)).await;
        let status = result.unwrap_err();
        assert_eq!(status.code(), Code::Unavailable, "{status:?}");
        assert!(status.message().contains("the provider is down"), "{status:?}");
        assert!(expected.contains(&took), "{took:?} is not in {expected:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_deadline_ends_the_patience_and_the_status_names_the_cause() {
    let rejects: fn(&MockAuth) = |auth| auth.set_reject_all(true);
    let is_down: fn(&MockAuth) = |auth| auth.set_source_failure(SourceError::transient("is down"));
    for (trouble, code, cause) in [
        (rejects, Code::Unauthenticated, "token rejected"),
        (is_down, Code::Unavailable, "is down"),
    ] {
        let f = Local::new().await;
        trouble(&f.auth);
        f.auth.revoke_tokens();
        let mut request = Request::new(say("a"));
        request.set_timeout(ms(1000));
        let (result, took) = timed(f.client().unary(request)).await;
        let status = result.unwrap_err();
        assert!(status.code() == code && status.message().contains(cause), "{status:?}");
        assert!((ms(500)..=ms(1000)).contains(&took), "{cause}: {took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn one_callers_short_deadline_takes_no_patience_from_the_others() {
    let f = Local::new().await;
    f.revoke_with_lag(ms(1000));
    let mut request = Request::new(say("a"));
    request.set_timeout(ms(150));
    let (result, took) = timed(f.client().unary(request)).await;
    assert_rejected(&result.unwrap_err(), "token unknown");
    assert!((ms(50)..=ms(150)).contains(&took), "{took:?}");
    f.call(Kind::Unary).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn once_patience_has_run_out_calls_fail_at_once_until_one_succeeds() {
    let f = Local::new().await;
    f.auth.set_reject_all(true);
    let (result, took) = timed(f.call(Kind::Unary)).await;
    assert_rejected(&result.unwrap_err(), "token rejected");
    assert!(took >= ms(4000), "{took:?}");
    for _ in 0..20 {
        let before = f.attempts();
        let (result, took) = timed(f.call(Kind::Unary)).await;
        assert_rejected(&result.unwrap_err(), "token rejected");
        assert_eq!(took, ms(0));
        assert!(f.attempts() - before <= 2, "{} attempts", f.attempts() - before);
        sleep(ms(500)).await;
    }

    f.auth.set_reject_all(false);
    f.call(Kind::Unary).await.unwrap();
    f.revoke_with_lag(ms(1000));
    f.call(Kind::Unary).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_refused_or_misconfigured_login_is_never_waited_for() {
    for error in [SourceError::rejected("no entry"), SourceError::misconfigured("no entry")] {
        let f = Local::new().await;
        f.auth.set_source_failure(error);
        f.auth.revoke_logins();
        for _ in 0..3 {
            let (result, took) = timed(f.call(Kind::Unary)).await;
            let status = result.unwrap_err();
            assert_eq!((status.code(), took), (Code::Unauthenticated, ms(0)), "{status:?}");
            assert!(status.message().contains("no entry"), "{status:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_forbidden_method_gives_permission_denied_each_time() {
    let f = Local::with(permission_denied_is_stale).await;
    f.auth.set_forbidden(UNARY, true);
    for limit in [ms(5100), ms(0), ms(0)] {
        let (result, took) = timed(f.call(Kind::Unary)).await;
        assert_eq!(result.unwrap_err().code(), Code::PermissionDenied);
        assert!(took <= limit, "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_forbidden_method_slows_no_other_and_causes_no_storm() {
    let f = Local::with(permission_denied_is_stale).await;
    f.auth.set_forbidden(UNARY, true);
    let forbidden = join_all((0..100).map(async |index| {
        sleep(ms(100) * index).await;
        assert_eq!(f.call(Kind::Unary).await.unwrap_err().code(), Code::PermissionDenied);
    }));
    tokio::join!(forbidden, async {
        for _ in 0..200 {
            let (result, took) = timed(f.call(Kind::ServerStream)).await;
            assert_eq!((result.map_err(|status| status.code()), took), (Ok(()), ms(0)));
            sleep(ms(50)).await;
        }
    });
    assert!(f.refreshes() <= 40, "{} refreshes in 10 s", f.refreshes());

    f.revoke_with_lag(ms(200));
    f.call(Kind::ServerStream).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_waiting_crowd_makes_few_attempts_and_shares_its_refreshes() {
    for shape in EARLY_SHAPES {
        for crowd in [1, 200] {
            let f = Local::new().await;
            f.auth.set_rejection_shape(shape);
            f.revoke_with_lag(ms(1000));
            tokio::join!(f.none_fails(Kind::Unary, crowd, ms(0)), async {
                sleep(ms(1000)).await;
                assert!(f.attempts() <= 8 * crowd as usize, "{} for {crowd}", f.attempts());
            });
            assert!(f.refreshes() <= 2, "{shape:?}: {} refreshes", f.refreshes());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_rejects_every_token_causes_at_most_eight_refreshes_in_two_seconds() {
    for callers in [1, 16] {
        let f = Local::new().await;
        f.auth.set_reject_all(true);
        let mut busy = join_all((0..callers).map(async |_| {
            loop {
                assert_eq!(f.call(Kind::Unary).await.unwrap_err().code(), Code::Unauthenticated);
                sleep(ms(50)).await;
            }
        }));
        for span in 0..10 {
            f.auth.clear_history();
            assert!(timeout(ms(2000), &mut busy).await.is_err());
            assert!(f.attempts() > 0);
            assert!(f.refreshes() <= 8, "{} in span {span}, {callers} callers", f.refreshes());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn waiting_calls_cause_no_storm_at_a_users_own_provider() {
    let f = Local::with_own_provider().await;
    f.auth.set_reject_all(true);
    let calls = join_all((0..50).map(async |index| {
        sleep(ms(20) * index).await;
        f.call(Kind::Unary).await
    }));
    assert!(timeout(ms(2000), calls).await.is_err());
    let issued = f.auth.issued_tokens().len();
    assert!((1..=8).contains(&issued), "{issued} tokens in 2 s");
}

#[tokio::test(start_paused = true)]
async fn a_rejection_keeps_the_servers_code_details_and_metadata() {
    let server = tower::service_fn(|_: http::Request<Body>| async {
        let mut metadata = MetadataMap::new();
        metadata.insert("x-request-id", "17".parse().unwrap());
        let details = b"\x00why"[..].into();
        let status =
            Status::with_details_and_metadata(Code::PermissionDenied, "stale", details, metadata);
        Ok::<_, Infallible>(status.into_http::<Body>())
    });
    let settings: [fn(AuthLayer) -> AuthLayer; 5] = [
        |layer| layer,
        |layer| layer.patience(ms(0)),
        |layer| layer.max_retries(0),
        |layer| layer.max_retries(2),
        |layer| layer.replay_limit(1),
    ];
    for (index, configure) in settings.into_iter().enumerate() {
        let tokens = TokenManager::builder(MockAuth::new().source()).build();
        let layer = configure(permission_denied_is_stale(AuthLayer::new(tokens)));
        let mut client = EchoClient::new(layer.layer(server));
        for kind in Kind::ALL.repeat(2) {
            let status = kind.call(&mut client).await.unwrap_err();
            let case = format!("setting {index}, {kind:?}: {status:?}");
            assert_eq!(status.code(), Code::PermissionDenied, "{case}");
            assert_eq!(status.details(), b"\x00why", "{case}");
            assert!(status.metadata().get("x-request-id").is_some_and(|id| id == "17"), "{case}");
        }
    }
}
