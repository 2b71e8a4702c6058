//! No call holds up another, however many are stuck or cancelled.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{FutureExt as _, StreamExt as _, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use tonic::Status;
use tonic::body::Body;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::{AuthLayer, Token};
use tower::{Layer as _, ServiceExt as _, service_fn};

use super::probe::Probe;
use crate::common::*;

/// Makes calls until `count` has stood still for ten of them, and returns it.
async fn settled(p: &mut Probe, count: &AtomicUsize, limit: usize) -> usize {
    loop {
        let before = count.load(SeqCst);
        assert!(before < limit, "{before} bytes are waiting");
        for _ in 0..10 {
            promptly(p.client.unary(say("a"))).await.unwrap();
        }
        if count.load(SeqCst) == before {
            return before;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn six_hundred_unread_streams_hold_up_no_call_and_take_bounded_memory() {
    let mut p = Probe::start().await;
    let mut unread = Vec::new();
    for _ in 0..600 {
        let replies = promptly(p.client.server_stream(say(&"a".repeat(16_000)))).await;
        unread.push(replies.unwrap().into_inner());
    }
    let produced = p.seen.produced.clone();
    assert!(settled(&mut p, &produced, 600 * 400_000).await > 600 * 65_535);
    for _ in 0..100 {
        promptly(unread[0].message()).await.unwrap().unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn blocked_uploads_hold_up_no_call_and_take_bounded_memory() {
    let mut p = Probe::start().await;
    let taken = Arc::new(AtomicUsize::new(0));
    for _ in 0..300 {
        let (mut client, taken) = (p.client.clone(), taken.clone());
        let requests = stream::repeat_with(move || {
            taken.fetch_add(16_000, SeqCst);
            say(&"a".repeat(16_000))
        });
        tokio::spawn(async move { client.client_stream(requests).await });
    }
    eventually(|| p.seen.running() == 300).await;
    assert!(settled(&mut p, &taken, 300 * 500_000).await > 300 * 65_535);
}

/// The server is a function, because a real connection has reset limits of its own.
#[tokio::test]
async fn thousands_of_cancelled_calls_do_not_end_the_connection() {
    let endless = service_fn(|_: http::Request<Body>| async {
        let text = prost::Message::encode_to_vec(&say(&"a".repeat(4000)));
        let bytes = Bytes::from([&[0][..], &(text.len() as u32).to_be_bytes(), &text].concat());
        let message = move || Ok::<_, Status>(Frame::data(bytes.clone()));
        Ok::<_, Status>(http::Response::new(StreamBody::new(stream::repeat_with(message))))
    });
    let channel = AuthLayer::new(Token::new("t").unwrap()).layer(endless).into_channel();
    let mut bystander = EchoClient::new(channel.clone()).server_stream(say("a")).await.unwrap();
    // A flood of calls that are all cancelled at different points of their way.
    for round in 0..40 {
        let mut clients = vec![EchoClient::new(channel.clone()); 200];
        let mut calls =
            Box::pin(join_all(clients.iter_mut().map(|client| client.server_stream(say("a")))));
        for _ in 0..=round % 20 {
            if tokio::task::unconstrained(&mut calls).now_or_never().is_some() {
                break;
            }
            tokio::task::yield_now().await;
        }
    }
    let callers = (0..100).map(|_| {
        let mut client = EchoClient::new(channel.clone());
        tokio::spawn(async move {
            for round in 0..30 {
                let upload = || stream::repeat_with(|| say(&"a".repeat(8000)));
                drop(client.unary(say("a")).now_or_never());
                let _ = tokio::time::timeout(Duration::ZERO, client.unary(say("a"))).await;
                drop(client.bidi(upload().take(10)).await.unwrap());
                // Reading makes room, so frames are on their way when the stream is dropped.
                let replies = client.server_stream(say("a")).await.unwrap().into_inner();
                replies.take(4 + round % 4).for_each(async |reply| drop(reply.unwrap())).await;
            }
        })
    });
    join_all(callers).await.into_iter().for_each(Result::unwrap);
    // Far more than the bridge can have buffered.
    for _ in 0..100 {
        bystander.get_mut().message().await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_request_that_breaks_off_never_reaches_the_server_as_a_whole_one() {
    let (ends, mut ended) = tokio::sync::mpsc::unbounded_channel();
    let (opens, mut opened) = tokio::sync::mpsc::unbounded_channel();
    let reader = service_fn(move |request: http::Request<Body>| {
        let ends = ends.clone();
        opens.send(()).unwrap();
        tokio::spawn(
            async move { ends.send(http_body_util::BodyExt::collect(request).await.is_ok()) },
        );
        std::future::pending::<Result<http::Response<Body>, Status>>()
    });
    let channel = AuthLayer::new(Token::new("t").unwrap()).layer(reader).into_channel();
    for panics in [false, true] {
        let (fail, failed) = tokio::sync::oneshot::channel::<()>();
        let first = stream::iter([Ok(Frame::data(Bytes::from_static(&[0; 5])))]);
        let rest = failed.map(move |_| {
            assert!(!panics, "the caller's stream panics");
            Err(Status::internal("broken"))
        });
        let body = Body::new(StreamBody::new(first.chain(rest.into_stream())));
        let call = tokio::spawn(
            channel.clone().oneshot(http::Request::post("/a.B/C").body(body).unwrap()),
        );
        promptly(opened.recv()).await;
        drop(fail);
        if panics {
            call.abort();
        }
        assert_eq!(promptly(ended.recv()).await, Some(false));
    }
}
