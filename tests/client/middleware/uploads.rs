//! Bodies that are streams.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{io, iter};

use axum::extract::Request;
use axum::response::IntoResponse as _;
use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt as _, stream};
use http::{HeaderMap, StatusCode};
use reqwest::Body;
use reqwest::multipart::{Form, Part};
use tonic_reauth::{AuthMiddleware, AuthMiddlewareBuilder, NoReplay};

use super::site::{Rest, client, client_from, counting};
use crate::common::{promptly, serve};

const MIB: usize = 1024 * 1024;

/// The bytes look like gRPC messages of all lengths.
fn data(len: usize) -> Bytes {
    (0..len).map(|at| if at % 7 < 4 { 0 } else { at as u8 % 3 }).collect()
}

fn chunked(data: &Bytes) -> Body {
    let chunks = Vec::from_iter(data.chunks(30_000).map(|own| data.slice_ref(own)));
    Body::wrap_stream(stream::iter(chunks).map(Ok::<_, io::Error>))
}

/// A server that reads each body whole, rejects the token `1`, and echoes the body for any other.
async fn slow_to_reject() -> (String, AuthMiddlewareBuilder) {
    let answer = async |request: Request| {
        let (head, body) = request.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
        let length = head.headers.get("content-length").map(|own| ("x-length", own.clone()));
        match head.headers["authorization"] == "Bearer 1" {
            true => StatusCode::UNAUTHORIZED.into_response(),
            false => (axum::response::AppendHeaders(length), body).into_response(),
        }
    };
    let url = serve(axum::Router::new().fallback(answer)).await;
    let auth = AuthMiddleware::builder(counting()).origin(&url);
    (url, auth.patience(Duration::ZERO))
}

#[tokio::test]
async fn forms_and_streams_are_replayed_after_a_revocation() {
    // The server may reset the connection of the large form.
    let is_large = |request: &reqwest::Request| request.url().path() == "/large";
    let rest = Rest::with(|auth| auth.safe_to_repeat(is_large)).await;
    let file = data(100_000);
    let form = |boundary: &mut String| {
        let form = Form::new().text("name", "text").part("file", Part::stream(chunked(&file)));
        *boundary = form.boundary().to_owned();
        form
    };
    for round in 1..=3 {
        rest.grpc.auth.revoke_tokens();
        let answers = (0..10).map(async |_| {
            let echo = async |request: reqwest_middleware::RequestBuilder| {
                request.send().await.unwrap().error_for_status().unwrap().bytes().await.unwrap()
            };
            let post = || rest.client.post(&rest.site.url);
            let mut boundary = String::new();
            let (small, two, large) = tokio::join!(
                echo(post().multipart(Form::new().text("a", "only field"))),
                echo(post().body(chunked(&"ab".into()))),
                echo(rest.post("/large").multipart(form(&mut boundary))),
            );
            assert!(String::from_utf8_lossy(&small).contains("\r\n\r\nonly field\r\n--"));
            let end = [&file, format!("\r\n--{boundary}--\r\n").as_bytes()].concat();
            assert!(two == "ab" && large.ends_with(&end));
        });
        join_all(answers).await;
        assert_eq!((rest.site.served().len(), rest.grpc.reasons().len()), (30, round));
    }
}

#[tokio::test]
async fn a_stream_is_replayed_up_to_the_limit_and_any_other_body_whatever_its_size() {
    for (limit, len, is_stream, replayed) in [
        (None, 0, true, true),
        (None, 4 * MIB, true, true),
        (None, 4 * MIB + 1, true, false),
        (None, 8 * MIB, false, true),
        (Some(8 * MIB), 8 * MIB, true, true),
        (Some(10), 10, false, true),
        (Some(10), 11, false, false),
        (Some(10), 11, true, false),
    ] {
        let (url, auth) = slow_to_reject().await;
        let client = client(limit.into_iter().fold(auth, AuthMiddlewareBuilder::replay_limit));
        let sent = data(len);
        let body = || if is_stream { chunked(&sent) } else { sent.clone().into() };
        let mut response = client.post(&url).body(body()).send().await.unwrap();
        assert_eq!(response.status() == 200, replayed, "{limit:?} {len} {is_stream}");
        if !replayed {
            response = client.post(&url).body(body()).send().await.unwrap();
        }
        assert!(response.error_for_status().unwrap().bytes().await.unwrap() == sent);
    }
}

