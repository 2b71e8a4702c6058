//! A stream's timing and endings, with scripted connections on a paused clock.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Response, Status};
use tonic_reauth::stream::*;

/// One connection.
#[derive(Clone, Copy)]
enum Call {
    /// It fails to open.
    Fails(Code),
    /// It sends no headers, and is rejected after this many milliseconds.
    Quiet(u64),
    /// It never opens.
    Hangs,
    /// It delivers this many numbers, is silent for this many milliseconds, and ends.
    Runs(u32, u64, Code),
}
use Call::*;

type Opens = Arc<Mutex<Vec<u128>>>;

/// Counts from 1 over `calls`, of which the last repeats. Notes the millisecond of each opening.
fn scripted(policy: ReconnectPolicy, calls: &[Call]) -> (ReconnectingStream<u32>, Opens) {
    let (start, opens, calls) = (Instant::now(), Opens::default(), calls.to_vec());
    let noted = opens.clone();
    let open = move |last: u32| {
        let mut opens = noted.lock().unwrap();
        let call = calls[opens.len().min(calls.len() - 1)];
        opens.push(start.elapsed().as_millis());
        async move {
            let (count, silence, code) = match call {
                Fails(code) => return Err(Status::new(code, "no")),
                Quiet(millis) => {
                    sleep(Duration::from_millis(millis)).await;
                    return Err(Status::unauthenticated("cut"));
                }
                Hangs => std::future::pending().await,
                Runs(count, silence, code) => (count, silence, code),
            };
            let end = stream::once(sleep(Duration::from_millis(silence))).filter_map(
                move |()| async move { (code != Code::Ok).then(|| Err(Status::new(code, "cut"))) },
            );
            Ok(Response::new(stream::iter((last + 1..=last + count).map(Ok)).chain(end)))
        }
    };
    (ReconnectingStream::resuming(0, open, |last, number| *last = *number).policy(policy), opens)
}

fn exact() -> ReconnectPolicy {
    ReconnectPolicy::new().jitter(0.0)
}

/// Runs the stream to its end. Returns the openings' times, and the code that it ended with.
async fn run(policy: ReconnectPolicy, calls: &[Call]) -> (Vec<u128>, Code) {
    let (stream, opens) = scripted(policy, calls);
    let mut items: Vec<_> = stream.collect().await;
    let code = items.pop_if(|last| last.is_err()).map_or(Code::Ok, |last| last.unwrap_err().code());
    assert!(items.into_iter().zip(1..).all(|(item, expected)| item.unwrap() == expected));
    (opens.lock().unwrap().clone(), code)
}

const DOWN: Call = Fails(Code::Unavailable);
const DONE: Call = Runs(1, 0, Code::Ok);

#[tokio::test(start_paused = true)]
async fn backs_off_from_a_second_to_a_minute_without_limit() {
    let (opens, code) = run(exact(), &[vec![DOWN; 1000], vec![DONE]].concat()).await;
    let waits: Vec<_> = opens.windows(2).map(|pair| (pair[1] - pair[0]) / 1000).collect();
    assert_eq!((&waits[..8], waits[999], code), (&[1, 2, 4, 8, 16, 32, 60, 60][..], 60, Code::Ok));

    let (opens, _) = run(ReconnectPolicy::new().max_reconnects(50), &[DOWN]).await;
    let waits: Vec<_> = opens.windows(2).skip(6).map(|pair| pair[1] - pair[0]).collect();
    assert!(
        waits.iter().all(|wait| (48_000..=60_001).contains(wait))
            && waits.iter().any(|&wait| wait < 58_000)
    );
}

