//! The rate of requests through the HTTP middleware on loopback, beside reqwest with a fixed header.
//! Client and server share this process.
//!
//! For a profiler, `http NAME REQUESTS` runs one contender alone.

mod common;

use std::time::Instant;

use futures_util::future::join_all;
use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use reqwest_middleware::ClientBuilder;
use tonic_reauth::AuthMiddleware;
use tower::layer::util::Identity;

use crate::common::authority::Authority;
use crate::common::contenders::{Contender, manager};
use crate::common::{median, quantile};

const ROUNDS: usize = 600;
const CALLERS: usize = 32;
const REQUESTS: usize = 25;

/// The two kinds of client have the same methods, and no trait in common.
macro_rules! contender {
    ($client:expr, $url:expr) => {{
        let (client, url) = ($client, $url.clone());
        let contender: Contender = std::sync::Arc::new(move |requests| {
            let (client, url) = (client.clone(), url.clone());
            Box::pin(async move {
                let mut failed = 0;
                for _ in 0..requests {
                    let reply = client.get(&url).send().await.unwrap();
                    failed += usize::from(reply.status() != StatusCode::OK);
                    reply.bytes().await.unwrap();
                }
                failed
            })
        });
        contender
    }};
}

/// `fixed-again` shows the noise, and `no-middleware` the cost of `reqwest-middleware` itself.
/// `connector-layer` adds a layer that does nothing, in the place where our client has one.
async fn field() -> [(&'static str, Contender); 5] {
    let tokens = manager(&Authority::lasting()).await;
    let header = tokens.to_headers().await.unwrap();
    let valid = header[AUTHORIZATION].clone();
    let answer = async move |headers: HeaderMap| match headers.get(AUTHORIZATION) == Some(&valid) {
        true => (StatusCode::OK, r#"{"id":7,"state":"shipped"}"#),
        false => (StatusCode::UNAUTHORIZED, ""),
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());

    let (url, client) = (format!("{origin}/v1/orders/7"), || reqwest::Client::builder().no_proxy());
    let fixed = || client().default_headers(header.clone()).build().unwrap();
    let layered = client().default_headers(header.clone()).connector_layer(Identity::new());
    let (own, auth) = AuthMiddleware::builder(tokens).origin(&origin).build(client()).unwrap();
    [
        ("fixed", contender!(fixed(), url)),
        ("fixed-again", contender!(fixed(), url)),
        ("no-middleware", contender!(ClientBuilder::new(fixed()).build(), url)),
        ("connector-layer", contender!(ClientBuilder::new(layered.build().unwrap()).build(), url)),
        ("tonic-reauth", contender!(ClientBuilder::new(own).with(auth).build(), url)),
    ]
}

#[tokio::main]
async fn main() {
    let field = field().await;
    let arguments = Vec::from_iter(std::env::args().filter(|arg| arg != "--bench"));
    if let [_, name, requests] = &arguments[..] {
        let (_, run) = field.iter().find(|(own, _)| own == name).expect("a contender's name");
        return assert_eq!(run(requests.parse().expect("a number of requests")).await, 0);
    }
    let (mut random, mut order, mut rounds) =
        (fastrand::Rng::with_seed(1), [0, 1, 2, 3, 4], Vec::new());
    for _ in 0..ROUNDS {
        random.shuffle(&mut order);
        let mut rates = [0.0; 5];
        for index in order {
            let (start, run) = (Instant::now(), &field[index].1);
            let failed = join_all((0..CALLERS).map(|_| tokio::spawn(run(REQUESTS)))).await;
            rates[index] = (CALLERS * REQUESTS) as f64 / start.elapsed().as_secs_f64();
            assert!(failed.into_iter().all(|failed| failed.unwrap() == 0));
        }
        rounds.push(rates);
    }
    println!("{CALLERS} callers: requests a second, and their share of `fixed` (quartiles)");
    for (index, (name, _)) in field.iter().enumerate() {
        let rate = median(rounds.iter().map(|rates| rates[index]));
        let [low, ratio, high] = [0.25, 0.5, 0.75]
            .map(|share| quantile(rounds.iter().map(|rates| rates[index] / rates[0]), share));
        println!("{name:<16}{rate:>10.0}{ratio:>9.3}x ({low:.2} to {high:.2})");
    }
}
