//! What a replay looks like from below and above, against a scripted service.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt as _, stream};
use http::{HeaderMap, Request, Response};
use http_body::{Body as _, Frame};
use http_body_util::{BodyExt, StreamBody};
use tonic::body::Body;
use tonic::{Code, GrpcMethod};
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::*;
use tower::{Layer, Service, ServiceExt as _};

use crate::common::{promptly, say};

/// Gives its responses in turn, and keeps the requests. It insists on being polled ready.
#[derive(Default)]
pub(crate) struct Script {
    responses: Arc<Mutex<VecDeque<Response<Body>>>>,
    seen: Arc<Mutex<Vec<Request<Bytes>>>>,
    ready: bool,
}

impl Clone for Script {
    fn clone(&self) -> Self {
        Self { responses: self.responses.clone(), seen: self.seen.clone(), ready: false }
    }
}

impl Service<Request<Body>> for Script {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.ready = true;
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        assert!(std::mem::take(&mut self.ready), "called without being polled ready");
        let this = self.clone();
        Box::pin(async move {
            let (parts, body) = request.into_parts();
            let bytes = body.collect().await.unwrap().to_bytes();
            this.seen.lock().unwrap().push(Request::from_parts(parts, bytes));
            Ok(this.responses.lock().unwrap().pop_front().expect("one request too many"))
        })
    }
}

/// Issues `t0`, `t1` and so on.
#[derive(Default)]
pub(crate) struct Counter {
    current: AtomicU32,
}

impl CurrentTokenProvider for Counter {
    fn current_token(&self) -> Option<Token> {
        Token::new(format!("t{}", self.current.load(SeqCst))).ok()
    }

    async fn replace_token(
        &self,
        _: Option<&Token>,
        _: TokenRefreshContext,
    ) -> Result<Replacement, TokenError> {
        self.current.fetch_add(1, SeqCst);
        Ok(Replacement::issued(self.current_token().unwrap()))
    }
}

impl Script {
    pub(crate) fn new(responses: impl IntoIterator<Item = Response<Body>>) -> Self {
        Self { responses: Arc::new(Mutex::new(responses.into_iter().collect())), ..Self::default() }
    }

    pub(crate) fn client(
        &self,
        configure: impl FnOnce(AuthLayer<Counter>) -> AuthLayer<Counter>,
    ) -> EchoClient<AuthService<Self, Counter>> {
        EchoClient::new(configure(AuthLayer::new(Counter::default())).layer(self.clone()))
    }

    pub(crate) fn seen(&self) -> Vec<Request<Bytes>> {
        self.seen.lock().unwrap().clone()
    }
}

type Pairs<'a> = &'a [(&'static str, &'a str)];

fn headers(pairs: Pairs<'_>) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn response(head: Pairs<'_>, frames: Vec<Frame<Bytes>>) -> Response<Body> {
    let frames = stream::iter(frames.into_iter().map(Ok::<_, Infallible>));
    let mut response = Response::new(Body::new(StreamBody::new(frames)));
    *response.headers_mut() = headers(head);
    response
}

fn empty_message() -> Frame<Bytes> {
    Frame::data(Bytes::from_static(&[0; 5]))
}

fn end(code: &str) -> Frame<Bytes> {
    Frame::trailers(headers(&[("grpc-status", code)]))
}

pub(crate) fn ok() -> Response<Body> {
    response(&[], vec![empty_message(), end("0")])
}

pub(crate) fn status(code: u8, message: &str) -> Response<Body> {
    response(&[("grpc-status", &code.to_string()), ("grpc-message", message)], vec![])
}

fn late_rejection() -> Response<Body> {
    // An empty DATA frame is no message.
    response(&[("x-first", "1")], vec![Frame::data(Bytes::new()), end("16")])
}

pub(crate) fn http_error(code: u16) -> Response<Body> {
    Response::builder().status(code).body(Body::new("<html>".to_owned())).unwrap()
}

