//! The time and allocations that authentication adds to a unary call of a generated client.
//!
//! The service runs in this process: it drains the request and answers at once. Contenders take
//! turns in short rounds, and each round is compared with the bare service's round beside it.
//!
//! For a profiler, `overhead NAME CALLS` runs one contender alone.

mod common;

use std::time::Instant;

use tonic::body::Body;
use tonic::service::interceptor::InterceptedService;
use tonic_middleware::InterceptorFor;
use tower::Layer;

use crate::common::authority::{Authority, drain};
use crate::common::contenders::{Contender, Locked, contender, fixed, middle, ours};
use crate::common::{alloc, median};

const ROUNDS: usize = 1000;
const CALLS: usize = 500;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (service, authority) = (tower::service_fn(drain::<Body>), Authority::lasting());
    let contenders = [
        ("bare", contender(service)),
        ("interceptor", contender(InterceptedService::new(service, fixed(&authority).await))),
        ("middle", contender(InterceptedService::new(service, middle(&authority).await))),
        (
            "tonic-middleware",
            contender(InterceptorFor::new(service, Locked::new(&authority).await)),
        ),
        ("tonic-reauth", contender(ours(&authority).await.layer(service))),
    ];
    if let [_, name, calls] = &Vec::from_iter(std::env::args().filter(|arg| arg != "--bench"))[..] {
        let (_, run) = contenders.iter().find(|(own, _)| own == name).expect("a contender's name");
        return assert_eq!(run(calls.parse().expect("a number of calls")).await, 0);
    }

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let mut nanos = Vec::new();
        for (_, run) in &contenders {
            let start = Instant::now();
            assert_eq!(run(CALLS).await, 0);
            nanos.push(start.elapsed().as_nanos() as f64 / CALLS as f64);
        }
        rounds.push(nanos);
    }

    let allocations = async |run: &Contender| {
        alloc::measure(async { _ = run(CALLS).await }).await.allocations as f64 / CALLS as f64
    };
    let added = |index: usize| median(rounds.iter().map(|nanos| nanos[index] - nanos[0]));
    let bare = allocations(&contenders[0].1).await;
    println!("a bare call: {:.0} ns, {bare:.0} allocations", median(rounds.iter().map(|r| r[0])));
    println!(
        "{:<20}{:>10}{:>22}{:>20}",
        "", "added ns", "of tonic-middleware", "added allocations"
    );
    for (index, (name, run)) in contenders.iter().enumerate().skip(1) {
        let (nanos, more) = (added(index), allocations(run).await - bare);
        println!("{name:<20}{nanos:>10.0}{:>21.2}x{more:>20.1}", nanos / added(3));
    }
}
