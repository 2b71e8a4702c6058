//! The claims of a server's challenge, on their way to an OAuth 2.0 provider.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt as _;
use tonic::Status;
use tonic::body::Body;
use tonic_reauth::source::OAuth2SourceBuilder;
use tonic_reauth::{AuthLayer, CachedTokens};
use tower::{Layer as _, ServiceExt as _};

use super::script::{Script, field, manager};
use crate::common::promptly;

const CLAIMS: &str = r#"{"access_token": {"nbf": {"essential": true, "value": "1&a=b"}}}"#;
const GOOD: (u16, &str) = (200, r#"{"access_token":"good"}"#);
const NEEDS_PERSON: (u16, &str) = (400, r#"{"error":"interaction_required"}"#);

/// Makes a call to a server that answers every token but `good` with a challenge. Returns whether it worked.
async fn call(source: OAuth2SourceBuilder, refresh_token: &str, claims: &str) -> bool {
    let challenge = format!(
        r#"Bearer authorization_uri="https://other.test/authorize", error="insufficient_claims", claims="{}""#,
        STANDARD.encode(claims)
    );
    let server = tower::service_fn(move |request: http::Request<Body>| {
        let mut status = Status::unauthenticated("no");
        status.metadata_mut().insert("www-authenticate", challenge.parse().unwrap());
        let is_good = request.headers()["authorization"] == "Bearer good";
        async move { Ok::<_, Status>(if is_good { Status::ok("") } else { status }.into_http::<Body>()) }
    });
    let tokens = manager(source);
    tokens.set_tokens(CachedTokens::new("old").with_refresh_token(refresh_token)).await.unwrap();
    let call = AuthLayer::new(tokens).layer(server).oneshot(http::Request::new(Body::empty()));
    promptly(call).await.is_ok_and(|response| response.headers()["grpc-status"] == "0")
}

/// The `claims` of each request, all of which went to the provider that the user has named.
fn sent(script: &Script) -> Vec<Option<String>> {
    assert!(script.seen().iter().all(|seen| seen.url.starts_with("https://idp.test/")));
    script.seen().iter().map(|seen| seen.field("claims")).collect()
}

#[tokio::test]
async fn a_refresh_and_a_services_login_have_the_decoded_claims() {
    for refresh_token in ["refresh", ""] {
        let script = Script::new(&[GOOD]);
        assert!(call(script.source().client_credentials(), refresh_token, CLAIMS).await);
        assert_eq!(sent(&script), [Some(CLAIMS.to_owned())]);
    }
}

#[tokio::test]
async fn they_join_the_users_own_claims_in_one_parameter() {
    let own = json!({"access_token": {"xms_cc": {"values": ["cp1"]}, "nbf": null}, "id_token": {"a": null}});
    let mut joined = own.clone();
    joined["access_token"]["nbf"] = json!({"essential": true, "value": "1&a=b"});
    for (own, challenge, expected) in [
        (own.to_string(), CLAIMS, joined),
        (own.to_string(), r#"{"access_token":1}"#, own),
        ("no JSON".into(), r#"{"a":1}"#, json!({"a": 1})),
    ] {
        let script = Script::new(&[GOOD]);
        assert!(call(script.source().param("claims", own), "refresh", challenge).await);
        let claims = sent(&script).remove(0).unwrap();
        assert_eq!(serde_json::from_str::<Value>(&claims).unwrap(), expected);
    }
}

#[tokio::test]
async fn claims_that_are_too_large_are_left_out_of_an_ordinary_refresh() {
    let (script, claims) = (Script::new(&[GOOD]), json!({"a": "x".repeat(4000)}).to_string());
    assert!(call(script.source(), "refresh", &claims).await);
    assert_eq!(sent(&script), [None]);
}

#[tokio::test]
async fn a_provider_that_refuses_the_claims_is_asked_without_them() {
    for refusal in [NEEDS_PERSON, (400, r#"{"error":"invalid_request"}"#)] {
        for refresh_token in ["refresh", ""] {
            let script = Script::new(&[refusal, GOOD]);
            let source = script.source();
            let source =
                if refresh_token.is_empty() { source.client_credentials() } else { source };
            assert!(call(source, refresh_token, CLAIMS).await);
            assert_eq!(sent(&script), [Some(CLAIMS.to_owned()), None]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_device_login_has_them() {
    let code = r#"{"device_code":"a","user_code":"b","verification_uri":"https://idp.test/go"}"#;
    let script = Script::new(&[NEEDS_PERSON, (200, code), GOOD]);
    let source = script.source().device_url("https://idp.test/device");
    assert!(call(source.device_login(async |_| Ok(())), "refresh", CLAIMS).await);
    assert_eq!(sent(&script), vec![Some(CLAIMS.to_owned()); 3]);
}

#[tokio::test]
async fn a_browser_login_has_them_at_the_address_that_the_user_has_named() {
    let script = Script::new(&[NEEDS_PERSON, GOOD]);
    let source = script.source().authorization_url("https://idp.test/authorize");
    let source = source.browser_login(async |url: String| {
        let query = url.strip_prefix("https://idp.test/authorize?").unwrap();
        assert_eq!(field(query, "claims").unwrap(), CLAIMS);
        let back: http::Uri = field(query, "redirect_uri").unwrap().parse().unwrap();
        let state = field(query, "state").unwrap();
        let mut browser =
            tokio::net::TcpStream::connect(back.authority().unwrap().as_str()).await?;
        let request = format!("GET /callback?code=a&state={state} HTTP/1.1\r\n\r\n");
        Ok(browser.write_all(request.as_bytes()).await?)
    });
    assert!(call(source, "refresh", CLAIMS).await);
    assert_eq!(sent(&script), vec![Some(CLAIMS.to_owned()); 2]);
}

#[tokio::test(start_paused = true)]
async fn a_provider_that_names_a_time_to_wait_is_not_asked_without_them_before_that() {
    let script = Script::new(&[NEEDS_PERSON]);
    script.push(
        http::Response::builder().status(429).header("retry-after", 60).body(Vec::new()).unwrap(),
    );
    assert!(!call(script.source().client_credentials(), "refresh", CLAIMS).await);
    assert_eq!(script.seen().len(), 2);
}
