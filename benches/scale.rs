//! How memory and time grow with a request stream's length, and with the callers that wait for a token.
//!
//! For a profiler, `scale COUNT` runs one crowd of callers alone.

mod common;

use std::sync::Arc;
use std::time::Instant;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::future::join_all;
use futures_util::stream;
use tokio::sync::{Notify, RwLock};
use tonic::body::Body;
use tonic::service::interceptor::InterceptedService;
use tonic_reauth::testing::proto::{EchoRequest, echo_client::EchoClient};
use tonic_reauth::{AuthLayer, CachedTokens, TokenManager, source_fn};
use tower::{Layer, service_fn};

use crate::common::authority::{Authority, drain};
use crate::common::contenders::{Contender, Extras, contender, fixed, ours};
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

/// It has about 900 bytes, and a subject for calls to hold on to.
fn jwt() -> String {
    let claims = serde_json::json!({"sub": "service-7", "scope": "orders:read ".repeat(32)});
    format!("e30.{}.{}", URL_SAFE_NO_PAD.encode(claims.to_string()), "x".repeat(342))
}

/// Starts `count` calls with no token at hand, and lets the source answer once they all wait.
async fn crowd(count: usize) {
    let release = Arc::new(Notify::new());
    let released = release.clone();
    let tokens = TokenManager::builder(source_fn(move |_| {
        let released = released.clone();
        async move {
            released.notified().await;
            Ok(CachedTokens::new(jwt()))
        }
    }));
    let run =
        contender(AuthLayer::new(tokens.build()).layer(service_fn(drain::<Body>)), Extras::Plain);
    together(count, &run, move || release.notify_one()).await;
}

/// The same calls with no layer, waiting for a lock: what tonic and the machine's caches account for.
async fn plain_crowd(count: usize) {
    let lock = Arc::new(RwLock::new(()));
    let held = lock.clone().write_owned().await;
    let run = contender(
        service_fn(move |request: http::Request<Body>| {
            let lock = lock.clone();
            async move {
                drop(lock.read().await);
                drain(request).await
            }
        }),
        Extras::Plain,
    );
    together(count, &run, move || drop(held)).await;
}

async fn together(count: usize, run: &Contender, release: impl FnOnce() + Send + 'static) {
    let calls: Vec<_> = (0..count).map(|_| tokio::spawn(run(1))).collect();
    // On one thread, this task runs after those.
    tokio::spawn(async move { release() });
    assert!(join_all(calls).await.into_iter().all(|failed| failed.unwrap() == 0));
}

async fn millis(work: impl Future<Output = ()>) -> f64 {
    let start = Instant::now();
    work.await;
    start.elapsed().as_secs_f64() * 1000.0
}

async fn waiting() {
    println!(
        "\n{:<28}{:>12}{:>12}{:>12}{:>16}",
        "callers", "lock, ms", "ours, ms", "ratio", "added bytes each"
    );
    for count in [1000, 10_000] {
        let mut rounds = Vec::new();
        for _ in 0..41 {
            rounds.push([millis(plain_crowd(count)).await, millis(crowd(count)).await]);
        }
        let [lock, ours] = [0, 1].map(|who| median(rounds.iter().map(|round| round[who])));
        let ratio = median(rounds.iter().map(|[lock, ours]| ours / lock));
        let plain = alloc::measure(plain_crowd(count)).await.peak;
        let added = (alloc::measure(crowd(count)).await.peak - plain) / count as isize;
        println!("{count:<28}{lock:>12.1}{ours:>12.1}{ratio:>11.2}x{added:>16}");
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    if let Some(count) = std::env::args().find_map(|arg| arg.parse().ok()) {
        return crowd(count).await;
    }
    streaming().await;
    waiting().await;
}
