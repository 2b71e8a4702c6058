//! Reconnecting streams against the mock server.

use std::error::Error as _;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{Stream, StreamExt, stream};
use tonic::{Code, Status};
use tonic_reauth::TokenRefreshReason::StreamUnauthenticated;
use tonic_reauth::stream::*;
use tonic_reauth::testing::RejectionShape::*;
use tonic_reauth::testing::proto::notifier_client::NotifierClient;
use tonic_reauth::testing::proto::{Event, SubscribeRequest, Subscription, subscribe_request};
use tonic_reauth::*;
use tower::Layer;

use crate::common::*;
use crate::contract::{Script, ok, status};

/// Publishes an event, and expects it next.
async fn expect_next(
    f: &Fixture,
    stream: &mut (impl Stream<Item = Result<Event, Status>> + Unpin),
) {
    let sequence = f.server.notifier().publish("t", 1);
    assert_eq!(promptly(stream.next()).await.unwrap().unwrap().sequence, sequence);
}

fn contexts(f: &Fixture) -> Vec<String> {
    let show = |c: TokenRefreshContext| format!("{} {} {}", c.reason(), c.source(), c.attempt());
    f.auth.refreshes().into_iter().map(show).collect()
}

fn kind(status: &Status) -> TokenErrorKind {
    status.source().unwrap().downcast_ref::<TokenError>().unwrap().kind()
}

#[tokio::test]
async fn a_rejection_at_opening_or_later_costs_one_refresh_and_no_back_off() {
    for shape in EARLY_SHAPES {
        let f = Fixture::new().await;
        let patient = ReconnectPolicy::new().backoff(Duration::from_secs(3600), Duration::MAX);
        let mut stream = watch(&f.channel, "t").policy(patient);
        for _ in 0..2 {
            f.revoke(shape);
            expect_next(&f, &mut stream).await;
        }
        assert_eq!(contexts(&f), ["stream_unauthenticated streaming 1"; 2], "{shape:?}");
        assert_eq!(f.verdicts(), [false, true, true]);
    }
}

#[tokio::test]
async fn repeated_rejections_count_their_attempts_and_end_in_an_error() {
    let f = Fixture::with(|layer| layer.patience(Duration::ZERO)).await;
    f.auth.set_reject_all(true);
    let policy =
        ReconnectPolicy::new().backoff(Duration::from_millis(300), Duration::MAX).jitter(0.0);
    let mut stream = watch(&f.channel, "t").policy(policy.max_rejections(4));
    let status = stream.next().await.unwrap().unwrap_err();
    assert_eq!(
        (status.code(), kind(&status)),
        (Code::Unauthenticated, TokenErrorKind::RejectedAgain)
    );
    assert!(stream.next().await.is_none());
    assert_eq!(
        contexts(&f),
        [1, 2, 3].map(|attempt| format!("stream_unauthenticated streaming {attempt}"))
    );
}

#[tokio::test]
async fn a_fixed_token_is_not_tried_again() {
    let f = Fixture::new().await;
    let client =
        NotifierClient::new(AuthLayer::new(|| "stale").connect_lazy(f.server.endpoint()).unwrap());
    let stream = ReconnectingStream::new(move || {
        let mut client = client.clone();
        async move { client.watch(Subscription::default()).await }
    });
    assert_eq!(
        stream.policy(hasty()).next().await.unwrap().unwrap_err().code(),
        Code::Unauthenticated
    );
    assert_eq!(f.verdicts(), [false]);
}

#[tokio::test]
async fn a_provider_outage_is_waited_out_and_a_refused_login_ends_it() {
    let f = Fixture::new().await;
    let mut stream = watch(&f.channel, "t").policy(hasty());
    expect_next(&f, &mut stream).await;
    f.auth.set_source_failure(SourceError::transient("down"));
    f.auth.revoke_tokens();
    tokio::join!(expect_next(&f, &mut stream), async {
        eventually(|| f.reasons().len() >= 2 && f.verdicts().len() > 10).await;
        f.auth.set_source_failure(None);
    });

    f.auth.set_source_failure(SourceError::rejected("locked"));
    f.auth.revoke_tokens();
    assert_eq!(stream.next().await.unwrap().unwrap_err().message(), "login refused: locked");
    f.tokens.invalidate();
    let at_opening = watch(&f.channel, "t").next().await.unwrap().unwrap_err();
    assert_eq!(kind(&at_opening), TokenErrorKind::Refused);
}

#[tokio::test]
async fn a_logout_ends_it_without_a_new_login() {
    let f = Fixture::new().await;
    let mut stream = watch(&f.channel, "t");
    expect_next(&f, &mut stream).await;
    f.tokens.logout().await.unwrap();
    assert_eq!(kind(&stream.next().await.unwrap().unwrap_err()), TokenErrorKind::LoggedOut);
    assert_eq!(f.reasons(), []);
}

#[tokio::test]
async fn a_message_can_be_a_rejection() {
    let f = Fixture::new().await;
    let auth = f.auth.clone();
    let mut stream = watch(&f.channel, "t")
        .rejected_if(move |event| event.sequence == 2 && auth.refreshes().is_empty());
    for _ in 0..3 {
        expect_next(&f, &mut stream).await;
    }
    assert_eq!((f.reasons(), f.verdicts()), (vec![StreamUnauthenticated], vec![true, true]));
}

