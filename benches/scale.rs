//! How memory and time grow with a request stream's length, and with the callers that wait for a token.

mod common;

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;
use futures_util::stream;
use tokio::sync::Notify;
use tonic::body::Body;
use tonic::service::interceptor::InterceptedService;
use tonic_reauth::testing::proto::{EchoRequest, echo_client::EchoClient};
use tonic_reauth::{AuthLayer, CachedTokens, TokenManager, source_fn};
use tower::{Layer, service_fn};

use crate::common::authority::{Authority, drain};
use crate::common::contenders::{contender, fixed, ours};
use crate::common::{alloc, median};

const MIB: f64 = 1024.0 * 1024.0;

/// The peak of the whole process's heap while a stream goes to a server on loopback.
async fn streaming() {
    let authority = Authority::lasting();
    let routes = axum::Router::new().fallback_service(service_fn(drain::<axum::body::Body>));
    let channel = authority.serve(routes.into()).await;
    let mut plain =
        EchoClient::new(InterceptedService::new(channel.clone(), fixed(&authority).await));
    let mut layered = EchoClient::new(ours(&authority).await.layer(channel));
    println!("{:<28}{:>12}{:>12}{:>12}", "peak MiB", "no replay", "ours", "added");
    for size in [1000, 64_000] {
        for megabytes in [100, 1000] {
            let request = || {
                let message = EchoRequest { text: "x".repeat(size), ..Default::default() };
                stream::iter(std::iter::repeat_n(message, megabytes * 1_000_000 / size))
            };
            let bare =
                alloc::measure(async { _ = plain.client_stream(request()).await.unwrap() }).await;
            let own =
                alloc::measure(async { _ = layered.client_stream(request()).await.unwrap() }).await;
            let [bare, own] = [bare.peak, own.peak].map(|bytes| bytes as f64 / MIB);
            let name = format!("{megabytes} MB in {} kB messages", size / 1000);
            println!("{name:<28}{bare:>12.2}{own:>12.2}{:>12.2}", own - bare);
        }
    }
}

/// Starts `count` calls with no token at hand, and lets the source answer once they all wait.
async fn crowd(count: usize) {
    let release = Arc::new(Notify::new());
    let released = release.clone();
    let tokens = TokenManager::builder(source_fn(move |_| {
        let released = released.clone();
        async move {
            released.notified().await;
            Ok(CachedTokens::new("x".repeat(900)))
        }
    }));
    let run = contender(AuthLayer::new(tokens.build()).layer(service_fn(drain::<Body>)));
    let calls: Vec<_> = (0..count).map(|_| tokio::spawn(run(1))).collect();
    // On one thread, this task runs after those.
    tokio::spawn(async move { release.notify_one() });
    assert!(join_all(calls).await.into_iter().all(|failed| failed.unwrap() == 0));
}

async fn waiting() {
    let (counts, mut rounds) = ([1000, 10_000], Vec::new());
    for _ in 0..41 {
        let mut millis = [0.0; 2];
        for (count, millis) in counts.into_iter().zip(&mut millis) {
            let start = Instant::now();
            crowd(count).await;
            *millis = start.elapsed().as_secs_f64() * 1000.0;
        }
        rounds.push(millis);
    }
    let time = [0, 1].map(|index| median(rounds.iter().map(|millis| millis[index])));
    let memory = [alloc::measure(crowd(counts[0])).await, alloc::measure(crowd(counts[1])).await];
    let memory = memory.map(|usage| usage.peak as f64 / MIB);
    println!("\n{:<28}{:>12}{:>12}{:>12}", "callers on one refresh", counts[0], counts[1], "ratio");
    for (name, [few, many]) in [("ms", time), ("peak MiB", memory)] {
        println!("{name:<28}{few:>12.2}{many:>12.2}{:>11.2}x", many / few);
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    streaming().await;
    waiting().await;
}
