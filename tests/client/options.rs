//! The layer's settings, and providers other than the manager.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use futures_util::stream;
use tonic::transport::Endpoint;
use tonic::{Code, Request};
use tonic_reauth::testing::MockServer;
use tonic_reauth::testing::RejectionShape::TrailersOnly;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::*;

use crate::common::*;
use crate::contract::{Script, ok, status};

const UNARY: &str = "/tonic_reauth.testing.v1.Echo/Unary";

#[tokio::test]
async fn header_formats_write_sensitive_headers() {
    let name = || http::HeaderName::from_static("x-key");
    for (format, name, value) in [
        (HeaderFormat::bearer(), "authorization", "Bearer t0"),
        (HeaderFormat::bare(), "authorization", "t0"),
        (HeaderFormat::bearer_in(name()), "x-key", "Bearer t0"),
        (HeaderFormat::bare_in(name()), "x-key", "t0"),
    ] {
        let script = Script::new([ok()]);
        script.client(|layer| layer.header(format)).unary(say("a")).await.unwrap();
        let headers = script.seen().remove(0).headers().clone();
        assert_eq!((headers.len(), headers[name].to_str().unwrap()), (3, value));
        assert!(headers[name].is_sensitive());
    }
}

#[tokio::test]
async fn a_custom_format_is_built_once_for_each_token() {
    let builds = Arc::new(AtomicUsize::new(0));
    let counter = builds.clone();
    let format = HeaderFormat::custom(move |token| {
        counter.fetch_add(1, SeqCst);
        Ok(http::HeaderMap::from_iter([(
            http::header::COOKIE,
            format!("s={}", token.expose()).parse()?,
        )]))
    });
    let script = Script::new([status(16, ""), ok(), status(16, ""), ok(), ok()]);
    let mut client = script.client(|layer| layer.header(format));
    let mut own = Request::new(say("a"));
    own.metadata_mut().insert("cookie", "mine".parse().unwrap());
    client.unary(own).await.unwrap_err();
    for _ in 0..3 {
        client.unary(say("a")).await.unwrap();
    }
    let seen = script.seen();
    let cookies: Vec<_> = seen.iter().map(|request| &request.headers()["cookie"]).collect();
    assert_eq!(cookies, ["mine", "s=t0", "s=t0", "s=t1", "s=t1"]);
    assert!(cookies[1].is_sensitive());
    assert_eq!(builds.load(SeqCst), 2);
}

#[tokio::test]
async fn a_failing_custom_format_does_not_quote_the_token() {
    let format = HeaderFormat::custom(|token| Err(format!("cannot use {}", token.expose()).into()));
    let f = Fixture::with(|layer| layer.header(format)).await;
    let status = f.client().unary(say("a")).await.unwrap_err();
    assert_eq!(status.message(), "invalid token: cannot use [redacted]");
}

