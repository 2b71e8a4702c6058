//! A stream ends only when it must.

use std::time::Duration;

use futures_util::{StreamExt as _, stream};
use tokio::time::{Instant, sleep};
use tonic::{Code, Response, Status};
use tonic_reauth::SourceError;
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::RejectionShape;
use tonic_reauth::testing::proto::Subscription;
use tonic_reauth::testing::proto::notifier_client::NotifierClient;

use super::local::{Local, ms, timed};
use crate::common::{Fixture, promptly, say};
use crate::contract::{Script, http_error, ok, status};

#[tokio::test(start_paused = true)]
async fn a_stream_resumes_after_a_proxy_has_rejected_everyone() {
    for (seconds, lag, most_refreshes) in [(20, 0, 10), (20, 200, 10), (600, 0, 35)] {
        let f = Local::new().await;
        f.auth.set_rejection_shape(RejectionShape::Http401);
        f.auth.set_token_lag(ms(lag));
        f.auth.set_reject_all(true);
        f.notifier.publish("t", 1);
        let mut stream = f.watch();
        let ((event, took), ()) = tokio::join!(timed(stream.next()), async {
            sleep(Duration::from_secs(seconds)).await;
            f.auth.set_reject_all(false);
        });
        assert_eq!(event.unwrap().unwrap().sequence, 1);
        assert!(took <= Duration::from_secs(seconds + 6), "{took:?}");
        assert!(f.refreshes() <= most_refreshes, "{} in {seconds} s", f.refreshes());
    }
}

#[tokio::test(start_paused = true)]
async fn so_does_one_that_cannot_see_the_layer() {
    let f = Local::new().await;
    let client = NotifierClient::new(f.channel());
    let mut stream = ReconnectingStream::new(move || {
        let mut client = client.clone();
        let call = async move { client.watch(Subscription { topic: "t".into(), after: 0 }).await };
        async { tokio::spawn(call).await.unwrap() }
    });
    f.notifier.publish("t", 1);
    f.auth.set_reject_all(true);
    let (event, ()) = tokio::join!(stream.next(), async {
        sleep(ms(60_000)).await;
        f.auth.set_reject_all(false);
    });
    assert_eq!(event.unwrap().unwrap().sequence, 1);
}

#[tokio::test(start_paused = true)]
async fn a_refused_login_still_ends_it() {
    let f = Local::new().await;
    f.auth.set_reject_all(true);
    let mut stream = f.watch();
    let (end, ()) = tokio::join!(stream.next(), async {
        sleep(ms(20_000)).await;
        f.auth.set_source_failure(SourceError::rejected("locked"));
    });
    assert_eq!(end.unwrap().unwrap_err().message(), "login refused: locked");
}

#[tokio::test(start_paused = true)]
async fn a_forbidden_method_that_the_classifier_takes_for_a_stale_token_ends_it() {
    let f = Local::with(|layer| layer.classifier(|code, _| code == Code::PermissionDenied)).await;
    f.auth.set_forbidden("/tonic_reauth.testing.v1.Notifier/Watch", true);
    assert_eq!(f.watch().next().await.unwrap().unwrap_err().code(), Code::PermissionDenied);
    assert!(f.refreshes() <= 10, "{}", f.refreshes());
}

#[tokio::test(start_paused = true)]
async fn an_error_page_or_a_quota_is_passed_and_a_message_that_is_too_large_is_not() {
    let pages = [500, 502, 503, 521, 524, 408].map(|code| (http_error(code), Ok(())));
    let too_large = "grpc: trying to send message larger than max (5000 vs. 100)";
    let others = [
        (status(8, "quota exceeded"), Ok(())),
        (status(8, too_large), Err(Code::ResourceExhausted)),
        (status(8, "received metadata size exceeds hard limit"), Err(Code::ResourceExhausted)),
        (http_error(404), Err(Code::Unimplemented)),
    ];
    for (first, expected) in pages.into_iter().chain(others) {
        let client = Script::new([first, ok()]).client(|layer| layer);
        let mut stream = ReconnectingStream::new(move || {
            let mut client = client.clone();
            async move { client.server_stream(say("a")).await }
        });
        assert_eq!(
            stream.next().await.unwrap().map(drop).map_err(|status| status.code()),
            expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_topic_that_is_refused_with_every_token_costs_few_logins_and_says_why() {
    // With an allowed topic beside it, each call delivers a message before the refusal.
    for messages in [&["forbidden"][..], &["created", "forbidden"]] {
        let (f, start) = (Local::new().await, Instant::now());
        let open = move || async move {
            Ok(Response::new(stream::iter(messages).map(Ok::<_, Status>).chain(stream::pending())))
        };
        let stream = ReconnectingStream::new(open).provider(f.tokens.clone()).rejected_because(
            |&&message| (message == "forbidden").then(|| "permission denied".into()),
        );
        let status = stream.collect::<Vec<_>>().await.pop().unwrap().unwrap_err();
        assert!(status.message().ends_with("permission denied"), "{status}");
        assert!(
            (1..=5).contains(&f.refreshes()) && start.elapsed() < ms(30_000),
            "{}",
            f.refreshes()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn only_rejected_if_delivers_the_last_refusal_even_if_the_reason_is_empty() {
    let f = Local::new().await;
    let refused = || {
        let open = || async {
            Ok(Response::new(stream::iter([Ok::<_, Status>("no")]).chain(stream::pending())))
        };
        ReconnectingStream::new(open).provider(f.tokens.clone())
    };
    let ended = Err(Code::Unauthenticated);
    for (stream, expected) in [
        (refused().rejected_if(|_| true), &[Ok("no"), ended][..]),
        (refused().rejected_because(|_| Some(String::new())), &[ended]),
    ] {
        let items = stream.map(|item| item.map_err(|status| status.code()));
        assert_eq!(items.collect::<Vec<_>>().await, expected);
    }
}

#[tokio::test]
async fn a_named_provider_is_refreshed_from_behind_a_spawned_task() {
    let f = Fixture::new().await;
    let (client, auth) = (NotifierClient::new(f.channel.clone()), f.auth.clone());
    let open = move || {
        let mut client = client.clone();
        let call = async move { client.watch(Subscription { topic: "t".into(), after: 0 }).await };
        async { tokio::spawn(call).await.unwrap() }
    };
    let mut stream = ReconnectingStream::new(open)
        .provider(f.tokens.clone())
        .rejected_if(move |_| auth.refreshes().is_empty());
    f.server.notifier().publish("t", 1);
    assert_eq!(promptly(stream.next()).await.unwrap().unwrap().sequence, 1);
    assert_eq!(f.reasons(), [tonic_reauth::TokenRefreshReason::StreamUnauthenticated]);
}
