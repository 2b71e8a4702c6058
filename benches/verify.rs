//! The time that `VerifyLayer` adds to a request, beside a bare `jsonwebtoken::decode` of the same
//! token with the same checks. The three take turns in short rounds.

mod common;

use std::convert::Infallible;
use std::hint::black_box;
use std::time::{Duration, Instant};

use futures_util::FutureExt as _;
use http::{HeaderValue, Request, Response};
use jsonwebtoken::{DecodingKey, Validation};
use serde::{Deserialize, Serialize};
use tonic_reauth::issuer::{Algorithm, Claims, SigningKey, Verifier, VerifyLayer};
use tower::{Layer, Service, service_fn};

use crate::common::median;

const ROUNDS: usize = 200;
const CALLS: u32 = 100;

#[derive(Clone, Serialize, Deserialize)]
struct Custom {
    plan: String,
}

/// What a program without the layer would decode.
#[derive(Deserialize)]
#[allow(dead_code)]
struct Plain {
    sub: String,
    exp: u64,
    iat: u64,
    iss: String,
    aud: String,
    scope: String,
    plan: String,
}

async fn answer<B>(request: Request<B>) -> Result<Response<()>, Infallible> {
    black_box(request);
    Ok(Response::new(()))
}

fn nanos(mut work: impl FnMut()) -> f64 {
    let start = Instant::now();
    (0..CALLS).for_each(|_| work());
    (start.elapsed() / CALLS).as_nanos() as f64
}

fn compare(algorithm: Algorithm, private: &str) {
    let key = SigningKey::new("2026-12", algorithm, private).unwrap();
    let claims = Claims::new("0193e000-0000-7000-8000-000000000000", Duration::from_secs(3600));
    let claims = claims.with_issuer("https://login.example.com").with_audience("api");
    let token =
        key.sign(&claims.with_scope("read write").with_custom(Custom { plan: "pro".into() }));
    let (token, verifier) = (token.unwrap(), Verifier::new([key.verifying_key()]));

    let jwks: jsonwebtoken::jwk::JwkSet = serde_json::from_str(&verifier.jwks()).unwrap();
    let secret = || DecodingKey::from_secret(private.as_bytes());
    let public = jwks.keys.first().map_or_else(secret, DecodingKey::from_jwk).unwrap();
    let mut validation = Validation::new(jsonwebtoken::decode_header(token.expose()).unwrap().alg);
    validation.set_issuer(&["https://login.example.com"]);
    validation.set_audience(&["api"]);

    let layer = VerifyLayer::new(verifier.issuer("https://login.example.com").audience("api"));
    let (mut bare, mut ours) =
        (service_fn(answer), layer.claims::<Custom>().layer(service_fn(answer)));
    let header = HeaderValue::try_from(format!("Bearer {}", token.expose())).unwrap();
    let request =
        || Request::get("/a.B/C").header("authorization", header.clone()).body(()).unwrap();
    let rounds: Vec<_> = (0..ROUNDS)
        .map(|_| {
            let decode = nanos(|| {
                black_box(
                    jsonwebtoken::decode::<Plain>(token.expose(), &public, &validation).unwrap(),
                );
            });
            let without = nanos(|| {
                assert!(bare.call(request()).now_or_never().unwrap().unwrap().status() == 200)
            });
            let with = nanos(|| {
                assert!(ours.call(request()).now_or_never().unwrap().unwrap().status() == 200)
            });
            [decode, with - without, (with - without) / decode]
        })
        .collect();
    let [decode, layer, ratio] =
        [0, 1, 2].map(|column| median(rounds.iter().map(|round| round[column])));
    println!("{:<8}{decode:>12.0}{layer:>12.0}{ratio:>9.2}x", format!("{algorithm:?}"));
}

fn main() {
    let openssl = |args: &str| {
        let output = std::process::Command::new("openssl").args(args.split(' ')).output();
        String::from_utf8(output.expect("openssl makes the keys").stdout).unwrap()
    };
    println!("{:<8}{:>12}{:>12}{:>10}", "", "decode ns", "layer ns", "ratio");
    compare(Algorithm::Hs256, &openssl("rand -hex 16"));
    compare(Algorithm::Rs256, &openssl("genpkey -algorithm RSA"));
    compare(Algorithm::Es256, &openssl("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256"));
    compare(Algorithm::EdDsa, &openssl("genpkey -algorithm ED25519"));
}
