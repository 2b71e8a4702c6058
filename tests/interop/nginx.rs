use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, try_join_all};
use futures_util::{StreamExt as _, TryFutureExt as _};
use http::header::PROXY_AUTHORIZATION;
use reqwest::multipart::{Form, Part};
use tonic::Code;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::{MockAuth, MockServer};
use tonic_reauth::*;
use tower::Layer as _;

use crate::common::peer::{Peer, script};
use crate::common::*;

/// Tells nginx of each new token, and of its expiry.
struct Admit(PathBuf);

impl TokenRefreshHooks for Admit {
    async fn on_refresh_success(
        &self,
        _: TokenRefreshContext,
        tokens: &CachedTokens,
    ) -> Result<(), BoxError> {
        let file = self.0.join(tokens.id_token());
        fs::write(&file, "")?;
        let left = tokens.expires_at().unwrap().duration_since(std::time::SystemTime::now())?;
        tokio::spawn(async move {
            tokio::time::sleep(left).await;
            let _ = fs::remove_file(file);
        });
        Ok(())
    }
}

async fn start(protocol: &str, pass: &str, setting: &str) -> Peer {
    start_for("authorization", protocol, pass, setting).await
}

async fn start_for(header: &str, protocol: &str, pass: &str, setting: &str) -> Peer {
    let mut nginx = Peer::new();
    let dir = nginx.dir.path().to_str().unwrap().to_owned();
    let config = fs::read_to_string(script("nginx.conf"))
        .unwrap()
        .replace("@PORT@", &nginx.port.to_string())
        .replace("@DIR@", &dir)
        .replace("@HEADER@", header)
        .replace("@PROTOCOL@", protocol)
        .replace("@PASS@", pass)
        .replace("@SETTING@", setting);
    fs::write(nginx.path("nginx.conf"), config).unwrap();
    fs::create_dir(nginx.path("live")).unwrap();
    nginx.start(Command::new("nginx").args(["-p", &dir, "-e", "stderr", "-c", "nginx.conf"])).await;
    nginx
}

#[tokio::test]
#[ignore = "needs nginx: run scripts/interop"]
async fn a_proxys_401_costs_no_call() {
    for error_page in ["", "error_page 401 = @unauthenticated;"] {
        let backend = MockServer::start().await.unwrap();
        let nginx =
            start("http2", &format!("grpc_pass grpc://{}", backend.address()), error_page).await;
        let live = nginx.path("live");
        let tokens =
            TokenManager::builder(backend.auth().source()).hooks(Admit(live.clone())).build();
        let client =
            Client::new(AuthLayer::new(tokens.clone()).connect_lazy(nginx.endpoint()).unwrap());
        let revoke =
            async || fs::remove_file(live.join(tokens.get().await.unwrap().expose())).unwrap();
        for kind in Kind::ALL {
            revoke().await;
            try_join_all((0..50).map(|_| async { kind.call(&mut client.clone()).await }))
                .await
                .unwrap();
        }
        revoke().await;
        let large = "x".repeat(3_000_000);
        assert!(client.clone().unary(say(&large)).await.unwrap().into_inner().text == large);

        assert_eq!(backend.auth().refreshes().len(), 6);
        assert_eq!(backend.auth().calls().len(), 201, "only the replays reach the backend");
    }
}