#[tokio::test]
async fn a_stream_keeps_its_length_and_no_replay_holds_for_it() {
    let (url, auth) = slow_to_reject().await;
    let response = client(auth).put(url).body(Body::wrap("hello".to_owned())).send().await;
    assert_eq!(response.unwrap().headers()["x-length"], "5");

    let (url, auth) = slow_to_reject().await;
    let once = client(auth).put(url).body(chunked(&data(2))).with_extension(NoReplay);
    assert_eq!(once.send().await.unwrap().status(), 401);
}

/// The server answers at once, while the upload goes on.
#[tokio::test]
async fn an_upload_that_is_rejected_early_is_held_up_and_so_replayed_whatever_its_size() {
    let answer = async |headers: HeaderMap, body: axum::body::Body| {
        let mut chunks = body.into_data_stream();
        if headers["authorization"] == "Bearer 1" {
            tokio::spawn(async move { while let Some(Ok(_)) = chunks.next().await {} });
            return (StatusCode::UNAUTHORIZED, "no".to_owned());
        }
        let len = chunks.fold(0, async |len, chunk| len + chunk.unwrap().len()).await;
        (StatusCode::OK, len.to_string())
    };
    let url = serve(axum::Router::new().fallback(answer)).await;
    for builder in [reqwest::Client::builder(), reqwest::Client::builder().http2_prior_knowledge()]
    {
        // The stream gives its first chunk, and the rest once the token is being replaced.
        let (asked, may_go_on) = tokio::sync::watch::channel(false);
        let source = tonic_reauth::source_fn(move |request: tonic_reauth::TokenRequest| {
            let is_second = request.previous_token().is_some();
            asked.send_replace(is_second);
            async move {
                tokio::time::sleep(Duration::from_millis(if is_second { 300 } else { 0 })).await;
                Ok(tonic_reauth::CachedTokens::new(if is_second { "2" } else { "1" }))
            }
        });
        let chunks = stream::iter(0..100).then(move |index| {
            let mut may_go_on = may_go_on.clone();
            async move {
                let _ = may_go_on.wait_for(|&go| go || index == 0).await;
                Ok::<_, io::Error>(vec![0; 100])
            }
        });
        let tokens = tonic_reauth::TokenManager::builder(source).build();
        let auth = AuthMiddleware::builder(tokens).origin(&url).replay_limit(1000);
        let client = client_from(auth.patience(Duration::ZERO), builder);
        let response = promptly(client.post(&url).body(Body::wrap_stream(chunks)).send()).await;
        assert_eq!(response.unwrap().text().await.unwrap(), "10000");
    }
}

#[tokio::test]
async fn the_caller_can_read_the_last_rejection_of_an_upload_that_is_still_open() {
    let read = Arc::new(AtomicUsize::new(0));
    let count = read.clone();
    let answer = move |body: axum::body::Body| async move {
        // It says why only once it has the whole request.
        let why = stream::once(async move {
            let len = axum::body::to_bytes(body, usize::MAX).await?.len();
            count.fetch_add(len, SeqCst);
            Ok::<_, axum::Error>("the reason")
        });
        (StatusCode::UNAUTHORIZED, axum::body::Body::from_stream(why))
    };
    let url = serve(axum::Router::new().fallback(answer)).await;
    let client = client(AuthMiddleware::builder(counting()).origin(&url).patience(Duration::ZERO));
    let (more, chunks) = tokio::sync::mpsc::unbounded_channel::<io::Result<&str>>();
    more.send(Ok("a")).unwrap();
    let body = Body::wrap_stream(tokio_stream::wrappers::UnboundedReceiverStream::new(chunks));
    let response = promptly(client.post(&url).body(body).send()).await.unwrap();
    more.send(Ok("b")).unwrap();
    drop(more);
    assert_eq!(
        (response.status().as_u16(), &*promptly(response.text()).await.unwrap()),
        (401, "the reason")
    );
    assert_eq!(read.load(SeqCst), 2, "the first attempt must not pass for a whole one");
}

#[tokio::test]
async fn a_body_that_fails_gives_its_own_error_and_no_refresh() {
    let rest = Rest::new().await;
    let broken = io::Error::new(io::ErrorKind::BrokenPipe, "the caller's");
    let body = Body::wrap_stream(stream::iter([Ok("a"), Err(broken)]));
    let error = rest.client.put(&rest.site.url).body(body).send().await.unwrap_err();
    let mut causes = iter::successors(Some(&error as &dyn std::error::Error), |&own| own.source());
    assert!(causes.any(|own| {
        own.downcast_ref::<io::Error>().is_some_and(|own| own.to_string() == "the caller's")
    }));
    assert!(error.is_request() && rest.grpc.reasons().is_empty(), "{error:?}");
}
