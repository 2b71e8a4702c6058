//! Ordinary requests: their recovery, their errors, and where their token goes.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use reqwest_middleware::{ClientBuilder, Error};
use tonic_reauth::testing::MockAuth;
use tonic_reauth::*;

use super::site::{Rest, Site};
use crate::common::*;

fn streamed() -> reqwest::Body {
    reqwest::Body::wrap("hello".to_owned())
}

#[tokio::test]
async fn requests_and_calls_share_one_refresh_through_a_blip_and_a_late_replica() {
    let (logs, rest) = (Logs::capture(), Rest::new().await);
    rest.grpc.auth.set_token_lag(Duration::from_millis(200));
    rest.grpc.auth.fail_next_fetches(1, SourceError::transient("blip"));
    rest.grpc.auth.revoke_tokens();
    let mut client = rest.grpc.client();
    let (echoes, call) =
        tokio::join!(join_all((0..20).map(|_| rest.echo("/a"))), client.unary(say("a")));
    call.unwrap();
    assert_eq!(echoes, ["hello"; 20]);
    assert_eq!((rest.site.served().len(), rest.grpc.auth.issued_tokens().len()), (20, 1));
    let builder = AuthMiddleware::builder(rest.grpc.tokens.clone());
    logs.assert_hidden("HTTP 401", &format!("{builder:?} {:?}", rest.middleware), &MOCK_SECRETS);
}

#[tokio::test]
async fn a_request_that_cannot_be_replayed_gets_its_401_and_the_next_one_works() {
    let rest = Rest::with(|auth| auth.replay_limit(4)).await;
    let once = rest.post("/a").body("hi").with_extension(NoReplay);
    for request in [rest.post("/a"), once] {
        rest.grpc.auth.clear_history();
        rest.grpc.auth.revoke_tokens();
        assert_eq!(request.send().await.unwrap().status(), 401);
        assert_eq!(rest.post("/a").body(streamed()).send().await.unwrap().status(), 200);
        assert_eq!(rest.grpc.verdicts(), [false, true]);
    }
}

#[tokio::test]
async fn trouble_that_lasts_gives_the_401_or_the_providers_error() {
    let logs = Logs::capture();
    let rest = Rest::with(|auth| auth.patience(Duration::from_millis(300))).await;
    rest.grpc.auth.set_reject_all(true);
    let response = rest.post("/a").send().await.unwrap();
    assert_eq!(response.status(), 401);
    let shown = format!("{response:?}");
    assert!(response.text().await.unwrap().contains("token rejected"));

    let failure = async |request: reqwest_middleware::RequestBuilder| match request.send().await {
        Err(Error::Middleware(error)) => error,
        other => panic!("{other:?}"),
    };
    rest.grpc.tokens.invalidate();
    rest.grpc.auth.set_source_delay(Duration::from_millis(500));
    rest.grpc.auth.set_source_failure(quoting_tokens(&rest.grpc.auth));
    let late = failure(rest.post("/a").timeout(Duration::from_millis(20))).await;
    assert_eq!(late.downcast_ref::<std::io::Error>().unwrap().kind(), std::io::ErrorKind::TimedOut);
    let refused = failure(rest.post("/a")).await;
    assert_eq!(refused.downcast_ref::<TokenError>().unwrap().kind(), TokenErrorKind::Misconfigured);
    let shown = format!("{shown} {late:?} {late:#} {refused:?} {refused:#}");
    logs.assert_hidden("bad [redacted] [redacted]", &shown, &MOCK_SECRETS);
}

#[tokio::test]
async fn the_token_goes_to_named_origins_only_however_a_request_is_redirected() {
    let (named, other) = (Site::start(None).await, Site::start(None).await);
    let rest = Rest::with(|auth| auth.origin(&named.url)).await;
    rest.client.get(&other.url).send().await.unwrap();
    assert_eq!(other.served(), ["GET /"]);

    assert_eq!(rest.echo(&format!("/307/{}/308/307/end", other.url)).await, "hello");
    assert_eq!(other.served(), ["POST /308", "POST /307", "POST /end"]);

    rest.echo(&format!("/302/{}/302/{}/302/end", other.url, named.url)).await;
    assert_eq!(named.served(), ["GET /302", "GET /end"]);

    assert_eq!(rest.echo(&format!("/307/{}/end", named.url)).await, "hello");
    assert_eq!(named.served(), ["POST /end with a token"]);
}

#[tokio::test]
async fn a_401_after_a_redirect_does_not_repeat_the_post() {
    let rest = Rest::new().await;
    assert_eq!(rest.echo("/303/revoked").await, "");
    assert_eq!(rest.site.served(), ["POST /303 with a token", "GET /rev with a token"]);
    assert_eq!(rest.grpc.verdicts(), [true, false, true]);
}

#[tokio::test]
async fn redirects_end_at_the_limit_and_at_a_body_that_is_gone() {
    let rest = Rest::with(|auth| auth.max_redirects(2)).await;
    assert_eq!(rest.echo("/307/307/end").await, "hello");
    assert_eq!(
        rest.post("/307/307/307/end").send().await.unwrap_err().to_string(),
        "too many redirects"
    );
    assert_eq!(rest.post("/307/end").body(streamed()).send().await.unwrap().status(), 307);
    assert_eq!(rest.post("/303/end").body(streamed()).send().await.unwrap().status(), 200);
    let rest = Rest::with(|auth| auth.max_redirects(0)).await;
    assert_eq!(rest.post("/302/end").send().await.unwrap().status(), 302);
}

