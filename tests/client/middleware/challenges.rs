//! What a server says in `WWW-Authenticate`, and servers that say no in their own way.

use std::sync::{Arc, Mutex};

use axum::response::{IntoResponse as _, Redirect, Response};
use http::{HeaderMap, HeaderName, StatusCode};
use tonic_reauth::{AuthMiddleware, AuthMiddlewareBuilder, CallProvider, HeaderFormat, Token};

use super::site::{Site, client, counting};
use crate::common::serve;

/// A server that refuses the tokens for which `refuse` has a response, and notes each token.
struct Strict {
    url: String,
    seen: Arc<Mutex<Vec<String>>>,
}

impl Strict {
    async fn start(
        refuse: impl Fn(&str) -> Option<Response> + Clone + Send + Sync + 'static,
    ) -> Self {
        let seen = Arc::<Mutex<Vec<String>>>::default();
        let noted = seen.clone();
        let answer = async move |headers: HeaderMap, body: String| {
            let token = headers.get("x-key").or(headers.get("authorization")).unwrap();
            let token = token.to_str().unwrap().trim_start_matches("Bearer ");
            noted.lock().unwrap().push(token.to_owned());
            refuse(token).unwrap_or(body.into_response())
        };
        let answer = move |headers, body| {
            let answer = answer.clone();
            async move { answer(headers, body).await }
        };
        Self { url: serve(axum::Router::new().fallback(answer)).await, seen }
    }

    fn auth(&self) -> AuthMiddlewareBuilder {
        AuthMiddleware::builder(counting()).origin(&self.url)
    }

    /// The status of a POST, and the tokens that it has carried.
    async fn post(&self, client: &reqwest_middleware::ClientWithMiddleware) -> (u16, String) {
        let status = client.post(&self.url).body("a").send().await.unwrap().status();
        (status.as_u16(), std::mem::take(&mut *self.seen.lock().unwrap()).join(", "))
    }
}

fn refusal(status: u16, challenge: &str) -> Response {
    (StatusCode::from_u16(status).unwrap(), [("www-authenticate", challenge)]).into_response()
}

#[tokio::test]
async fn what_no_token_can_help_goes_to_the_caller_at_once_with_no_refresh() {
    for (status, challenge) in [
        (401, r#"Bearer error="insufficient_scope", scope="admin""#),
        (401, r#"Bearer error="insufficient_user_authentication", acr_values="mfa""#),
        (403, r#"Bearer error="insufficient_scope""#),
        (403, r#"Bearer realm="a""#),
        (500, r#"Bearer error="invalid_token""#),
        (200, r#"Bearer error="invalid_token""#),
    ] {
        let server = Strict::start(move |_| Some(refusal(status, challenge))).await;
        let client = client(server.auth());
        for _ in 0..3 {
            assert_eq!(server.post(&client).await, (status, "1".into()), "{challenge}");
        }
    }
}

#[tokio::test]
async fn an_invalid_token_is_replaced_under_403_too() {
    for status in [400, 401, 403] {
        let refuse = move |token: &str| {
            (token == "1").then(|| refusal(status, r#"Bearer error="invalid_token""#))
        };
        let server = Strict::start(refuse).await;
        for auth in [server.auth(), server.auth().classifier(|status, _| status == 401)] {
            let (status, seen) = server.post(&client(auth)).await;
            assert!(status == 200 && seen.ends_with("1, 2"), "{seen}");
        }
    }
}

#[tokio::test]
async fn the_source_gets_the_claims() {
    const CHALLENGE: &str = r#"Bearer error="insufficient_claims", claims="eyJhIjoxfQ==""#;
    let refuse = |token: &str| (!token.ends_with(r#"{"a":1}"#)).then(|| refusal(401, CHALLENGE));
    let server = Strict::start(refuse).await;
    assert_eq!(server.post(&client(server.auth())).await, (200, r#"1, 2 {"a":1}"#.into()));
}

#[tokio::test]
async fn a_redirect_to_a_login_page_is_a_rejection_if_the_classifier_says_so() {
    let login = Site::start(None).await;
    let (page, to) = (format!("{}/login", login.url), format!("{}/login", login.url));
    let server =
        Strict::start(move |token| (token != "2").then(|| Redirect::to(&to).into_response())).await;
    let is_login = move |status: StatusCode, headers: &HeaderMap| {
        status.is_redirection() && headers["location"] == page
    };
    let (status, seen) = server.post(&client(server.auth().classifier(is_login.clone()))).await;
    assert!(status == 200 && seen.ends_with("1, 2"), "{seen}");

    // With no token that works, the caller gets the redirect, and not the page.
    let fixed = AuthMiddleware::builder(Token::new("1").unwrap()).origin(&server.url);
    assert_eq!(server.post(&client(fixed.classifier(is_login))).await, (303, "1".into()));
    assert_eq!(login.served(), [""; 0]);
}

#[tokio::test]
async fn the_token_goes_where_the_header_format_says() {
    let server = Strict::start(|token| (token == "1").then(|| refusal(401, "Bearer"))).await;
    let name = || HeaderName::from_static("x-key");
    let custom = HeaderFormat::custom(move |token| {
        Ok(HeaderMap::from_iter([(name(), token.expose().parse()?)]))
    });
    for format in [HeaderFormat::bare_in(name()), custom] {
        let client = client(server.auth().header(format));
        let tenant = CallProvider::new(Token::new("tenant").unwrap());
        let post = || client.post(&server.url);
        for (request, expected) in [
            (post().header("x-key", "mine"), "mine"),
            (post().with_extension(tenant), "tenant"),
            (post().basic_auth("for", Some("a proxy")), "2"),
            (post().header("x-key", "mine"), "mine"),
        ] {
            assert_eq!(request.send().await.unwrap().status(), 200);
            assert_eq!(server.seen.lock().unwrap().last().unwrap(), expected);
        }
    }
}
