//! The table of what is replayed, and the behaviour of many calls at once.

use std::error::Error as _;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tonic::Code;
use tonic_reauth::TokenRefreshReason::*;
use tonic_reauth::testing::RejectionShape::*;
use tonic_reauth::testing::proto::EchoRequest;
use tonic_reauth::{SourceError, TokenError, TokenErrorKind};

use crate::common::*;

#[tokio::test]
async fn every_kind_of_call_is_replayed_with_its_reason() {
    let f = Fixture::new().await;
    for shape in EARLY_SHAPES {
        for kind in Kind::ALL {
            let streams = matches!(kind, Kind::ClientStream | Kind::Bidi);
            if streams && shape == AfterHeaders {
                continue;
            }
            f.auth.clear_history();
            f.revoke(shape);
            kind.call(&mut f.client()).await.unwrap();
            assert_eq!(f.verdicts(), [false, true], "{shape:?} {kind:?}");
            assert_eq!(
                f.reasons(),
                [if streams { StreamUnauthenticated } else { TransportUnauthenticated }]
            );
        }
    }
}

#[tokio::test]
async fn a_request_that_is_still_open_moves_to_the_new_attempt() {
    for shape in [TrailersOnly, Http401] {
        let f = Fixture::new().await;
        f.revoke(shape);
        let (sender, requests) = open_request(&["a", "b"]);
        let mut replies = f.client().bidi(requests).await.unwrap().into_inner();
        sender.send(say("c")).unwrap();
        for text in ["a", "b", "c"] {
            assert_eq!(replies.message().await.unwrap().unwrap().text, text);
        }
        drop(sender);
        assert_eq!(replies.message().await.unwrap(), None);
        assert_eq!(f.reasons(), [StreamUnauthenticated]);
    }
}

#[tokio::test]
async fn a_late_rejection_goes_to_the_caller_and_starts_the_refresh() {
    for (shape, kind) in [(AfterMessages(2), Kind::ServerStream), (AfterHeaders, Kind::Bidi)] {
        let f = Fixture::new().await;
        f.revoke(shape);
        let status = kind.call(&mut f.client()).await.unwrap_err();
        assert_eq!((status.code(), status.message()), (Code::Unauthenticated, "token revoked"));
        kind.call(&mut f.client()).await.unwrap();
        assert_eq!((f.verdicts(), f.reasons()), (vec![false, true], vec![StreamUnauthenticated]));
    }
}

#[tokio::test]
async fn a_stream_cut_after_messages_delivers_exactly_those() {
    let f = Fixture::new().await;
    f.revoke(AfterMessages(2));
    let mut replies = f.client().server_stream(say("a")).await.unwrap().into_inner();
    for index in 0..2 {
        assert_eq!(replies.message().await.unwrap().unwrap().index, index);
    }
    assert_eq!(replies.message().await.unwrap_err().code(), Code::Unauthenticated);
    eventually(|| f.reasons() == [StreamUnauthenticated]).await;
}

