//! Servers whose two calls differ: one is late, greets, breaks or ends the other.

use std::time::Duration;

use futures_util::StreamExt as _;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};
use tonic_reauth::stream::ReconnectPolicy;

use super::feed::{Feed, HEARTBEAT, Manner, ms, nothing_is_lost, read};
use crate::common::promptly;

const GREETING: u64 = u64::MAX;

/// Publishes a message each `tick`. Each 10 s has a new token, and the old one lasts for `grace`.
/// Returns how many messages were lost, how many came twice, and the count of gaps.
async fn follow(manners: [Manner; 5], tick: u64, grace: u64) -> (usize, usize, u64) {
    let feed = Feed::with(&manners);
    let mut stream = feed.stream();
    let server = async {
        sleep(ms(5)).await;
        for now in (0..50_000).step_by(tick as usize) {
            if now % 10_000 == 0 && now > 0 {
                feed.renew();
                let feed = feed.clone();
                tokio::spawn(async move { (sleep(ms(grace)).await, feed.expire()) });
            }
            feed.publish();
            sleep(ms(tick)).await;
        }
    };
    let ((), mut ids) = tokio::join!(server, read(&mut stream, |_| Duration::ZERO));
    let delivered = ids.len();
    ids.sort_unstable();
    ids.dedup();
    (50_000 / tick as usize - ids.len(), delivered - ids.len(), stream.handle().gap_count())
}

fn late(every: u64, millis: u64) -> Manner {
    Manner { late: Some((every, ms(millis))), ..Manner::default() }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_sends_some_messages_late_costs_none_and_repeats_none() {
    let prompt = Manner::default();
    let sample = [late(2, 700), prompt, late(2, 700), prompt, late(2, 700)];
    assert_eq!(follow(sample, 1, 9500).await, (0, 0, 0));
    for late in [late(2, 700), late(2, 3000), late(3, 100), late(40, 2500), late(1, 700)] {
        let slow_to_subscribe = Manner { subscribes_after: ms(1500), ..prompt };
        for other in [prompt, late, slow_to_subscribe] {
            let outcome = follow([late, other, late, other, late], 20, 9500).await;
            assert_eq!(outcome, (0, 0, 0), "{:?} {:?}", late.late, other.late);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn nor_does_one_that_is_late_only_now_and_then() {
    for every in 3..=6 {
        let (late, prompt) = (late(every, 4000), Manner::default());
        assert_eq!(follow([late, prompt, late, prompt, late], 500, 9500).await, (0, 0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn messages_that_are_too_late_for_their_call_are_a_gap() {
    let prompt = Manner::default();
    for (late, grace) in [(late(2, 4000), 3500), (late(2, 9000), 9500)] {
        for (second, expected) in [(prompt, 1), (late, 2)] {
            let (lost, repeated, gaps) =
                follow([late, second, prompt, prompt, prompt], 20, grace).await;
            assert!(lost > 0, "{:?}", late.late);
            assert_eq!((repeated, gaps), (0, expected), "{:?} {:?}", late.late, second.late);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_message_that_only_the_second_call_brings_is_delivered_even_if_that_call_fails() {
    let prompt = Manner::default();
    let greets = Manner { greeting: Some(GREETING), ..prompt };
    for second in [greets, Manner { breaks_after: Some(ms(300)), ..greets }] {
        let feed = Feed::with(&[Manner { latency: ms(100), ..prompt }, second]);
        let mut stream = feed.stream();
        let ((), mut ids) = tokio::join!(feed.run(1), read(&mut stream, |_| Duration::ZERO));
        assert_eq!(ids.extract_if(.., |id| *id == GREETING).count(), 1);
        assert!(ids.into_iter().eq(1..=2000));
        assert_eq!((stream.handle().hand_over_count(), stream.handle().gap_count()), (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn the_heartbeats_of_both_calls_are_delivered_and_do_not_fill_the_buffer() {
    let feed = Feed::default();
    let policy = ReconnectPolicy::new().hand_over_buffer(20);
    nothing_is_lost(&feed, feed.stream().policy(policy), |_| Duration::ZERO).await;

    let feed = Feed::default();
    let mut stream = feed.stream();
    assert!(timeout(ms(1), stream.next()).await.is_err());
    feed.renew();
    while feed.open_calls() < 2 {
        sleep(ms(1)).await;
    }
    feed.send(HEARTBEAT);
    feed.publish();
    let mut all: Vec<_> = promptly(stream.take(3).map(Result::unwrap).collect()).await;
    all.sort_unstable();
    assert_eq!(all, [HEARTBEAT, HEARTBEAT, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_server_that_ends_the_first_call_when_the_second_opens_does_not_end_the_stream() {
    for code in [Code::AlreadyExists, Code::FailedPrecondition, Code::Aborted, Code::Ok] {
        for lazy in [false, true] {
            let feed = Feed::with(&[Manner { evicts: Some(code), lazy, ..Manner::default() }; 4]);
            let mut stream = feed.stream();
            let ((), ids) = tokio::join!(feed.run(3), read(&mut stream, |_| Duration::ZERO));
            assert!(ids.into_iter().eq(1..=6000), "{code:?}");
            // The stream cannot know that this server loses nothing between its calls.
            assert_eq!((feed.server().opened.len(), stream.handle().gap_count()), (4, 3));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_second_calls_end_is_then_the_streams() {
    for (code, goes_on) in [(Code::Unavailable, true), (Code::NotFound, false)] {
        let second =
            Manner { evicts: Some(Code::AlreadyExists), fails: Some(code), ..Manner::default() };
        let feed = Feed::with(&[Manner::default(), second]);
        let mut stream = feed.stream();
        let (next, ()) = tokio::join!(stream.next(), async {
            sleep(ms(100)).await;
            feed.renew();
            sleep(ms(10_000)).await;
            feed.publish();
        });
        let next = next.unwrap().map_err(|status: Status| status.code());
        assert_eq!(next, if goes_on { Ok(1) } else { Err(code) });
    }
}
