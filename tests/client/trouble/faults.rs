//! The mock's faults do what they say. No layer stands between these tests and the gate.

use std::time::Duration;

use http_body_util::BodyExt as _;
use tokio::io::AsyncWriteExt as _;
use tokio::net::TcpStream;
use tokio::time::sleep;
use tonic::Code;
use tonic::body::Body;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::{MockAuth, MockNotifier, MockServer, RejectionShape};
use tonic_reauth::{CachedTokens, SourceError, TokenErrorKind, TokenManager};
use tower::{Layer as _, ServiceExt as _};

use super::raw::{GOAWAY, SETTINGS, read_frame};
use crate::common::{open_request, promptly, say};

fn with_token<T>(message: T, tokens: &CachedTokens) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    request.metadata_mut().insert("authorization", tokens.id_token().parse().unwrap());
    request
}

async fn answer(auth: &MockAuth, tokens: &CachedTokens) -> Code {
    let mut client = EchoClient::new(auth.gate().layer(MockNotifier::default().routes()));
    let reply = client.unary(with_token(say("a"), tokens)).await;
    reply.map_or_else(|status| status.code(), |_| Code::Ok)
}

#[tokio::test(start_paused = true)]
async fn the_gate_learns_of_each_new_token_late() {
    let auth = MockAuth::new();
    let old = auth.issue_tokens();
    auth.set_token_lag(Duration::from_millis(200));
    sleep(Duration::from_secs(1)).await;
    let new = auth.issue_tokens();
    sleep(Duration::from_millis(199)).await;
    assert_eq!(answer(&auth, &old).await, Code::Ok);
    assert_eq!(answer(&auth, &new).await, Code::Unauthenticated);
    sleep(Duration::from_millis(1)).await;
    assert_eq!(answer(&auth, &new).await, Code::Ok);

    auth.set_token_lag(Duration::MAX);
    assert_eq!(answer(&auth, &auth.issue_tokens()).await, Code::Unauthenticated);
}

#[tokio::test]
async fn new_tokens_are_rejected_until_that_is_switched_off() {
    let auth = MockAuth::new();
    let old = auth.issue_tokens();
    auth.set_reject_new_tokens(true);
    let new = auth.issue_tokens();
    assert_eq!(answer(&auth, &old).await, Code::Ok);
    assert_eq!(answer(&auth, &new).await, Code::Unauthenticated);
    auth.set_reject_new_tokens(false);
    assert_eq!(answer(&auth, &new).await, Code::Ok);
    auth.set_reject_new_tokens(true);
    assert_eq!(answer(&auth, &new).await, Code::Ok);
}

#[tokio::test]
async fn the_next_tokens_are_revoked_as_they_are_issued() {
    let auth = MockAuth::new();
    let old = auth.issue_tokens();
    auth.revoke_next_tokens(2);
    for expected in [Code::Unauthenticated, Code::Unauthenticated, Code::Ok] {
        assert_eq!(answer(&auth, &auth.issue_tokens()).await, expected);
    }
    assert_eq!(answer(&auth, &old).await, Code::Ok);
}

#[tokio::test]
async fn the_next_fetches_fail() {
    let auth = MockAuth::new();
    auth.fail_next_fetches(2, SourceError::misconfigured("wrong secret"));
    let failure = Some(TokenErrorKind::Misconfigured);
    for expected in [failure, failure, None] {
        let fetched = TokenManager::builder(auth.source()).build().get().await;
        assert_eq!(fetched.err().map(|error| error.kind()), expected);
    }
    assert_eq!(auth.refreshes().len(), 3);
}

#[tokio::test]
async fn only_the_named_method_is_forbidden() {
    let auth = MockAuth::new();
    let tokens = auth.issue_tokens();
    auth.set_forbidden("/tonic_reauth.testing.v1.Echo/Bidi", true);
    assert_eq!(answer(&auth, &tokens).await, Code::Ok);
    auth.set_forbidden("/tonic_reauth.testing.v1.Echo/Unary", true);
    assert_eq!(answer(&auth, &tokens).await, Code::PermissionDenied);
    assert_eq!(answer(&auth, &CachedTokens::new("made-up")).await, Code::Unauthenticated);
    auth.set_forbidden("/tonic_reauth.testing.v1.Echo/Unary", false);
    assert_eq!(answer(&auth, &tokens).await, Code::Ok);
}

#[tokio::test]
async fn a_login_page_is_html_with_no_status() {
    let auth = MockAuth::new();
    auth.set_rejection_shape(RejectionShape::LoginPage);
    let gate = auth.gate().layer(MockNotifier::default().routes());
    let (head, body) = gate.oneshot(http::Request::new(Body::empty())).await.unwrap().into_parts();
    assert_eq!(head.status, 200);
    assert_eq!(head.headers["content-type"], "text/html");
    assert!(!head.headers.contains_key("grpc-status"));
    let body = body.collect().await.unwrap();
    assert!(body.trailers().is_none());
    assert!(body.to_bytes().starts_with(b"<html>"));
}

/// Skips HTTP/2 frames up to one of this type.
async fn read_until(socket: &mut TcpStream, frame_type: u8) {
    while read_frame(socket).await.unwrap().kind != frame_type {}
}

#[tokio::test]
async fn go_away_tells_open_connections_and_spares_open_calls() {
    let server = MockServer::start().await.unwrap();
    let tokens = server.auth().issue_tokens();
    let mut client = EchoClient::new(server.endpoint().connect_lazy());
    let (sender, requests) = open_request(&["before"]);
    let mut replies = client.bidi(with_token(requests, &tokens)).await.unwrap().into_inner();
    assert_eq!(replies.message().await.unwrap().unwrap().text, "before");
    let mut socket = TcpStream::connect(server.address()).await.unwrap();
    socket.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0").await.unwrap();
    promptly(read_until(&mut socket, SETTINGS)).await;

    server.go_away().await;

    promptly(read_until(&mut socket, GOAWAY)).await;
    sender.send(say("after")).unwrap();
    assert_eq!(replies.message().await.unwrap().unwrap().text, "after");
    let mut newcomer = EchoClient::new(server.endpoint().connect_lazy());
    newcomer.unary(with_token(say("a"), &tokens)).await.unwrap();
}
