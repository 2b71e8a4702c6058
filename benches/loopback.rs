//! Unary calls to a real server on loopback: their rate, their failures under revocation, and their
//! slowest while tokens expire. Client and server share this process.

mod common;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::{interval, sleep};
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Channel;
use tonic_middleware::InterceptorFor;
use tonic_reauth::testing::MockNotifier;
use tower::{Layer, ServiceExt as _, service_fn};

use crate::common::authority::Authority;
use crate::common::contenders::{Contender, Extras, Locked, contender, fixed, middle, ours};
use crate::common::{median, quantile};

const CALLERS: usize = 32;
const SECOND: Duration = Duration::from_secs(1);

async fn serve(authority: &Authority) -> Channel {
    authority.serve(MockNotifier::default().routes()).await
}

/// `tonic-middleware` calls a clone that has not been polled ready, at which a `Channel` panics.
fn intercepted(channel: Channel, locked: &Locked, extras: Extras) -> Contender {
    let always_ready = service_fn(move |request| channel.clone().oneshot(request));
    contender(InterceptorFor::new(always_ready, locked.clone()), extras)
}

/// All on one connection. `tonic-middleware`'s token is `locked`.
async fn field(
    authority: &Authority,
    locked: &Locked,
    extras: Extras,
) -> [(&'static str, Contender); 4] {
    let channel = serve(authority).await;
    [
        (
            "interceptor",
            contender(InterceptedService::new(channel.clone(), fixed(authority).await), extras),
        ),
        (
            "middle",
            contender(InterceptedService::new(channel.clone(), middle(authority).await), extras),
        ),
        ("tonic-middleware", intercepted(channel.clone(), locked, extras)),
        ("tonic-reauth", contender(ours(authority).await.layer(channel), extras)),
    ]
}

async fn rate(extras: Extras) {
    const CALLS: usize = 50;
    let authority = Authority::lasting();
    let field = field(&authority, &Locked::new(&authority).await, extras).await;
    let mut rounds = Vec::new();
    for round in 0..400 {
        let mut rates = [0.0; 4];
        // Each takes each place in the order.
        for index in (0..4).map(|turn| (turn + round) % 4) {
            let start = Instant::now();
            let failed = join_all((0..CALLERS).map(|_| tokio::spawn(field[index].1(CALLS)))).await;
            rates[index] = (CALLERS * CALLS) as f64 / start.elapsed().as_secs_f64();
            assert!(failed.into_iter().all(|failed| failed.unwrap() == 0));
        }
        rounds.push(rates);
    }
    println!(
        "{:<20}{:>12}{:>20}",
        format!("{CALLERS} callers, {extras:?}"),
        "calls a second",
        "of the interceptor"
    );
    for (index, (name, _)) in field.iter().enumerate() {
        let ratio = median(rounds.iter().map(|rates| rates[index] / rates[0]));
        println!(
            "{name:<20}{:>12.0}{ratio:>19.3}x",
            median(rounds.iter().map(|rates| rates[index]))
        );
    }
}

async fn revocation() {
    println!("\n5 revocations, 1 s apart {:>7}{:>12}", "calls", "failed");
    for index in 0..4 {
        let authority = Authority::lasting();
        let locked = Locked::new(&authority).await;
        let (name, run) = field(&authority, &locked, Extras::Plain).await[index].clone();
        let end = Instant::now() + 6 * SECOND;
        let caller = |_| {
            let (run, locked, authority) = (run.clone(), locked.clone(), authority.clone());
            tokio::spawn(async move {
                let (mut calls, mut failed) = (0, 0);
                while Instant::now() < end {
                    calls += 1;
                    if run(1).await > 0 {
                        failed += 1;
                        // Only `tonic-middleware` reads this token. The others have no such handle.
                        locked.refresh_if_older(SECOND / 2, &authority).await;
                    }
                }
                (calls, failed)
            })
        };
        let callers = join_all((0..CALLERS).map(caller));
        for _ in 0..5 {
            sleep(SECOND).await;
            authority.revoke();
        }
        let (calls, failed): (Vec<u32>, Vec<u32>) =
            callers.await.into_iter().map(Result::unwrap).unzip();
        println!("{name:<20}{:>12}{:>12}", calls.iter().sum::<u32>(), failed.iter().sum::<u32>());
    }
}

/// In milliseconds. Calls start at a fixed rate, so a stall delays all that would have been made.
async fn latencies(run: &Contender) -> Vec<f64> {
    assert_eq!(run(1).await, 0);
    let (mut ticks, mut calls) = (interval(Duration::from_millis(1)), Vec::new());
    for _ in 0..2000 {
        ticks.tick().await;
        calls.extend((0..4).map(|_| {
            let (start, call) = (Instant::now(), run(1));
            tokio::spawn(async move {
                assert_eq!(call.await, 0);
                start.elapsed().as_secs_f64() * 1000.0
            })
        }));
    }
    join_all(calls).await.into_iter().map(Result::unwrap).collect()
}

async fn tail() {
    let (lasting, brief) =
        (Authority::lasting(), Authority::new(SECOND, Duration::from_millis(200)));
    let locked = Locked::new(&brief).await;
    let plain = intercepted(serve(&brief).await, &locked, Extras::Plain);
    let authority = brief.clone();
    let under_a_lock: Contender = Arc::new(move |calls| {
        let (plain, locked, authority) = (plain.clone(), locked.clone(), authority.clone());
        Box::pin(async move {
            locked.refresh_if_older(SECOND * 3 / 4, &authority).await;
            plain(calls).await
        })
    });
    let field = [
        (
            "ours, no expiry",
            contender(ours(&lasting).await.layer(serve(&lasting).await), Extras::Plain),
        ),
        (
            "ours, 1 s tokens",
            contender(ours(&brief).await.layer(serve(&brief).await), Extras::Plain),
        ),
        ("refresh under a lock", under_a_lock),
    ];
    let mut tails = [const { Vec::new() }; 3];
    for _ in 0..21 {
        for ((_, run), tails) in field.iter().zip(&mut tails) {
            tails.push(quantile(latencies(run).await, 0.999));
        }
    }
    println!("\nsource takes 200 ms {:>12}{:>12}", "p99.9 ms", "ratio");
    let tails = tails.map(median);
    for ((name, _), tail) in field.iter().zip(tails) {
        println!("{name:<20}{tail:>12.2}{:>11.2}x", tail / tails[0]);
    }
}

#[tokio::main]
async fn main() {
    rate(Extras::Plain).await;
    rate(Extras::Traced).await;
    revocation().await;
    tail().await;
}