#[tokio::test(start_paused = true)]
async fn only_a_healthy_connection_starts_the_count_over() {
    let calls = |lasting| [DOWN, DOWN, Runs(1, lasting, Code::Unavailable), DONE];
    assert_eq!(
        run(exact().max_reconnects(2), &calls(30_000)).await,
        (vec![0, 1000, 3000, 33_000], Code::Ok)
    );
    assert_eq!(run(exact().max_reconnects(2), &calls(29_999)).await.1, Code::Unavailable);
    let set = || exact().backoff(Duration::from_secs(1), Duration::from_secs(60));
    assert_eq!(run(set(), &calls(29_000)).await.0[3], 36_000);
    assert_eq!(run(set().healthy_after(Duration::from_secs(5)), &calls(5000)).await.0[3], 9000);
}

#[tokio::test(start_paused = true)]
async fn permanent_codes_end_it_unless_the_policy_says_otherwise() {
    for code in [
        Code::PermissionDenied,
        Code::InvalidArgument,
        Code::Unimplemented,
        Code::NotFound,
        Code::Internal,
    ] {
        assert_eq!(run(exact(), &[Fails(code)]).await, (vec![0], code));
        assert_eq!(run(exact(), &[Runs(2, 0, code)]).await, (vec![0], code));
        let lenient = exact().reconnect_if(move |status| status.code() == code);
        assert_eq!(
            run(lenient, &[Runs(2, 0, code), DOWN]).await,
            (vec![0, 1000], Code::Unavailable)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_clean_end_ends_it_or_reopens_by_choice() {
    assert_eq!(run(exact(), &[DONE]).await, (vec![0], Code::Ok));
    let reopening = exact().reopen_on_end().max_reconnects(2);
    assert_eq!(run(reopening, &[DONE]).await, (vec![0, 1000, 3000], Code::Ok));
}

#[tokio::test(start_paused = true)]
async fn repeated_rejections_back_off_and_end() {
    let rejected = Fails(Code::Unauthenticated);
    assert_eq!(
        run(exact(), &[rejected]).await,
        (vec![0, 0, 1000, 3000, 7000], Code::Unauthenticated)
    );
    assert_eq!(
        run(exact().max_rejections(2), &[Runs(0, 0, Code::Unauthenticated)]).await.0,
        [0, 0]
    );
}

#[tokio::test(start_paused = true)]
async fn rejections_of_tokens_that_worked_never_end_it_and_never_spin() {
    let quiet = [vec![Runs(0, 1000, Code::Unauthenticated); 8], vec![DONE]].concat();
    assert_eq!(run(exact(), &quiet).await, ((0..9).map(|i| i * 1000).collect(), Code::Ok));
    let greeted = [vec![Runs(1, 0, Code::Unauthenticated); 7], vec![DONE]].concat();
    assert_eq!(run(exact(), &greeted).await, (vec![0, 0, 0, 0, 0, 250, 500, 750], Code::Ok));
}

#[tokio::test(start_paused = true)]
async fn the_idle_timeout_counts_the_servers_silence_not_the_readers() {
    let policy = || exact().idle_timeout(Duration::from_secs(10));
    assert_eq!(
        run(policy(), &[Hangs, Runs(1, 99_000, Code::Ok), DONE]).await.0,
        [0, 11_000, 23_000]
    );

    let (mut stream, opens) = scripted(policy(), &[Runs(2, 105_000, Code::Ok)]);
    stream.next().await;
    sleep(Duration::from_secs(100)).await;
    assert_eq!((stream.count().await, opens.lock().unwrap().len()), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn events_come_in_order_and_the_handle_follows() {
    let calls = [DOWN, Runs(2, 0, Code::Aborted), Runs(1, 0, Code::PermissionDenied)];
    let stream = scripted(exact(), &calls).0;
    let (handle, mut stream) = (stream.handle(), stream.with_events());
    assert_eq!((handle.state(), handle.last_message_at()), (StreamState::Connecting, None));
    assert!(stream.next().now_or_never().is_none());
    assert_eq!(
        (handle.state(), handle.last_error().unwrap().code()),
        (StreamState::Waiting, Code::Unavailable)
    );

    let before = std::time::Instant::now();
    let show = |item: Result<_, Status>| match item {
        Ok(StreamEvent::Message(number)) => format!("{number}"),
        Ok(StreamEvent::Disconnected(status)) => {
            format!("{:?}/{:?}", status.code(), handle.state())
        }
        Ok(event) => format!("{event:?}/{:?}", handle.state()),
        Err(status) => format!("error:{:?}/{:?}", status.code(), handle.state()),
    };
    assert_eq!(
        stream.map(show).collect::<Vec<_>>().await.join(" "),
        "Connected/Connected 1 2 Aborted/Waiting Connected/Connected 3 PermissionDenied/Waiting error:PermissionDenied/Closed"
    );
    assert!(handle.last_message_at().unwrap() >= before);
}

#[tokio::test(start_paused = true)]
async fn next_can_be_cancelled_at_any_point() {
    let (mut stream, opens) =
        scripted(exact(), &[DOWN, Runs(2, 700, Code::Unavailable), Runs(2, 700, Code::Ok)]);
    let mut numbers = Vec::new();
    loop {
        match timeout(Duration::from_millis(100), stream.next()).await {
            Ok(Some(number)) => numbers.push(number.unwrap()),
            Ok(None) => break,
            Err(_) => {}
        }
    }
    assert_eq!((numbers, opens.lock().unwrap().clone()), (vec![1, 2, 3, 4], vec![0, 1000, 3700]));
}

#[tokio::test(start_paused = true)]
async fn stopping_ends_a_back_off_at_once_and_leaves_no_task() {
    let (stream, opens) = scripted(exact(), &[DOWN]);
    let (handle, reader) = (stream.handle(), tokio::spawn(stream.count()));
    sleep(Duration::from_secs(2)).await;
    let stopped = Instant::now();
    handle.stop();
    assert_eq!((reader.await.unwrap(), stopped.elapsed()), (0, Duration::ZERO));
    assert_eq!((handle.state(), Arc::strong_count(&opens)), (StreamState::Closed, 1));
    assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_stream_without_headers_outlasts_tokens_but_slow_refusals_end_it() {
    let calls = |millis| [vec![Quiet(millis); 8], vec![DONE]].concat();
    let reopened_at_once = (0..9).map(|i| i * 30_000).collect();
    assert_eq!(run(exact(), &calls(30_000)).await, (reopened_at_once, Code::Ok));
    assert_eq!(run(exact(), &calls(2000)).await.1, Code::Unauthenticated);
}

#[tokio::test(start_paused = true)]
async fn a_handle_that_is_made_while_the_stream_waits_can_stop_it() {
    for call in [DOWN, Hangs, Runs(0, 3_600_000, Code::Ok)] {
        let mut all = stream::select_all([scripted(exact(), &[call]).0]);
        assert!(timeout(Duration::from_millis(100), all.next()).await.is_err());
        all.iter().for_each(|stream| stream.handle().stop());
        assert!(matches!(timeout(Duration::from_millis(1), all.next()).await, Ok(None)));
    }
}

#[tokio::test]
async fn a_call_that_yields_between_its_messages_lets_other_tasks_run() {
    let open = || async {
        Ok(Response::new(stream::iter(0..).then(async |number: u32| {
            tokio::task::yield_now().await;
            Ok(number)
        })))
    };
    let mut with_handle = ReconnectingStream::new(open);
    let _handle = with_handle.handle();
    let mut in_a_row = 0;
    for _ in 0..5000 {
        in_a_row = with_handle.next().now_or_never().map_or(0, |_| in_a_row + 1);
        assert!(in_a_row < 300);
    }

    let mut numbers = ReconnectingStream::new(open);
    for number in 0..5 {
        assert!(numbers.next().now_or_never().is_none(), "no yield before {number}");
        assert_eq!(numbers.next().await.unwrap().unwrap(), number);
    }
}
