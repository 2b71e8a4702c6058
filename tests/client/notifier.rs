use futures_util::{FutureExt, StreamExt};
use tonic_reauth::stream::{NotifierRequests, NotifierStream, StreamState};
use tonic_reauth::testing::proto::subscribe_request::Change;

use crate::common::*;

/// What each connection was sent, such as `+a@0 -a`.
fn sent(f: &Fixture) -> Vec<String> {
    let show = |change| match change {
        Change::Subscribe(subscription) => {
            format!("+{}@{}", subscription.topic, subscription.after)
        }
        Change::Unsubscribe(topic) => format!("-{topic}"),
    };
    let calls = f.server.notifier().requests().into_iter();
    calls
        .map(|call| {
            call.into_iter()
                .map(|request| show(request.change.unwrap()))
                .collect::<Vec<_>>()
                .join(" ")
        })
        .collect()
}

#[tokio::test]
async fn each_connection_gets_exactly_the_current_set() {
    let f = Fixture::new().await;
    let mut stream = notifier(&f.channel).policy(hasty());
    let topics = stream.subscriptions();
    assert!(topics.subscribe("a") && topics.subscribe("b") && topics.subscribe("never"));
    assert!(!topics.subscribe("a") && topics.unsubscribe("never") && !topics.unsubscribe("never"));
    f.server.notifier().publish("a", 1);
    stream.next().await.unwrap().unwrap();

    topics.clone().subscribe("c");
    eventually(|| sent(&f) == ["+a@0 +b@0 +c@0"]).await;
    topics.unsubscribe("b");
    eventually(|| sent(&f) == ["+a@0 +b@0 +c@0 -b"]).await;

    f.server.drop_connections().await;
    topics.unsubscribe("c");
    topics.subscribe("d");
    f.auth.revoke_tokens();
    f.server.notifier().publish("d", 1);
    assert_eq!(stream.next().await.unwrap().unwrap().topic, "d");
    assert_eq!(sent(&f), ["+a@0 +b@0 +c@0 -b", "+a@1 +d@0"]);
    assert_eq!(topics.topics(), ["a", "d"]);

    drop(stream);
    eventually(|| f.server.notifier().open_calls() == 0).await;
}

#[tokio::test]
async fn a_server_that_sends_no_headers_until_the_first_request() {
    let f = Fixture::new().await;
    let mut stream = notifier(&f.channel);
    let (topics, handle) = (stream.subscriptions(), stream.handle());
    f.server.notifier().publish("late", 1);
    let (event, ()) = tokio::join!(promptly(stream.next()), async {
        eventually(|| f.server.notifier().open_calls() == 1).await;
        assert_eq!(handle.state(), StreamState::Connecting);
        topics.subscribe("late");
    });
    assert_eq!(event.unwrap().unwrap().topic, "late");
}

#[tokio::test]
async fn changes_that_undo_each_other_are_never_sent_and_requests_end_with_the_stream() {
    let (hand, take) = std::sync::mpsc::channel::<NotifierRequests<i32>>();
    let open = move |requests| {
        hand.send(requests).unwrap();
        async { Ok(tonic::Response::new(futures_util::stream::pending::<Result<(), _>>())) }
    };
    let mut stream = NotifierStream::new(open, |topic: i32| topic, |topic| -topic);
    let topics = stream.subscriptions();
    topics.subscribe(1);
    assert!(stream.next().now_or_never().is_none());
    let mut requests = take.recv().unwrap();
    assert_eq!(requests.next().await, Some(1));

    for topic in 2..10_000 {
        assert!(topics.subscribe(topic) && topics.unsubscribe(topic));
        assert!(topics.unsubscribe(1) && topics.subscribe(1));
    }
    assert_eq!(requests.next().now_or_never(), None);
    drop(stream);
    assert_eq!(requests.next().await, None);
}