#[tokio::test]
async fn the_caller_can_set_the_header_or_the_provider() {
    let rest = Rest::new().await;
    let tenant = CallProvider::new(Token::new("tenant").unwrap());
    for request in [rest.post("/a").bearer_auth("mine"), rest.post("/a").with_extension(tenant)] {
        assert_eq!(request.send().await.unwrap().status(), 401);
    }
    let calls = rest.grpc.auth.calls();
    assert_eq!(
        calls.iter().map(|call| call.token().unwrap()).collect::<Vec<_>>(),
        ["mine", "tenant"]
    );
    assert_eq!(rest.grpc.reasons(), []);
}

#[tokio::test]
async fn a_route_that_refuses_every_token_is_waited_for_once_whatever_its_id() {
    let cases = [["7", "8", "1001", "9"], ["ann", "bob", "3f2b-77", "eve"]];
    join_all(cases.map(async |ids| {
        let auth = MockAuth::new();
        let site = axum::Router::new()
            .route("/users/{id}/secrets", axum::routing::get(async || StatusCode::UNAUTHORIZED))
            .fallback(async || "fine");
        let url = serve(site).await;
        let tokens = TokenManager::builder(auth.source()).build();
        let middleware =
            AuthMiddleware::builder(tokens).origin(&url).patience(Duration::from_secs(1));
        let (client, middleware) = middleware.build(reqwest::Client::builder()).unwrap();
        // Counts the attempts of each request.
        let attempts = Arc::new(Mutex::new(Vec::new()));
        let noted = attempts.clone();
        let note = move |request: &mut reqwest::Request| {
            noted.lock().unwrap().push(request.url().path().to_owned())
        };
        let client = ClientBuilder::new(client).with(middleware).with(Spy(note)).build();
        let get =
            async |path: &str| client.get(format!("{url}{path}")).send().await.unwrap().status();
        for (index, id) in ids.into_iter().enumerate() {
            assert_eq!(get(&format!("/users/{id}")).await, StatusCode::OK);
            attempts.lock().unwrap().clear();
            assert_eq!(get(&format!("/users/{id}/secrets")).await, StatusCode::UNAUTHORIZED);
            let sent = attempts.lock().unwrap().len();
            assert_eq!(sent > 3, index == 0, "{id}: {sent} attempts");
        }
        assert!(auth.refreshes().len() <= 9, "{}", auth.refreshes().len());
    }))
    .await;
}

#[tokio::test]
async fn a_later_middleware_may_change_the_query() {
    let Rest { grpc, site, .. } = Rest::new().await;
    let auth = AuthMiddleware::builder(grpc.tokens.clone()).origin(&site.url);
    let (client, auth) = auth.build(reqwest::Client::builder()).unwrap();
    let add = |request: &mut reqwest::Request| request.url_mut().set_query(Some("version=2"));
    let client = ClientBuilder::new(client).with(auth).with(Spy(add)).build();
    grpc.auth.revoke_tokens();
    assert_eq!(client.post(&site.url).send().await.unwrap().status(), 200);

    // On a connection that the middleware has not seen opened, that looks like a redirect.
    let auth = AuthMiddleware::builder(grpc.tokens.clone()).origin(&site.url);
    let (client, auth) = auth.build(reqwest::Client::builder()).unwrap();
    client.get(&site.url).send().await.unwrap().bytes().await.unwrap();
    let client = ClientBuilder::new(client).with(auth).with(Spy(add)).build();
    grpc.auth.revoke_tokens();
    assert_eq!(client.get(&site.url).send().await.unwrap().status(), 200);
}

struct Spy<F>(F);

impl<F: Fn(&mut reqwest::Request) + Send + Sync + 'static> reqwest_middleware::Middleware
    for Spy<F>
{
    fn handle<'a: 'f, 'b: 'f, 'c: 'f, 'f>(
        &'a self,
        mut request: reqwest::Request,
        extensions: &'b mut http::Extensions,
        next: reqwest_middleware::Next<'c>,
    ) -> futures_util::future::BoxFuture<'f, Result<reqwest::Response, Error>> {
        (self.0)(&mut request);
        next.run(request, extensions)
    }
}

#[tokio::test]
async fn a_request_that_waits_at_a_logout_is_not_sent_as_the_next_user() {
    let rest = Rest::new().await;
    let (auth, tokens) = (&rest.grpc.auth, &rest.grpc.tokens);
    let bob = auth.issue_tokens();
    auth.set_reject_all(true);
    let (result, ()) = tokio::join!(rest.post("/").send(), async {
        eventually(|| auth.calls().len() >= 2).await;
        tokens.logout().await.unwrap();
        tokens.set_tokens(bob.clone()).await.unwrap();
    });
    assert!(format!("{:?}", result.unwrap_err()).contains("the login has ended"));
    assert!(auth.calls().iter().all(|call| call.token() != Some(bob.id_token())));
}