/// The layers are those of `docs/two-tokens.md`.
#[tokio::test]
#[ignore = "needs nginx: run scripts/interop"]
async fn two_layers_serve_a_proxy_and_a_server_that_each_check_a_token() {
    let (backend, proxy) = (MockServer::start().await.unwrap(), MockAuth::new());
    let (service, notifier) = (backend.auth(), backend.notifier());
    let both = [service, &proxy];
    let pass = format!("grpc_pass grpc://{}", backend.address());
    let nginx = start_for("proxy_authorization", "http2", &pass, "").await;
    let proxys = TokenManager::builder(proxy.source()).hooks(Admit(nginx.path("live"))).build();
    let services = TokenManager::builder(service.source()).build();
    let outer = AuthLayer::new(services.clone())
        .classifier(|code, message| code == Code::Unauthenticated && message != "HTTP 401");
    let inner = AuthLayer::new(proxys.clone())
        .header(HeaderFormat::bearer_in(PROXY_AUTHORIZATION))
        .classifier(|_, message| message == "HTTP 401");
    let channel = outer.layer(inner.layer(nginx.endpoint().connect_lazy()));
    let client = EchoClient::new(channel.clone());
    client.clone().unary(say("a")).await.unwrap();

    for revoked in [[1, 0], [0, 1], [1, 1]] {
        for kind in Kind::ALL {
            both.iter().for_each(|own| own.clear_history());
            if revoked[0] == 1 {
                service.revoke_tokens();
            }
            if revoked[1] == 1 {
                let token = proxys.get().await.unwrap();
                fs::remove_file(nginx.path("live").join(token.expose())).unwrap();
            }
            let calls = (0..20).map(|_| async { kind.call(&mut client.clone()).await });
            try_join_all(calls).await.unwrap();
            assert_eq!(both.map(|own| own.refreshes().len()), revoked, "{kind:?}");
        }
    }

    notifier.set_live_only(live::TOPIC, true);
    for auth in both {
        both.iter().for_each(|own| own.set_token_lifetime(Duration::from_secs(3600)));
        auth.set_token_lifetime(Duration::from_secs(3));
        services.refresh_and_get().await.unwrap();
        proxys.refresh_and_get().await.unwrap();
        let mut stream = live::watch(channel.clone());
        live::loses_nothing(notifier, &mut stream, 5).await;
        assert!(stream.handle().hand_over_count() >= 2);
    }
}

#[tokio::test]
#[ignore = "needs nginx: run scripts/interop"]
async fn reqwest_loses_no_request_through_expiry_and_revocation() {
    let served = Arc::new(AtomicUsize::new(0));
    let count = served.clone();
    let echo = move |body: String| async move {
        count.fetch_add(1, SeqCst);
        body
    };
    let backend = serve(axum::Router::new().fallback(echo)).await;
    let (nginx, auth) = (start("", &format!("proxy_pass {backend}"), "").await, MockAuth::new());
    auth.set_token_lifetime(Duration::from_secs(1));
    let tokens = TokenManager::builder(auth.source()).hooks(Admit(nginx.path("live"))).build();
    let middleware = AuthMiddleware::builder(tokens).origin(nginx.url());
    let (client, middleware) = middleware.build(reqwest::Client::builder()).unwrap();
    let client = reqwest_middleware::ClientBuilder::new(client).with(middleware).build();

    let reasons = || Vec::from_iter(auth.refreshes().iter().map(TokenRefreshContext::reason));
    for round in 0..40 {
        let posts = (0..20).map(|index| {
            let (client, url, body) = (&client, nginx.url(), index.to_string().repeat(10_000));
            async move {
                let response =
                    client.post(url).body(body.clone()).send().await?.error_for_status()?;
                assert!(response.text().await? == body);
                Ok::<_, BoxError>(())
            }
        });
        try_join_all(posts).await.unwrap();
        tokio::time::sleep(Duration::from_millis(100)).await;
        if round % 15 == 2 {
            for token in fs::read_dir(nginx.path("live")).unwrap() {
                let _ = fs::remove_file(token.unwrap().path());
            }
        }
    }
    assert_eq!(served.load(SeqCst), 800);
    assert!(reasons().contains(&TokenRefreshReason::TransportUnauthenticated));
    assert!(reasons().contains(&TokenRefreshReason::ExpiredCachedToken));
}

/// Counts the attempts that end with no response.
#[derive(Clone, Default)]
struct Failures(Arc<AtomicUsize>);

impl reqwest_middleware::Middleware for Failures {
    fn handle<'a: 'f, 'b: 'f, 'c: 'f, 'f>(
        &'a self,
        request: reqwest::Request,
        extensions: &'b mut http::Extensions,
        next: reqwest_middleware::Next<'c>,
    ) -> BoxFuture<'f, reqwest_middleware::Result<reqwest::Response>> {
        let count = |_: &_| _ = self.0.fetch_add(1, SeqCst);
        Box::pin(next.run(request, extensions).inspect_err(count))
    }
}

