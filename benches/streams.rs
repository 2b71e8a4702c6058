//! A reconnecting stream's gap after a token cut, its pause at a hand-over, and its throughput beside a
//! bare tonic stream.
//!
//! `streams gap`, `streams pause` and `streams throughput` run one part. For a profiler,
//! `streams NAME MESSAGES [BYTES]` runs one of [`CONTENDERS`] alone, with its server on the same thread.

mod common;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use futures_util::{Stream, StreamExt};
use tonic::Status;
use tonic::metadata::MetadataMap;
use tonic::transport::Channel;
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::MockServer;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::proto::notifier_client::NotifierClient;
use tonic_reauth::testing::proto::{EchoReply, EchoRequest, Event, Subscription};
use tonic_reauth::{AuthLayer, AuthService, TokenManager, TokenRequest, TokenSource, source_fn};

use crate::common::{median, quantile};

/// Each of the last four adds one thing to the one before. `bare-again` shows the noise.
const CONTENDERS: [&str; 6] =
    ["bare", "bare-again", "layer", "reconnecting", "handle", "hand-over"];
const ROUNDS: usize = 600;
const HAND_OVERS: usize = 50;

fn main() {
    let arguments = Vec::from_iter(std::env::args().skip(1).filter(|arg| arg != "--bench"));
    if let [name, count, size @ ..] = &arguments[..] {
        let size = size.first().map_or(16, |size| size.parse().expect("a number of bytes"));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        return runtime.block_on(async {
            let server = MockServer::start().await.unwrap();
            let count = count.parse().expect("a number of messages");
            Download::new(&server, size, count).await.run(name).await;
        });
    }
    let parts = ["gap", "pause", "throughput"];
    assert!(arguments.iter().all(|part| parts.contains(&&**part)), "the parts are {parts:?}");
    let wanted = move |part: &str| arguments.iter().all(|only| only == part);

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let run = runtime.spawn(async move {
        let server = MockServer::start().await.unwrap();
        if wanted("gap") {
            gap(&server).await;
        }
        if wanted("pause") {
            pause().await;
        }
        if wanted("throughput") {
            throughput(&server).await;
        }
    });
    runtime.block_on(run).unwrap();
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
    for _ in 0..30 {
        let start = Instant::now();
        server.auth().expire_tokens();
        server.notifier().publish("t", 1);
        events.next().await.unwrap().unwrap();
        gaps.push((start.elapsed() - times.recv().await.unwrap()).as_secs_f64() * 1e6);

        // Both are measured on cores that have been idle, and cuts stay apart, as real ones do. A token that
        // is rejected in its first second or so is tried once more, in case a server is late to learn of it.
        tokio::time::sleep(Duration::from_millis(700)).await;
        let start = Instant::now();
        echo.unary(EchoRequest::default()).await.unwrap();
        trips.push(start.elapsed().as_secs_f64() * 1e6);
        tokio::time::sleep(Duration::from_millis(700)).await;
    }
    server.auth().set_source_delay(Duration::ZERO);
    let (gap, trip) = (median(gaps), median(trips));
    println!(
        "gap after a token cut: the source's time + {gap:.0} µs = {:.2} round trips of {trip:.0} µs",
        gap / trip
    );
}

/// The longest wait between two messages of a feed with no history, at 1,000 messages a second. Runs with
/// one hand-over take turns with equally long runs whose token does not expire.
async fn pause() {
    let server = MockServer::start().await.unwrap();
    let (notifier, (_publishing, stop)) = (server.notifier().clone(), mpsc::channel::<()>());
    notifier.set_live_only("t", true);
    std::thread::spawn(move || {
        let mut due = Instant::now();
        while stop.recv_timeout(due - Instant::now()) == Err(RecvTimeoutError::Timeout) {
            notifier.publish("t", 1);
            due += Duration::from_millis(1);
        }
    });
    let channel = server.endpoint().connect().await.unwrap();
    let connect = |lifetime| {
        server.auth().set_token_lifetime(lifetime);
        let tokens = TokenManager::builder(server.auth().source()).build();
        tower::Layer::layer(&AuthLayer::new(tokens), channel.clone())
    };

    let (mut with, mut without, mut trips) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..HAND_OVERS {
        let events = live(connect(Duration::from_secs(2)));
        let (handle, mut after) = (events.handle(), 0);
        let (longest, length) = longest_pause(events, |_| {
            after += u64::from(handle.hand_over_count() > 0);
            after > 20
        })
        .await;
        with.push(longest);

        let lasting = connect(Duration::from_secs(3600));
        let events = live(lasting.clone());
        let _handle = events.handle();
        without.push(longest_pause(events, |read| read == length).await.0);

        // The cores are as idle before each trip as they are before each message.
        for _ in 0..10 {
            tokio::time::sleep(Duration::from_millis(1)).await;
            let start = Instant::now();
            EchoClient::new(lasting.clone()).unary(EchoRequest::default()).await.unwrap();
            trips.push(start.elapsed().as_secs_f64() * 1e6);
        }
    }
    let trip = median(trips);
    println!("a run's longest pause, {HAND_OVERS} runs each; a round trip takes {trip:.0} µs");
    println!("{:<16}{:>16}{:>16}{:>22}", "", "one hand-over", "no expiry", "added round trips");
    for (name, share) in [("median", 0.5), ("9 in 10", 0.9), ("worst", 1.0)] {
        let [with, without] = [&with, &without].map(|runs| quantile(runs.iter().copied(), share));
        println!("{name:<16}{with:>13.0} µs{without:>13.0} µs{:>22.2}", (with - without) / trip);
    }
}