#[tokio::test]
async fn a_replay_differs_only_in_its_token() {
    let script = Script::new([status(16, ""), ok()]);
    let mut request = tonic::Request::new(say("payload"));
    request.metadata_mut().append("x-tag", "1".parse().unwrap());
    request.metadata_mut().append("x-tag", "2".parse().unwrap());
    request.extensions_mut().insert(7u8);
    script.client(|layer| layer).unary(request).await.unwrap();

    let [mut first, mut replay] = script.seen().try_into().unwrap();
    assert_eq!(first.headers_mut().remove("authorization").unwrap(), "Bearer t0");
    assert_eq!(replay.headers_mut().remove("authorization").unwrap(), "Bearer t1");
    assert_eq!(
        (replay.uri(), replay.headers(), replay.body()),
        (first.uri(), first.headers(), first.body())
    );
    assert_eq!(replay.extensions().get(), Some(&7u8));
    assert_eq!(replay.extensions().get::<GrpcMethod<'static>>().unwrap().method(), "Unary");
}

#[tokio::test]
async fn a_retry_inside_the_body_delivers_its_metadata() {
    let trailers = Frame::trailers(headers(&[("grpc-status", "0"), ("x-both", "trailer")]));
    let head = [("x-second", "2"), ("x-both", "header"), ("grpc-encoding", "identity")];
    let script = Script::new([late_rejection(), response(&head, vec![empty_message(), trailers])]);
    let reply = script.client(|layer| layer).unary(say("a")).await.unwrap();
    let metadata = reply.metadata().clone().into_headers();
    let expected =
        [("x-first", "1"), ("x-second", "2"), ("x-both", "trailer"), ("grpc-status", "0")];
    assert_eq!(metadata, headers(&expected));
}

#[tokio::test]
async fn a_retry_inside_the_body_asks_for_the_compression_that_the_caller_can_decode() {
    let gzip = response(&[("grpc-encoding", "gzip")], vec![end("16")]);
    for (first, asked) in [(late_rejection(), "identity"), (gzip, "gzip")] {
        let script = Script::new([first, ok()]);
        let client = script.client(|layer| layer);
        client
            .accept_compressed(tonic::codec::CompressionEncoding::Gzip)
            .unary(say("a"))
            .await
            .unwrap();
        assert_eq!(script.seen()[1].headers()["grpc-accept-encoding"], asked);
    }
}

#[tokio::test]
async fn a_retry_inside_the_body_passes_any_failure_on() {
    let http = [(400, Code::Internal), (403, Code::PermissionDenied), (404, Code::Unimplemented)];
    let http = http.into_iter().chain([
        (429, Code::Unavailable),
        (503, Code::Unavailable),
        (500, Code::Unknown),
    ]);
    let failures = http.map(|(status, code)| (http_error(status), code));
    for (second, code) in failures.chain([(status(5, "gone"), Code::NotFound)]) {
        let script = Script::new([late_rejection(), second]);
        assert_eq!(script.client(|layer| layer).unary(say("a")).await.unwrap_err().code(), code);
    }
}

#[tokio::test]
async fn proxies_rejections_are_understood() {
    let mut recipe = status(16, "");
    *recipe.status_mut() = http::StatusCode::NO_CONTENT;
    for rejection in [http_error(401), recipe] {
        Script::new([rejection, ok()]).client(|layer| layer).unary(say("a")).await.unwrap();
    }
    let forbidden = |layer: AuthLayer<_>| layer.classifier(|_, message| message == "HTTP 403");
    Script::new([http_error(403), ok()]).client(forbidden).unary(say("a")).await.unwrap();
    let mut unreplayed = Script::new([http_error(401)]).client(|layer| layer.max_retries(0));
    let status = unreplayed.unary(say("a")).await.unwrap_err();
    assert_eq!((status.code(), status.message()), (Code::Unauthenticated, "HTTP 401"));
}

#[tokio::test]
async fn a_second_rejection_keeps_the_servers_metadata_but_not_the_token() {
    let second = [("grpc-status", "16"), ("grpc-message", "bad t100001"), ("x-hint", "sso")];
    let script = Script::new([status(16, ""), response(&second, vec![])]);
    let layer = AuthLayer::new(Counter { current: 100_000.into() }).max_retries(1);
    let status = EchoClient::new(layer.layer(script)).unary(say("a")).await.unwrap_err();
    assert_eq!(status.message(), "server rejected a new token too: bad [redacted]");
    assert_eq!(status.metadata().get("x-hint").unwrap(), "sso");
}

#[tokio::test(start_paused = true)]
async fn the_deadline_spans_the_wait_for_a_token_and_the_retry() {
    let within = |seconds| {
        let mut request = tonic::Request::new(say("a"));
        request.set_timeout(Duration::from_secs(seconds));
        request
    };
    let slow = source_fn(|request: TokenRequest| async move {
        tokio::time::sleep(Duration::from_secs(2)).await;
        Ok(CachedTokens::new(format!("{}x", request.previous_token().unwrap_or_default())))
    });
    let client = |script: &Script| {
        EchoClient::new(
            AuthLayer::new(TokenManager::builder(slow.clone()).build())
                .max_retries(1)
                .layer(script.clone()),
        )
    };
    for rejection in [|| status(16, ""), late_rejection] {
        let script = Script::new([rejection(), ok()]);
        client(&script).unary(within(5)).await.unwrap();
        let seen = script.seen();
        let sent: Vec<_> = seen.iter().map(|request| &request.headers()["grpc-timeout"]).collect();
        assert_eq!(sent, ["3000000u", "1000000u"]);

        for seconds in [1, 2, 3] {
            let start = tokio::time::Instant::now();
            let status =
                client(&Script::new([rejection()])).unary(within(seconds)).await.unwrap_err();
            assert_eq!(
                (status.code(), start.elapsed().as_secs()),
                (Code::DeadlineExceeded, seconds)
            );
        }
    }
}

#[tokio::test]
async fn a_source_can_log_in_over_the_same_channel_with_room_for_one_call() {
    type Limited = EchoClient<AuthService<tower::limit::ConcurrencyLimit<Script>>>;
    let tokens = TokenManager::builder(source_fn(|request: TokenRequest| async move {
        let mut client = request.required_credentials::<Limited>()?.clone();
        client.unary(say("login")).await.map_err(SourceError::transient)?;
        Ok(CachedTokens::new(format!("{}x", request.previous_token().unwrap_or_default())))
    }))
    .build();
    let script = Script::new([ok(), status(16, ""), ok(), ok(), ok()]);
    let limited = tower::limit::ConcurrencyLimit::new(script.clone(), 1);
    let mut client: Limited =
        EchoClient::new(AuthLayer::new(tokens.clone()).max_retries(1).layer(limited));
    tokens.set_credentials(client.clone());

    promptly(client.unary(say("a"))).await.unwrap();
    promptly(tokens.refresh_and_get()).await.unwrap();
    let seen = script.seen();
    let sent = seen
        .iter()
        .map(|request| request.headers().get("authorization").map(|value| value.to_str().unwrap()));
    assert_eq!(sent.collect::<Vec<_>>(), [None, Some("Bearer x"), None, Some("Bearer xx"), None]);
}

#[tokio::test]
async fn a_retry_goes_to_the_service_as_get_mut_left_it() {
    let mut service = AuthLayer::new(Counter::default()).layer(Script::default());
    *service.get_mut() = Script::new([status(16, ""), ok()]);
    EchoClient::new(service.clone()).unary(say("a")).await.unwrap();
    assert_eq!((service.get_ref().seen().len(), service.into_inner().seen().len()), (2, 2));
}

#[test]
fn the_front_door_has_its_traits() {
    fn shareable<T: Clone + std::fmt::Debug + Send + Sync>() {}
    shareable::<AuthLayer>();
    shareable::<AuthService<tonic::transport::Channel>>();
    shareable::<AuthService<tonic::transport::Channel, fn() -> String>>();
    shareable::<TokenManager>();
    shareable::<CachedTokens>();
    assert!(format!("{:?}", AuthLayer::new(|| "secret")).contains("4194304"));
}

#[tokio::test]
async fn a_body_says_that_it_has_ended_only_when_no_retry_is_under_way() {
    let script = Script::new([response(&[], vec![end("16")]), ok(), Response::default()]);
    let slow = tower::service_fn(move |request: Request<Body>| {
        let mut script = script.clone();
        async move {
            tokio::task::yield_now().await;
            script.ready().await?.call(request).await
        }
    });
    let service = AuthLayer::new(Counter::default()).layer(slow);
    let call = async || service.clone().oneshot(Request::new(Body::new("\0".repeat(5)))).await;

    let mut retrying = call().await.unwrap().into_body();
    assert!(retrying.frame().now_or_never().is_none() && !retrying.is_end_stream());
    assert_eq!(retrying.collect().await.unwrap().to_bytes().len(), 5);
    assert!(call().await.unwrap().body().is_end_stream());
}