#[tokio::test]
async fn an_upload_whose_token_expired_meanwhile_is_not_replayed() {
    let f = Fixture::new().await;
    f.auth.set_token_lifetime(Duration::from_millis(300));
    f.tokens.refresh_and_get().await.unwrap();
    let (_sender, requests) = open_request(&["a"]);
    assert_eq!(f.client().client_stream(requests).await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(f.verdicts(), [true]);
}

#[tokio::test]
async fn a_quiet_stream_has_its_headers_at_once_and_outlasts_many_tokens() {
    let f = Fixture::new().await;
    f.auth.set_token_lifetime(Duration::from_millis(2400));
    f.tokens.refresh_and_get().await.unwrap();
    let quiet = EchoRequest { delay_ms: 600_000, ..say("a") };
    let mut replies = promptly(f.client().server_stream(quiet)).await.unwrap().into_inner();
    tokio::select! {
        reply = replies.message() => panic!("the stream ended: {reply:?}"),
        () = eventually(|| f.verdicts() == [true; 4]) => {}
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hundred_rejected_calls_cause_one_refresh() {
    for shape in EARLY_SHAPES.into_iter().chain([AfterMessages(0)]) {
        let f = Fixture::new().await;
        f.auth.set_source_delay(Duration::from_millis(50));
        f.revoke(shape);
        let calls = (0..200).map(|i| {
            let mut client = f.client();
            tokio::spawn(async move { client.unary(say(&i.to_string())).await })
        });
        for (i, reply) in join_all(calls).await.into_iter().enumerate() {
            assert_eq!(reply.unwrap().unwrap().into_inner().text, i.to_string(), "{shape:?}");
        }
        assert_eq!(f.reasons(), [TransportUnauthenticated], "{shape:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_rejects_everything_causes_no_storm() {
    join_all([(1, 1), (16, 1), (1, 0), (16, 0)].map(|(callers, retries)| async move {
        let f = Fixture::with(|layer| layer.max_retries(retries)).await;
        f.auth.set_reject_all(true);
        let start = Instant::now();
        join_all((0..callers).map(|_| async {
            while start.elapsed() < Duration::from_secs(2) {
                let status = f.client().unary(say("a")).await.unwrap_err();
                assert_eq!(status.code(), Code::Unauthenticated);
            }
        }))
        .await;
        assert!((2..=8).contains(&f.reasons().len()), "{} refreshes", f.reasons().len());

        f.auth.set_reject_all(false);
        f.client().unary(say("a")).await.unwrap();
    }))
    .await;
}

#[tokio::test]
async fn with_short_tokens_and_a_slow_source_no_call_waits() {
    let f = Fixture::new().await;
    f.auth.set_token_lifetime(Duration::from_secs(2));
    f.auth.set_source_delay(Duration::from_millis(500));
    f.tokens.refresh_and_get().await.unwrap();
    while f.reasons().len() < 4 {
        assert!(
            futures_util::FutureExt::now_or_never(f.tokens.get()).is_some(),
            "a call would wait"
        );
        f.client().unary(say("a")).await.unwrap();
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    assert!(f.verdicts().iter().all(|&accepted| accepted));
}

#[tokio::test]
async fn a_retry_with_an_adopted_token_earns_one_more() {
    let f = Fixture::new().await;
    let store = tonic_reauth::store::MemoryStore::new();
    let manager =
        || tonic_reauth::TokenManager::builder(f.auth.source()).store(store.clone(), "me").build();
    let (ours, theirs) = (manager(), manager());
    ours.get().await.unwrap();
    theirs.refresh_and_get().await.unwrap();
    f.revoke(TrailersOnly);
    let channel = tonic_reauth::AuthLayer::new(ours)
        .max_retries(1)
        .connect_lazy(f.server.endpoint())
        .unwrap();
    Kind::Unary.call(&mut Client::new(channel)).await.unwrap();
    assert_eq!(f.verdicts(), [false, false, true]);
    assert_eq!(f.auth.refreshes().pop().unwrap().attempt(), 2);
}

#[tokio::test]
async fn failures_have_their_code_their_cause_and_a_typed_source() {
    let cases = [
        (
            Some(SourceError::transient("no route")),
            Code::Unavailable,
            TokenErrorKind::Unavailable,
            "no route",
        ),
        (
            Some(SourceError::rejected("locked")),
            Code::Unauthenticated,
            TokenErrorKind::Refused,
            "locked",
        ),
        (None, Code::Unauthenticated, TokenErrorKind::RejectedAgain, "new token too"),
    ];
    for shape in EARLY_SHAPES {
        for (failure, code, kind, cause) in cases.clone() {
            let f = Fixture::with(|layer| layer.patience(Duration::ZERO)).await;
            f.auth.set_rejection_shape(shape);
            f.auth.set_reject_all(true);
            f.auth.set_source_failure(failure.clone());
            let status = f.client().unary(say("a")).await.unwrap_err();
            assert_eq!(status.code(), code, "{shape:?}");
            assert!(status.message().contains(cause), "{status}");
            assert_eq!(status.source().unwrap().downcast_ref::<TokenError>().unwrap().kind(), kind);
            assert_eq!(f.verdicts().len(), if failure.is_some() { 1 } else { 2 });
        }
    }
}

#[tokio::test]
async fn a_revoked_login_falls_back_to_a_new_one() {
    let f = Fixture::new().await;
    f.auth.revoke_logins();
    Kind::Unary.call(&mut f.client()).await.unwrap();
    assert_eq!(f.reasons(), [TransportUnauthenticated; 2]);
    let issued = f.auth.issued_tokens().pop().unwrap();
    assert_eq!(f.auth.calls().pop().unwrap().token(), Some(issued.id_token()));
}

#[tokio::test]
async fn a_lost_connection_costs_no_refresh() {
    let f = Fixture::new().await;
    let (_sender, requests) = open_request(&[]);
    let mut replies = f.client().bidi(requests).await.unwrap().into_inner();
    f.server.drop_connections().await;
    assert_ne!(replies.message().await.unwrap_err().code(), Code::Unauthenticated);
    f.server.restart(Duration::from_millis(10)).await;
    if Kind::Unary.call(&mut f.client()).await.is_err() {
        // The channel may learn of the loss only from this call.
        Kind::Unary.call(&mut f.client()).await.unwrap();
    }
    assert_eq!(f.reasons(), []);
}