fn live(channel: AuthService<Channel>) -> ReconnectingStream<Event> {
    let open = move || {
        let mut client = NotifierClient::new(channel.clone());
        async move { client.watch(Subscription { topic: "t".into(), after: 0 }).await }
    };
    ReconnectingStream::new(open).hand_over(|event| Some(event.sequence))
}

/// Reads until `done`, which is given the number of messages so far. Returns microseconds, and that number.
async fn longest_pause(
    mut events: ReconnectingStream<Event>,
    mut done: impl FnMut(u64) -> bool,
) -> (f64, u64) {
    let first = events.next().await.unwrap().unwrap().sequence;
    let (mut last, mut longest, mut read) = (Instant::now(), Duration::ZERO, 0);
    while !done(read) {
        read += 1;
        assert_eq!(events.next().await.unwrap().unwrap().sequence, first + read);
        let now = Instant::now();
        longest = longest.max(now - std::mem::replace(&mut last, now));
    }
    (longest.as_secs_f64() * 1e6, read)
}

/// Contenders take turns in short rounds, and each is compared with the bare stream of its own round.
async fn throughput(server: &MockServer) {
    println!(
        "messages a second, as a share of a bare stream's: median (quartiles) of {ROUNDS} rounds"
    );
    let mut random = fastrand::Rng::with_seed(1);
    for size in [16, 256, 4096] {
        let count = (2_000_000 / (size + 200)) as u32;
        let download = Download::new(server, size, count).await;
        let mut order: [usize; CONTENDERS.len()] = std::array::from_fn(|index| index);
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            random.shuffle(&mut order);
            let mut seconds = [0.0; CONTENDERS.len()];
            for index in order {
                let start = Instant::now();
                download.run(CONTENDERS[index]).await;
                seconds[index] = start.elapsed().as_secs_f64();
            }
            rounds.push(seconds);
            server.auth().clear_history();
        }
        let bare = f64::from(count) / median(rounds.iter().map(|seconds| seconds[0]));
        println!("{size}-byte messages: bare {:.2} M/s", bare / 1e6);
        for (index, name) in CONTENDERS.iter().enumerate().skip(1) {
            let ratios = rounds.iter().map(|seconds| seconds[0] / seconds[index]);
            let [low, middle, high] =
                [0.25, 0.5, 0.75].map(|share| quantile(ratios.clone(), share));
            println!("  {name:<14}{middle:.3}x ({low:.2} to {high:.2})");
        }
    }
}

/// One server stream, which every contender reads over the same connection.
struct Download {
    request: EchoRequest,
    header: MetadataMap,
    bare: EchoClient<Channel>,
    layered: EchoClient<AuthService<Channel>>,
}

impl Download {
    async fn new(server: &MockServer, size: usize, count: u32) -> Self {
        let tokens = TokenManager::builder(server.auth().source()).build();
        let channel = server.endpoint().connect().await.unwrap();
        Self {
            request: EchoRequest { text: "x".repeat(size), repeat: count, delay_ms: 0 },
            header: MetadataMap::from_headers(tokens.to_headers().await.unwrap()),
            bare: EchoClient::new(channel.clone()),
            layered: EchoClient::new(tower::Layer::layer(&AuthLayer::new(tokens), channel)),
        }
    }

    async fn run(&self, contender: &str) {
        let (client, request) = (self.layered.clone(), self.request.clone());
        let open = move |_: u32| {
            let (mut client, request) = (client.clone(), request.clone());
            async move { client.server_stream(request).await }
        };
        let reconnecting =
            |open| ReconnectingStream::resuming(0, open, |at, reply: &EchoReply| *at = reply.index);
        let watched = async |stream: ReconnectingStream<EchoReply>| {
            let _handle = stream.handle();
            drain(stream).await
        };
        let received = match contender {
            "bare" | "bare-again" => {
                let mut request = tonic::Request::new(self.request.clone());
                *request.metadata_mut() = self.header.clone();
                drain(self.bare.clone().server_stream(request).await.unwrap().into_inner()).await
            }
            "layer" => drain(open(0).await.unwrap().into_inner()).await,
            "reconnecting" => drain(reconnecting(open)).await,
            "handle" => watched(reconnecting(open)).await,
            "hand-over" => watched(reconnecting(open).hand_over(|reply| Some(reply.index))).await,
            _ => panic!("the contenders are {CONTENDERS:?}"),
        };
        assert_eq!(received, self.request.repeat);
    }
}

async fn drain(mut stream: impl Stream<Item = Result<EchoReply, Status>> + Unpin) -> u32 {
    let mut count = 0;
    while let Some(reply) = stream.next().await {
        std::hint::black_box(reply.unwrap());
        count += 1;
    }
    count
}
