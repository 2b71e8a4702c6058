//! What `into_channel` and `into_boxed` add to a unary call on loopback. Client and server share this
//! process, and all three contenders share one connection.

mod common;

use std::time::Instant;

use futures_util::future::join_all;
use tonic_reauth::testing::MockNotifier;
use tower::Layer as _;

use crate::common::authority::Authority;
use crate::common::contenders::{Contender, Extras, contender, ours};
use crate::common::{median, quantile};

const ROUNDS: usize = 120;

async fn compare(field: &[(&str, Contender); 3], callers: usize, calls: usize) {
    let mut rounds = Vec::new();
    for round in 0..ROUNDS {
        let mut micros = [0.0; 3];
        // Each takes each place in the order.
        for index in (0..3).map(|turn| (turn + round) % 3) {
            let start = Instant::now();
            let failed = join_all((0..callers).map(|_| tokio::spawn(field[index].1(calls)))).await;
            micros[index] = start.elapsed().as_secs_f64() * 1e6 / calls as f64;
            assert!(failed.into_iter().all(|failed| failed.unwrap() == 0));
        }
        rounds.push(micros);
    }
    println!("\ncallers: {callers:<5}{:>12}{:>14}{:>18}", "µs a call", "of the plain", "quartiles");
    for (index, (name, _)) in field.iter().enumerate() {
        let time = median(rounds.iter().map(|micros| micros[index]));
        let [low, ratio, high] = [0.25, 0.5, 0.75]
            .map(|share| quantile(rounds.iter().map(|micros| micros[index] / micros[0]), share));
        println!("{name:<14}{time:>12.0}{ratio:>13.2}x{low:>9.2}x to {high:.2}x");
    }
}

#[tokio::main]
async fn main() {
    let authority = Authority::lasting();
    let channel = authority.serve(MockNotifier::default().routes()).await;
    let plain = ours(&authority).await.layer(channel);
    let field = [
        ("plain", contender(plain.clone(), Extras::Plain)),
        ("into_boxed", contender(plain.clone().into_boxed(), Extras::Plain)),
        ("into_channel", contender(plain.into_channel(), Extras::Plain)),
    ];
    compare(&field, 32, 25).await;
    compare(&field, 1, 50).await;
}