#[tokio::test]
async fn the_layers_classifier_and_resets_are_understood() {
    let reset = || http::Response::new(tonic::body::Body::empty());
    let cut_short = http::Response::new(tonic::body::Body::new("\0\0\0".to_owned()));
    let script = Script::new([status(3, "stale"), reset(), cut_short, ok()]);
    let client = script.client(|layer| layer.classifier(|_, message| message == "stale"));
    let stream = ReconnectingStream::new(move || {
        let mut client = client.clone();
        async move { client.server_stream(say("a")).await }
    });
    assert_eq!(stream.policy(hasty()).map(Result::unwrap).count().await, 1);
    assert_eq!(script.seen()[3].headers()["authorization"], "Bearer t1");
}

#[tokio::test]
async fn it_works_with_a_buffer_above_the_layer() {
    let f = Fixture::new().await;
    let client = NotifierClient::new(tower::buffer::BufferLayer::new(4).layer(f.channel.clone()));
    let open = move |after| {
        let mut client = client.clone();
        async move { client.watch(Subscription { topic: "t".into(), after }).await }
    };
    let mut stream = ReconnectingStream::resuming(0, open, |after, event| *after = event.sequence);
    for _ in 0..3 {
        f.auth.revoke_tokens();
        expect_next(&f, &mut stream).await;
    }
    assert_eq!(f.reasons().len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hundred_thousand_events_arrive_once_through_a_hundred_faults() {
    let f = Fixture::new().await;
    let (mut chance, mut last) = (fastrand::Rng::with_seed(3), [0; 2]);
    let policy = || hasty().max_rejections(u32::MAX);
    let both = notifier(&f.channel).policy(policy());
    both.subscriptions().subscribe("t");
    let mut streams = [watch(&f.channel, "t").policy(policy()).boxed(), both.boxed()];
    for round in 1..=101 {
        // The reader stops short, so each fault strikes with events on their way.
        let published = f.server.notifier().publish("t", if round <= 100 { 1000 } else { 0 });
        let until = published - if round <= 100 { chance.u64(0..1000) } else { 0 };
        for (stream, last) in streams.iter_mut().zip(&mut last) {
            while *last < until {
                *last += 1;
                assert_eq!(promptly(stream.next()).await.unwrap().unwrap().sequence, *last);
            }
        }
        let shapes = [TrailersOnly, AfterHeaders, Http401, AfterMessages(chance.usize(1..500))];
        f.auth.set_rejection_shape(shapes[chance.usize(..4)]);
        match chance.u8(..5) {
            0 => f.auth.expire_tokens(),
            1 => f.auth.revoke_tokens(),
            2 => f.auth.revoke_logins(),
            3 => f.server.drop_connections().await,
            _ => f.server.restart(Duration::from_millis(chance.u64(..10))).await,
        }
    }
    assert_eq!(last, [100_000; 2]);
    assert!(f.verdicts().len() > 120 && f.reasons().len() > 30, "the faults were felt");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_streams_cut_by_one_expiry_cause_one_refresh() {
    for cut_at_opening in [false, true] {
        let f = Fixture::new().await;
        if cut_at_opening {
            f.revoke(AfterMessages(1));
        }
        f.server.notifier().publish("t", 1);
        let mut streams: Vec<_> = (0..1000).map(|_| watch(&f.channel, "t")).collect();
        for sequence in 1..=2 {
            for event in promptly(join_all(streams.iter_mut().map(StreamExt::next))).await {
                assert_eq!(event.unwrap().unwrap().sequence, sequence);
            }
            f.auth.expire_tokens();
            f.server.notifier().publish("t", 1);
        }
        assert_eq!((f.reasons(), f.verdicts().len()), (vec![StreamUnauthenticated], 2000));
    }
}

#[tokio::test]
async fn a_slow_reader_slows_the_server() {
    let f = Fixture::new().await;
    let endpoint = f.server.endpoint().initial_stream_window_size(65_535);
    let channel = AuthLayer::new(f.tokens.clone()).connect_lazy(endpoint).unwrap();
    f.server.notifier().publish("t", u64::MAX);
    let mut stream = watch(&channel, "t");
    stream.next().await.unwrap().unwrap();
    let mut sent = [u64::MAX; 20];
    eventually(|| {
        sent.rotate_left(1);
        sent[19] = f.server.notifier().events_sent();
        sent[0] == sent[19]
    })
    .await;
    assert!(sent[0] < 100_000, "{}", sent[0]);
}

#[tokio::test]
async fn stopping_or_dropping_cancels_even_a_call_whose_request_is_open() {
    let f = Fixture::new().await;
    f.server.notifier().publish("t", 1);
    for stop in [true, false] {
        let client = NotifierClient::new(f.channel.clone());
        let mut stream = ReconnectingStream::new(move || {
            let subscription = Subscription { topic: "t".into(), after: 0 };
            let request = SubscribeRequest {
                change: Some(subscribe_request::Change::Subscribe(subscription)),
            };
            let mut client = client.clone();
            async move { client.subscribe(stream::iter([request]).chain(stream::pending())).await }
        });
        stream.next().await.unwrap().unwrap();
        assert_eq!(f.server.notifier().open_calls(), 1);
        let handle = stream.handle();
        let _unpolled = stop.then_some(stream).inspect(|_| handle.stop());
        eventually(|| f.server.notifier().open_calls() == 0).await;
        assert_eq!(handle.state(), StreamState::Closed);
    }
}

#[tokio::test]
async fn the_managers_back_off_is_waited_out_and_not_counted_as_rejections() {
    let f = Fixture::new().await;
    f.auth.set_reject_all(true);
    f.client().unary(say("a")).await.unwrap_err();
    f.auth.set_reject_all(false);
    f.auth.revoke_tokens();
    expect_next(&f, &mut watch(&f.channel, "t").policy(hasty().max_rejections(2))).await;
}