#[tokio::test]
async fn the_callers_own_header_and_exempt_methods_are_left_alone() {
    let f = Fixture::with(|layer| layer.exempt("/tonic_reauth.testing.v1.Echo/ServerStream")).await;
    let mut request = Request::new(say("a"));
    request.metadata_mut().insert("authorization", "Bearer mine".parse().unwrap());
    assert_eq!(f.client().unary(request).await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(f.client().server_stream(say("a")).await.unwrap_err().message(), "token missing");
    let calls = f.auth.calls();
    assert_eq!(calls.iter().map(|call| call.token()).collect::<Vec<_>>(), [Some("mine"), None]);
    assert_eq!((calls[0].path(), f.reasons()), (UNARY, vec![]));
}

#[tokio::test]
async fn without_replay_the_status_goes_to_the_caller_and_the_next_call_works() {
    type Setting = fn(AuthLayer) -> AuthLayer;
    let settings: [(Setting, bool); 4] = [
        (|layer| layer, true),
        (|layer| layer.no_replay(UNARY), false),
        (|layer| layer.max_retries(0), false),
        (|layer| layer.replay_limit(4), false),
    ];
    for (setting, by_extension) in settings {
        let f = Fixture::with(setting).await;
        f.revoke(TrailersOnly);
        let mut request = Request::new(say("a"));
        by_extension.then(|| request.extensions_mut().insert(NoReplay));
        assert_eq!(f.client().unary(request).await.unwrap_err().message(), "token revoked");
        f.client().unary(say("a")).await.unwrap();
        assert_eq!(f.verdicts(), [false, true]);
        assert_eq!(f.reasons(), [TokenRefreshReason::TransportUnauthenticated]);
    }
}

#[tokio::test]
async fn a_limit_that_is_set_counts_the_bytes_of_messages() {
    let f = Fixture::with(|layer| layer.replay_limit(4 * 1024 * 1024)).await;
    // The field's tag and length take five bytes.
    for (length, replayed) in [(4 * 1024 * 1024 - 5, true), (4 * 1024 * 1024 - 4, false)] {
        f.revoke(TrailersOnly);
        let request =
            testing::proto::EchoRequest { text: "x".repeat(length), ..Default::default() };
        let reply = f.client().unary(request).await;
        assert_eq!(
            reply.map(drop).map_err(|status| status.code()),
            replayed.then_some(()).ok_or(Code::Unauthenticated)
        );
    }
    let parts = stream::iter(vec![say(&"x".repeat(100_000)); 60]);
    let reply = f.client().max_decoding_message_size(usize::MAX).client_stream(parts).await;
    assert_eq!(reply.unwrap().into_inner().text.len(), 6_000_000);
}

#[tokio::test]
async fn the_classifier_sees_code_and_decoded_message() {
    let stale = |code, message: &str| code == Code::InvalidArgument && message == "too old";
    let script = Script::new([status(3, "too%20old"), ok(), status(3, "other"), status(16, "")]);
    let mut client = script.client(|layer| layer.classifier(stale));
    client.unary(say("a")).await.unwrap();
    assert_eq!(client.unary(say("a")).await.unwrap_err().message(), "other");
    assert_eq!(client.unary(say("a")).await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(script.seen().len(), 4);
}

#[tokio::test]
async fn max_retries_bounds_the_attempts() {
    let script = Script::new([status(16, ""), status(16, ""), status(16, ""), status(16, "no")]);
    let status = script.client(|layer| layer.max_retries(3)).unary(say("a")).await.unwrap_err();
    assert_eq!((status.message(), script.seen().len()), ("server rejected a new token too: no", 4));
}

#[tokio::test]
async fn a_fixed_token_and_a_closure_are_not_retried_unchanged() {
    let server = MockServer::start().await.unwrap();
    let auth = server.auth().clone();
    let text = Arc::new(Mutex::new(auth.issue_tokens().id_token().to_owned()));

    let fixed = AuthLayer::new(Token::new(&*text.lock().unwrap()).unwrap());
    let mut fixed = EchoClient::new(fixed.connect_lazy(server.endpoint()).unwrap());
    let shared = text.clone();
    let closure = AuthLayer::new(move || shared.lock().unwrap().clone());
    let mut closure = EchoClient::new(closure.connect_lazy(server.endpoint()).unwrap());
    Kind::Unary.call(&mut fixed).await.unwrap();
    Kind::Unary.call(&mut closure).await.unwrap();

    auth.expire_tokens();
    assert_eq!(Kind::Unary.call(&mut fixed).await.unwrap_err().message(), "token expired");
    assert_eq!(Kind::Unary.call(&mut closure).await.unwrap_err().message(), "token expired");
    assert_eq!(auth.calls().len(), 4);

    let (mut call, fresh) = (Box::pin(Kind::Unary.call(&mut closure)), auth.issue_tokens());
    assert!(futures_util::FutureExt::now_or_never(&mut call).is_none());
    *text.lock().unwrap() = fresh.id_token().to_owned();
    call.await.unwrap();
    assert_eq!(auth.calls().len(), 6);

    *text.lock().unwrap() = "line\nbreak".to_owned();
    assert!(
        Kind::Unary.call(&mut closure).await.unwrap_err().message().starts_with("invalid token")
    );
}

#[tokio::test]
async fn plain_text_is_refused_beyond_loopback() {
    // A lazy channel makes no connection until its first call, and none is made.
    let layer = AuthLayer::new(Token::new("secret").unwrap());
    let remote = || Endpoint::from_static("http://service.invalid:50051");
    let error = layer.connect(remote()).await.unwrap_err();
    assert!(
        matches!(&error, ConnectError::Plaintext(host) if host == "service.invalid"),
        "{error}"
    );
    assert!(error.to_string().ends_with("use https, or `allow_plaintext()`"));
    assert!(layer.connect_lazy(remote()).is_err());
    assert!(layer.connect_lazy(Endpoint::from_static("https://service.invalid")).is_ok());
    assert!(layer.connect_lazy(Endpoint::from_static("http://[::1]:1")).is_ok());
    let channel = layer.allow_plaintext().connect_lazy(remote()).unwrap();
    assert!(!format!("{channel:?}").contains("secret"));
}

#[tokio::test]
async fn a_hooks_own_call_gets_the_servers_rejection_and_does_not_wait_for_its_refresh() {
    struct Calling(Arc<std::sync::OnceLock<Client>>);
    impl TokenRefreshHooks for Calling {
        async fn on_refresh_start(&self, _: TokenRefreshContext) -> Result<(), BoxError> {
            let Some(mut client) = self.0.get().cloned() else { return Ok(()) };
            Err(client.unary(say("a")).await.unwrap_err().message().into())
        }
    }
    let (f, client) = (Fixture::new().await, Arc::default());
    let hooks = Calling(Arc::clone(&client));
    let tokens = TokenManager::builder(f.auth.source()).hooks(hooks).build();
    tokens.get().await.unwrap();
    client.get_or_init(|| Client::new(channel(&tokens, &format!("http://{}", f.server.address()))));
    f.auth.revoke_tokens();
    let error = promptly(tokens.refresh_and_get()).await.unwrap_err();
    assert_eq!(error.to_string(), "refresh hook failed: token revoked");
}