/// With no lingering close, nginx resets the connection of an upload that it has rejected.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs nginx: run scripts/interop"]
async fn forms_and_large_uploads_are_written_once_across_revocations() {
    const LARGE: usize = 8 * 1024 * 1024;
    for (protocol, setting) in
        [("", ""), ("", "lingering_close off; lingering_time 0;"), ("http2", "")]
    {
        let written = Arc::new(Mutex::new(Vec::new()));
        let noted = written.clone();
        let write = move |uri: http::Uri, body: axum::body::Body| async move {
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
            noted.lock().unwrap().push(uri.query().unwrap().parse::<usize>().unwrap());
            body.iter().filter(|&&byte| byte == 0).count().to_string()
        };
        let backend = serve(axum::Router::new().fallback(write)).await;
        let nginx = start(protocol, &format!("proxy_pass {backend}"), setting).await;
        let (auth, live) = (MockAuth::new(), nginx.path("live"));
        let tokens = TokenManager::builder(auth.source()).hooks(Admit(live.clone())).build();
        let middleware = AuthMiddleware::builder(tokens.clone()).origin(nginx.url());
        let middleware = middleware
            .replay_limit(2 * LARGE)
            .safe_to_repeat(|request| request.url().path() == "/safe");
        let client = reqwest::Client::builder();
        let client = if protocol.is_empty() { client } else { client.http2_prior_knowledge() };
        let (client, middleware) = middleware.build(client).unwrap();
        let failures = Failures::default();
        let client = reqwest_middleware::ClientBuilder::new(client).with(middleware);
        let client = client.with(failures.clone()).build();

        let zeros = Bytes::from(vec![0; LARGE]);
        let send = async |number: usize| {
            // Where the 401 can be lost, a POST is sure to arrive only if it is marked as safe.
            let path = if setting.is_empty() { "a" } else { "safe" };
            let url = format!("{}/{path}?{number}", nginx.url());
            let form =
                |len| Form::new().text("name", "a").part("file", Part::stream(zeros.slice(..len)));
            let chunks = (0..128).map(|_| Ok::<_, BoxError>(zeros.slice(..LARGE / 128)));
            let chunks = futures_util::stream::iter(Vec::from_iter(chunks));
            let (request, len) = match number % 16 {
                0 => (client.put(url).body(zeros.clone()), LARGE),
                1 => (client.put(url).body(reqwest::Body::wrap_stream(chunks)), LARGE),
                2 => (client.post(url).body(zeros.clone()), LARGE),
                3 => (client.post(url).multipart(form(LARGE)), LARGE),
                4..8 => (client.post(url).multipart(form(100_000)), 100_000),
                _ => (client.post(url).multipart(Form::new().text("name", "a")), 0),
            };
            assert_eq!(request.send().await?.error_for_status()?.text().await?, len.to_string());
            Ok::<_, BoxError>(())
        };
        for round in 0..10 {
            let revoke = async {
                tokio::time::sleep(Duration::from_millis(round % 3 * 5)).await;
                Ok(fs::remove_file(live.join(tokens.get().await?.expose()))?)
            };
            let first = round as usize * 32;
            let lane = async |lane| send(first + lane).await.and(send(first + lane + 16).await);
            tokio::try_join!(revoke, try_join_all((0..16).map(lane))).unwrap();
        }
        let mut written = written.lock().unwrap().clone();
        written.sort_unstable();
        assert_eq!(written, Vec::from_iter(0..320), "{protocol} {setting}");
        assert!(auth.refreshes().len() > 10, "each revocation must have been met");
        let failures = failures.0.load(SeqCst);
        assert!(setting.is_empty() || failures > 0, "no upload was cut off");
        println!("{protocol} {setting}: {failures} attempts were cut off");
    }
}

#[tokio::test]
#[ignore = "needs nginx: run scripts/interop"]
async fn a_stream_whose_token_is_too_large_ends_at_its_second_call() {
    let nginx = start("http2", "return 204", "").await;
    let layer = AuthLayer::new(Token::new("x".repeat(20_000)).unwrap());
    let client = EchoClient::new(layer.connect_lazy(nginx.endpoint()).unwrap());
    let calls = Arc::new(AtomicUsize::new(0));
    let count = calls.clone();
    let mut stream = stream::ReconnectingStream::new(move || {
        let mut client = client.clone();
        count.fetch_add(1, SeqCst);
        async move { client.server_stream(say("a")).await }
    });
    let status = promptly(stream.next()).await.unwrap().unwrap_err();
    assert_eq!((status.code(), calls.load(SeqCst)), (Code::ResourceExhausted, 2), "{status}");
}
