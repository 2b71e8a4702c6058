//! Feeds that keep no history, on the mock server.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use futures_util::{Stream, StreamExt};
use tonic::Status;
use tonic_reauth::testing::MockServer;
use tonic_reauth::testing::proto::Event;

use crate::common::feed::{LIFETIME, Reader, SIDES, TICKS, read_through_expiries};
use crate::common::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_feed_with_no_history_loses_nothing_in_fifty_expiries() {
    let server = MockServer::start().await.unwrap();
    server.auth().set_token_lifetime(LIFETIME);
    let notifier = server.notifier().clone();
    SIDES.into_iter().chain([TICKS]).for_each(|topic| notifier.set_live_only(topic, true));

    // On a thread of its own, the feed does not wait for a runtime that is busy with a reconnect.
    let (_publishing, stop) = mpsc::channel::<()>();
    std::thread::spawn(move || {
        let mut due = Instant::now();
        for side in SIDES.into_iter().cycle() {
            due += Duration::from_millis(1);
            if stop.recv_timeout(due - Instant::now()) != Err(RecvTimeoutError::Timeout) {
                return;
            }
            notifier.publish(TICKS, 1);
            notifier.publish(side, 1);
        }
    });
    let readers = [Reader::Watch, Reader::Notifier, Reader::Slow, Reader::WithoutHandOver];
    read_through_expiries(server.endpoint(), server.auth().source(), &readers).await;
}

/// The next events, such as `a1 b1`.
async fn take(events: impl Stream<Item = Result<Event, Status>>, count: usize) -> String {
    let names =
        events.take(count).map(Result::unwrap).map(|e| format!("{}{}", e.topic, e.sequence));
    promptly(names.collect::<Vec<_>>()).await.join(" ")
}

#[tokio::test]
async fn a_live_only_topic_sends_what_is_published_while_it_is_followed_in_that_order() {
    let f = Fixture::new().await;
    let (mock, mut events) = (f.server.notifier(), notifier(&f.channel));
    let topics = events.subscriptions();
    let has_read = |count| eventually(move || mock.requests().concat().len() == count);
    for (topic, live_only) in [("a", true), ("b", true), ("kept", false)] {
        mock.set_live_only(topic, true);
        mock.set_live_only(topic, live_only);
        mock.publish(topic, 1);
        topics.subscribe(topic);
    }
    assert_eq!(take(&mut events, 1).await, "kept1");

    for (topic, count) in [("b", 2), ("a", 0), ("a", 1), ("b", 1)] {
        mock.publish(topic, count);
    }
    assert_eq!(take(&mut events, 4).await, "b2 b3 a2 b4");

    topics.unsubscribe("a");
    has_read(4).await;
    mock.publish("a", 1);
    topics.subscribe("a");
    has_read(5).await;
    mock.publish("a", 1);
    assert_eq!((take(&mut events, 1).await.as_str(), mock.events_sent()), ("a4", 6));
}
