//! A first call that ends, hangs or waits for the reader while the second is open.

use std::time::Duration;

use futures_util::StreamExt as _;
use tokio::time::{sleep, timeout};
use tonic::Status;
use tonic_reauth::stream::{ReconnectPolicy, ReconnectingStream};

use super::feed::{Feed, Manner, ms, read};

/// Opens the stream, and returns when it has opened its second call.
async fn overlap(feed: &Feed, stream: &mut ReconnectingStream<u64>) {
    assert!(timeout(ms(10), stream.next()).await.is_err());
    feed.renew();
    while feed.open_calls() < 2 {
        sleep(ms(1)).await;
    }
}

async fn publish(feed: &Feed, count: u64, tick: u64) {
    for _ in 0..count {
        feed.publish();
        sleep(ms(tick)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_call_that_the_server_has_not_taken_is_a_gap() {
    let queued = Manner { lazy: true, subscribes_after: ms(12_000), ..Manner::default() };
    let feed = Feed::with(&[Manner::default(), queued]);
    let mut stream = feed.stream();
    overlap(&feed, &mut stream).await;
    sleep(ms(10_000)).await;
    feed.expire();
    publish(&feed, 2, 3000).await;
    assert_eq!(read(&mut stream, |_| Duration::ZERO).await, [2]);
    assert_eq!(stream.handle().gap_count(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_first_call_that_hangs_is_left_with_a_gap() {
    let feed = Feed::with(&[Manner { latency: ms(3_600_000), ..Manner::default() }]);
    let mut stream = feed.stream();
    overlap(&feed, &mut stream).await;
    tokio::select! {
        () = publish(&feed, 10, 1000) => panic!("the reader got nothing"),
        first = stream.next() => assert_eq!(first.unwrap().unwrap(), 1),
    }
    assert_eq!((stream.handle().gap_count(), feed.open_calls()), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_late_message_that_waits_for_a_slow_reader_is_delivered() {
    let feed = Feed::default();
    let mut stream = feed.stream().policy(ReconnectPolicy::new().hand_over_buffer(250));
    overlap(&feed, &mut stream).await;
    feed.send_on_first(1000, ms(4000));
    publish(&feed, 700, 10).await;
    assert_eq!(read(&mut stream, |_| Duration::ZERO).await.len(), 701);
    assert_eq!(stream.handle().gap_count(), 0);
}

#[tokio::test(start_paused = true)]
async fn two_calls_that_end_alike_are_one_ending() {
    for (status, gaps) in [(Status::ok(""), 0), (Status::unavailable("restart"), 1)] {
        let feed = Feed::default();
        let mut stream = feed.stream();
        let handle = stream.handle();
        overlap(&feed, &mut stream).await;
        feed.publish();
        feed.renew();
        feed.cut(status);
        assert_eq!(read_to_end(stream).await, [1]);
        assert_eq!(handle.gap_count(), gaps);
    }
}

async fn read_to_end(stream: ReconnectingStream<u64>) -> Vec<u64> {
    stream.take_until(sleep(ms(500))).map(Result::unwrap).collect().await
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_breaks_while_late_messages_may_come_is_a_gap() {
    let feed = Feed::default();
    let mut stream = feed.stream();
    overlap(&feed, &mut stream).await;
    publish(&feed, 200, 10).await;
    feed.cut(Status::from_error(std::io::Error::from(std::io::ErrorKind::BrokenPipe).into()));
    assert_eq!(read(&mut stream, |_| Duration::ZERO).await.len(), 200);
    assert_eq!(stream.handle().gap_count(), 1);
}
