//! When a stream switches to its second call, and what the reader gets.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt as _;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Response, Status};
use tonic_reauth::stream::*;

use super::feed::{Feed, HEARTBEAT, Manner, ms, nothing_is_lost, read};

#[tokio::test(start_paused = true)]
async fn a_busy_feed_is_delivered_once_and_in_order_whichever_call_is_ahead() {
    let prompt = Manner::default();
    for other in [
        prompt,
        Manner { lazy: true, ..prompt },
        Manner { subscribes_after: ms(900), ..prompt },
        Manner { subscribes_after: ms(3000), ..prompt },
        Manner { latency: ms(2500), ..prompt },
        Manner { repeats: 400, ..prompt },
    ] {
        let feed = Feed::with(&[prompt, other, prompt, other]);
        nothing_is_lost(&feed, feed.stream(), |_| Duration::ZERO).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_is_slow_or_away_loses_nothing() {
    let pauses: [fn(u64) -> Duration; 2] =
        [|_| ms(15), |id| if id == 10 { ms(45_000) } else { Duration::ZERO }];
    for pause in pauses {
        let feed = Feed::default();
        nothing_is_lost(&feed, feed.stream(), pause).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_hand_over_that_fails_is_tried_again_while_the_old_call_goes_on() {
    for code in [Code::Unauthenticated, Code::Unavailable, Code::PermissionDenied] {
        let failing = Manner { fails: Some(code), ..Manner::default() };
        let feed = Feed::with(&[Manner::default(), failing, failing, failing, failing]);
        nothing_is_lost(&feed, feed.stream(), |_| Duration::ZERO).await;
        assert_eq!(feed.server().opened.len(), 8);
    }
}

#[tokio::test(start_paused = true)]
async fn no_more_than_the_limit_is_read_ahead_of_the_reader() {
    let (feed, taken) = (Feed::default(), Arc::new(Mutex::new(0)));
    let (opener, tokens, count) = (feed.clone(), feed.clone(), taken.clone());
    let open = move || {
        let (response, count) = (opener.open(), count.clone());
        async move {
            Ok(response
                .await?
                .map(|messages| messages.inspect(move |_| *count.lock().unwrap() += 1)))
        }
    };
    let mut stream = ReconnectingStream::new(open)
        .hand_over(|&id| Some(id))
        .provider(move || format!("token-{}", tokens.server().token))
        .policy(ReconnectPolicy::new().hand_over_buffer(50));
    assert!(timeout(ms(1), stream.next()).await.is_err());
    feed.renew();
    for _ in 0..1000 {
        feed.publish();
        sleep(ms(10)).await;
    }
    assert_eq!(*taken.lock().unwrap(), 100);
    assert_eq!(read(&mut stream, |_| Duration::ZERO).await, Vec::from_iter(1..=1000));
    assert_eq!(feed.open_calls(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_quiet_feed_is_handed_over_after_a_silence_or_when_the_server_ends_the_old_call() {
    for lazy in [false, true] {
        let feed = Feed::with(&[Manner { lazy, ..Manner::default() }; 2]);
        let stream = feed.stream();
        let (handle, mut events) = (stream.handle(), stream.with_events());
        let server = async {
            sleep(ms(100)).await;
            feed.renew();
            sleep(ms(10_000)).await;
            assert_eq!(feed.open_calls(), if lazy { 2 } else { 1 });
            feed.expire();
            sleep(ms(100)).await;
            feed.publish();
        };
        let ((), seen) = tokio::join!(
            server,
            (&mut events).take(2).map(|event| format!("{:?}", event.unwrap())).collect::<Vec<_>>()
        );
        assert_eq!(seen, ["Connected", "Message(1)"]);
        assert_eq!((handle.hand_over_count(), handle.gap_count()), (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn the_reader_is_told_of_a_gap_before_the_next_message() {
    // The old call ends before the new one is opened, or before that one has settled.
    for waits_for_new_call in [false, true] {
        let feed = Feed::default();
        let stream = feed.stream();
        let (handle, events) = (stream.handle(), stream.with_events());
        let server = async {
            sleep(ms(100)).await;
            feed.renew();
            while waits_for_new_call && feed.open_calls() < 2 {
                sleep(ms(1)).await;
            }
            feed.expire();
            sleep(ms(100)).await;
            feed.publish();
        };
        let show = |event| match event {
            Ok(StreamEvent::Disconnected(status)) => format!("{:?}", status.code()),
            event => format!("{:?}/{}", event.unwrap(), handle.gap_count()),
        };
        let ((), seen) = tokio::join!(server, events.take(4).map(show).collect::<Vec<_>>());
        assert_eq!(seen, ["Connected/0", "Unauthenticated", "Connected/1", "Message(1)/1"]);
        assert_eq!(handle.hand_over_count(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_call_that_never_delivers_or_an_old_one_that_is_dead_is_a_gap() {
    let prompt = Manner::default();
    let silent = Manner { subscribes_after: ms(15_000), ..prompt };
    let dead = Manner { latency: ms(3_600_000), ..prompt };
    for manners in [[prompt, silent], [prompt, Manner { lazy: true, ..silent }], [dead, prompt]] {
        let feed = Feed::with(&manners);
        let mut stream = feed.stream();
        let (handle, start) = (stream.handle(), Instant::now());
        let server = async {
            feed.run(1).await;
            while start.elapsed() < ms(25_000) {
                feed.publish();
                sleep(ms(10)).await;
            }
        };
        let ((), ids) = tokio::join!(server, read(&mut stream, |_| Duration::ZERO));
        assert!(ids.is_sorted() && ids.last() > Some(&(ids.len() as u64)), "some were lost");
        assert_eq!((handle.hand_over_count(), handle.gap_count()), (0, 1));
    }
}

fn notifier(feed: &Feed) -> NotifierStream<u32, u64> {
    let (opener, tokens) = (feed.clone(), feed.clone());
    NotifierStream::builder()
        .subscribe(|topic: u32, ()| topic)
        .unsubscribe(|topic| topic)
        .open(move |_, ()| opener.open())
        .hand_over(|&id| (id != HEARTBEAT).then_some(id))
        .provider(move || format!("token-{}", tokens.server().token))
}

/// Runs the feed and reads it, and returns once the second call is open.
async fn overlapping_notifier(feed: &Feed) -> (StreamHandle, Subscriptions<u32>) {
    let stream = notifier(feed);
    let (handle, topics, server) = (stream.handle(), stream.subscriptions(), feed.clone());
    tokio::spawn(async move { tokio::join!(server.run(1), stream.count()) });
    while feed.open_calls() < 2 {
        sleep(ms(1)).await;
    }
    (handle, topics)
}

#[tokio::test(start_paused = true)]
async fn a_change_of_topics_does_not_wait_for_messages_that_may_be_late() {
    let feed = Feed::default();
    let (handle, topics) = overlapping_notifier(&feed).await;
    sleep(ms(3000)).await;
    assert_eq!(feed.open_calls(), 2);
    topics.subscribe(1u32);
    sleep(ms(20)).await;
    assert_eq!((feed.open_calls(), handle.hand_over_count(), handle.gap_count()), (1, 1, 0));
}

#[tokio::test(start_paused = true)]
async fn subscribing_all_the_time_costs_no_message_and_is_no_gap() {
    let feed = Feed::default();
    let stream = notifier(&feed);
    let (handle, topics) = (stream.handle(), stream.subscriptions());
    let subscribe = async {
        for topic in 0..600u32 {
            topics.subscribe(topic);
            sleep(ms(100)).await;
        }
    };
    let ids =
        stream.map(Result::unwrap).filter(|&id| std::future::ready(id != HEARTBEAT)).take(6000);
    let ((), (), ids) = tokio::join!(feed.run(3), subscribe, ids.collect::<Vec<_>>());
    assert!(ids.into_iter().eq(1..=6000));
    assert_eq!((handle.hand_over_count(), handle.gap_count()), (3, 0));
}

#[tokio::test(start_paused = true)]
async fn a_lasting_error_or_a_stop_during_a_hand_over_ends_both_calls() {
    for stop in [false, true] {
        let feed = Feed::default();
        let mut stream = feed.stream();
        let handle = stream.handle();
        let server = async {
            sleep(ms(100)).await;
            feed.renew();
            while feed.open_calls() < 2 {
                sleep(ms(1)).await;
            }
            feed.renew();
            if stop { handle.stop() } else { feed.cut(Status::not_found("gone")) }
        };
        let ((), end) = tokio::join!(server, stream.next());
        assert_eq!(end.map(|end| end.unwrap_err().code()), (!stop).then_some(Code::NotFound));
        sleep(ms(1)).await;
        let tasks = tokio::runtime::Handle::current().metrics().num_alive_tasks();
        assert_eq!((feed.open_calls(), tasks), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn many_streams_spread_their_hand_overs_out() {
    let feed = Feed::default();
    let readers = (0..200).map(|_| timeout(ms(10_000), feed.stream().into_future()));
    tokio::join!(join_all(readers), async {
        sleep(ms(100)).await;
        feed.renew();
    });
    let opened = feed.server().opened.split_off(200);
    assert_eq!(opened.len(), 200);
    assert!(opened.windows(40).all(|crowd| crowd[39] - crowd[0] > ms(50)));
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_needs_a_provider_and_has_none_says_so() {
    let feed = Feed::default();
    let status = feed.bare_stream().next().await.unwrap().unwrap_err();
    assert_eq!(status.code(), Code::FailedPrecondition);
    assert!(status.message().ends_with("name it with `.provider(...)`"));

    let refusal = || async { Ok(Response::new(futures_util::stream::iter([Ok(1)]))) };
    let mut stream = ReconnectingStream::new(refusal).rejected_if(|_| true);
    assert_eq!(stream.next().await.unwrap().unwrap(), 1);
    let status = stream.next().await.unwrap().unwrap_err();
    assert!(status.message().ends_with("name one with `.provider(...)`"), "{status}");
}

#[tokio::test(start_paused = true)]
async fn a_new_topic_that_the_first_call_has_sooner_is_no_gap() {
    // The second call is too slow for the change of topics to wait for the switch.
    let feed = Feed::with(&[Manner::default(), Manner { latency: ms(2500), ..Manner::default() }]);
    let stream = notifier(&feed);
    let (handle, topics, server) = (stream.handle(), stream.subscriptions(), feed.clone());
    tokio::spawn(async move { tokio::join!(server.run(1), stream.count()) });
    for topic in 0..149u32 {
        topics.subscribe(topic);
        sleep(ms(50)).await;
        feed.send_on_first(10_000 + u64::from(topic), Duration::ZERO);
        sleep(ms(50)).await;
    }
    sleep(ms(5000)).await;
    assert_eq!((handle.hand_over_count(), handle.gap_count()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn changes_of_topics_put_the_switch_off_for_ten_minutes_at_most() {
    let feed = Feed::with(&[Manner::default(), Manner { latency: ms(2500), ..Manner::default() }]);
    let stream = notifier(&feed);
    let (handle, topics) = (stream.handle(), stream.subscriptions());
    tokio::spawn(stream.count());
    sleep(ms(10)).await;
    feed.renew();
    for topic in 0..3100u32 {
        topics.subscribe(topic);
        feed.publish();
        sleep(ms(200)).await;
    }
    assert_eq!((handle.hand_over_count(), handle.gap_count(), feed.open_calls()), (1, 0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_change_of_topics_does_not_hide_that_the_calls_differ() {
    let feed = Feed::with(&[
        Manner::default(),
        Manner { late: Some((2, ms(60_000))), ..Manner::default() },
    ]);
    let (handle, topics) = overlapping_notifier(&feed).await;
    topics.subscribe(1u32);
    sleep(ms(12_000)).await;
    assert_eq!((handle.hand_over_count(), handle.gap_count()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_change_of_topics_waits_for_a_second_trial() {
    let feed = Feed::default();
    let (handle, topics) = overlapping_notifier(&feed).await;
    topics.subscribe(1u32);
    sleep(ms(50)).await;
    feed.send_on_first(10_000, Duration::ZERO);
    // Had the change gone to both calls, they would need longer to settle again.
    sleep(ms(2100)).await;
    assert_eq!((handle.hand_over_count(), handle.gap_count()), (1, 0));
}
