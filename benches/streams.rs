//! A reconnecting stream's gap after a token cut, and its throughput beside a bare tonic stream.

mod common;

use std::time::{Duration, Instant};

use futures_util::{Stream, StreamExt};
use tonic::Status;
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::MockServer;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::proto::notifier_client::NotifierClient;
use tonic_reauth::testing::proto::{EchoReply, EchoRequest, Subscription};
use tonic_reauth::{AuthLayer, TokenManager, TokenRequest, TokenSource, source_fn};

use crate::common::{median, quantile};

#[tokio::main]
async fn main() {
    let server = MockServer::start().await.unwrap();
    tokio::spawn(async move {
        gap(&server).await;
        for size in [16, 256, 4096] {
            throughput(&server, size).await;
        }
    })
    .await
    .unwrap();
}

/// The time from the cut to the first message of the next call, less the source's own time.
async fn gap(server: &MockServer) {
    let (mock, (took, mut times)) =
        (server.auth().source(), tokio::sync::mpsc::unbounded_channel());
    server.auth().set_source_delay(Duration::from_millis(20));
    let source = source_fn(move |request: TokenRequest| {
        let (mock, took, start) = (mock.clone(), took.clone(), Instant::now());
        async move { mock.fetch(request).await.inspect(|_| took.send(start.elapsed()).unwrap()) }
    });
    let channel = AuthLayer::new(TokenManager::builder(source).build())
        .connect_lazy(server.endpoint())
        .unwrap();
    let (mut echo, notifier) = (EchoClient::new(channel.clone()), NotifierClient::new(channel));
    let open = move |after| {
        let mut notifier = notifier.clone();
        async move { notifier.watch(Subscription { topic: "t".into(), after }).await }
    };
    let mut events = ReconnectingStream::resuming(0, open, |after, event| *after = event.sequence);

    let (mut gaps, mut trips) = (Vec::new(), Vec::new());
    for _ in 0..60 {
        let start = Instant::now();
        server.auth().expire_tokens();
        server.notifier().publish("t", 1);
        events.next().await.unwrap().unwrap();
        gaps.push((start.elapsed() - times.recv().await.unwrap()).as_secs_f64() * 1e6);

        // Both are measured on cores that have been idle, and cuts stay apart, as real ones do.
        tokio::time::sleep(Duration::from_millis(140)).await;
        let start = Instant::now();
        echo.unary(EchoRequest::default()).await.unwrap();
        trips.push(start.elapsed().as_secs_f64() * 1e6);
        tokio::time::sleep(Duration::from_millis(140)).await;
    }
    server.auth().set_source_delay(Duration::ZERO);
    let (gap, trip) = (median(gaps), median(trips));
    println!(
        "gap after a token cut: the source's time + {gap:.0} µs = {:.2} round trips of {trip:.0} µs",
        gap / trip
    );
}

async fn throughput(server: &MockServer, size: usize) {
    let tokens = TokenManager::builder(server.auth().source()).build();
    let channel = server.endpoint().connect().await.unwrap();
    let count = (20_000_000 / (size + 200)) as u32;
    let request = EchoRequest { text: "x".repeat(size), repeat: count, delay_ms: 0 };
    let header = tonic::metadata::MetadataMap::from_headers(tokens.to_headers().await.unwrap());
    let client = EchoClient::new(tower::Layer::layer(&AuthLayer::new(tokens), channel.clone()));

    let seconds = async |contender: usize| {
        let (start, request) = (Instant::now(), request.clone());
        let received = if contender == 0 {
            let request = tonic::Request::from_parts(header.clone(), Default::default(), request);
            drain(
                EchoClient::new(channel.clone()).server_stream(request).await.unwrap().into_inner(),
            )
            .await
        } else {
            let client = client.clone();
            let open = move |_| {
                let (mut client, request) = (client.clone(), request.clone());
                async move { client.server_stream(request).await }
            };
            let stream = ReconnectingStream::resuming(0, open, |index, reply| *index = reply.index);
            let _watcher = (contender == 2).then(|| stream.handle());
            drain(stream).await
        };
        assert_eq!(received, count);
        start.elapsed().as_secs_f64()
    };
    let mut rounds = Vec::new();
    for round in 0..150 {
        let mut times = [0.0; 3];
        for contender in (0..3).map(|turn| (turn + round) % 3) {
            times[contender] = seconds(contender).await;
        }
        rounds.push(times);
    }
    let ratio = |contender: usize, share| {
        quantile(rounds.iter().map(|times| times[0] / times[contender]), share)
    };
    println!(
        "{size:>5}-byte messages: bare {:.2} M/s; reconnecting {:.3}x (quartiles {:.2} to {:.2}); with a handle {:.3}x",
        f64::from(count) / median(rounds.iter().map(|times| times[0])) / 1e6,
        ratio(1, 0.5),
        ratio(1, 0.25),
        ratio(1, 0.75),
        ratio(2, 0.5),
    );
}

async fn drain(mut stream: impl Stream<Item = Result<EchoReply, Status>> + Unpin) -> u32 {
    let mut count = 0;
    while let Some(reply) = stream.next().await {
        std::hint::black_box(reply.unwrap());
        count += 1;
    }
    count
}
