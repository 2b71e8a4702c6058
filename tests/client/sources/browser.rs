//! The browser login, with the test as the browser.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tonic_reauth::TokenErrorKind::{Misconfigured, Refused};
use tonic_reauth::source::OAuth2SourceBuilder;
use tonic_reauth::{Token, TokenError};

use super::script::{Script, field, manager};
use crate::common::{Logs, promptly};

const ACCESS: (u16, &str) = (200, r#"{"access_token":"access"}"#);

fn source(script: &Script) -> OAuth2SourceBuilder {
    script.source().authorization_url("https://idp.test/authorize?p=1")
}

/// A login that waits for the browser.
struct Login {
    query: String,
    address: SocketAddr,
    outcome: JoinHandle<Result<Token, TokenError>>,
}

impl Login {
    /// The user's function never returns, like one that waits for a browser's process.
    async fn start(source: OAuth2SourceBuilder) -> Self {
        let (opened, mut urls) = mpsc::unbounded_channel();
        let tokens = manager(source.browser_login(move |url| {
            opened.send(url).unwrap();
            std::future::pending()
        }));
        let outcome = tokio::spawn(async move { tokens.get().await });
        let url = urls.recv().await.unwrap();
        let query = url.strip_prefix("https://idp.test/authorize?").unwrap().to_owned();
        let redirect: http::Uri = field(&query, "redirect_uri").unwrap().parse().unwrap();
        Self { query, address: ([127, 0, 0, 1], redirect.port_u16().unwrap()).into(), outcome }
    }

    fn field(&self, name: &str) -> String {
        field(&self.query, name).unwrap_or("-".into())
    }

    /// Sends a request line, with the login's state in place of `STATE`. Returns the response.
    async fn send(&self, line: &str) -> String {
        let mut stream = TcpStream::connect(self.address).await.unwrap();
        let line = line.replace("STATE", &self.field("state"));
        let request = format!("{line} HTTP/1.1\r\ncookie: {}\r\n\r\n", "a".repeat(20_000));
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        promptly(stream.read_to_string(&mut response)).await.unwrap();
        response
    }

    async fn end(self) -> Result<Token, TokenError> {
        promptly(self.outcome).await.unwrap()
    }
}

#[tokio::test]
async fn only_the_answer_with_the_state_ends_the_wait() {
    let script = Script::new(&[ACCESS]);
    let login = Login::start(source(&script).scopes(["a", "b"]).audience("x&y")).await;
    let names = ["p", "response_type", "client_id", "scope", "audience", "code_challenge_method"];
    assert_eq!(names.map(|name| login.field(name)), ["1", "code", "app", "a b", "x&y", "S256"]);
    let redirect_uri = format!("http://{}/callback", login.address);
    assert_eq!(login.field("redirect_uri"), redirect_uri);

    let mut stalled = Vec::new();
    for start in ["", "GET /callback?co"].repeat(40) {
        stalled.push(TcpStream::connect(login.address).await.unwrap());
        stalled.last_mut().unwrap().write_all(start.as_bytes()).await.unwrap();
    }
    for stray in [
        "GET /favicon.ico",
        "GET /callback?code=stray",
        "GET /callback?code=stray&state=other",
        "GET /callback?error=access_denied&state=",
        "GET /callback?state=STATE",
        "GET /callback?code=stray&state=other&state=STATE",
        "GET /callback/else?code=stray&state=STATE",
        "HEAD /callback?code=stray&state=STATE",
        "\u{16}\u{3}\u{1}",
    ] {
        assert!(login.send(stray).await.starts_with("HTTP/1.1 404"), "{stray}");
    }
    let page = login.send("GET /callback?code=a%2Fb&state=STATE").await;
    assert!(page.starts_with("HTTP/1.1 200") && page.contains("You are logged in"), "{page}");
    assert_eq!(login.end().await.unwrap().expose(), "access");

    let [seen] = &script.seen()[..] else { panic!("not one request") };
    let sent = ["grant_type", "code", "redirect_uri"].map(|name| seen.field(name).unwrap());
    assert_eq!(sent, ["authorization_code", "a/b", &redirect_uri]);
    assert_eq!(seen.field("code_verifier").unwrap().len(), 43);
}

#[tokio::test]
async fn the_providers_refusal_is_shown_as_text() {
    let script = Script::default();
    let login = Login::start(source(&script)).await;
    let refusal = "error=access_denied&error_description=%3Cb%3Eno%0D%0Ax:+y";
    let response = login.send(&format!("GET /callback?state=STATE&{refusal}")).await;
    let (head, page) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.contains("content-type: text/plain") && head.contains("nosniff"), "{head}");
    assert!(page.ends_with("access_denied: <b>no  x: y"), "{page}");
    assert_eq!((login.end().await.unwrap_err().kind(), script.seen().len()), (Refused, 0));
}

#[tokio::test]
async fn a_code_from_another_issuer_is_not_redeemed() {
    for (issuer, named, redeemed) in [
        ("https://idp.test", "https://idp.test/", true),
        ("https://idp.test", "https://other.test", false),
        ("https://idp.test/common/v2.0", "https://idp.test/contoso/v2.0", true),
        ("https://idp.test/common/v2.0", "https://other.test/contoso/v2.0", false),
    ] {
        let script = Script::new(&[ACCESS]);
        let login = Login::start(source(&script).issuer(issuer)).await;
        let page = login.send(&format!("GET /callback?code=c&state=STATE&iss={named}")).await;
        assert_eq!([!page.contains("another issuer"), script.seen().len() == 1], [redeemed; 2]);
    }
}

#[tokio::test]
async fn a_code_outlasts_an_outage_and_no_secret_is_shown() {
    let quoting = r#"{"error":"invalid_grant","error_description":"bad hidden-code"}"#;
    let (logs, script) = (Logs::capture(), Script::new(&[(503, ""), (400, quoting)]));
    let login = Login::start(source(&script).param("password", "hidden-password")).await;
    let (state, query) = (login.field("state"), login.query.clone());
    login.send("GET /else?code=hidden-code&state=STATE").await;
    let page = login.send("GET /callback?code=hidden-code&state=STATE").await;
    assert!(page.ends_with("invalid_grant: bad [redacted]"), "{page}");
    let shown = format!("{page} {:?} {}", login.end().await.unwrap_err(), logs.take());
    assert!(shown.contains("was not redeemed") && !shown.contains(&state));
    let verifier = script.seen()[1].field("code_verifier").unwrap();
    for secret in ["hidden-code", "hidden-password", &verifier] {
        assert!(!shown.contains(secret) && !query.contains(secret), "{secret}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_login_that_nobody_finishes_times_out() {
    let started = tokio::time::Instant::now();
    let login = Login::start(source(&Script::default())).await;
    let error = login.outcome.await.unwrap().unwrap_err();
    assert!(error.kind() == Refused && error.to_string().contains("did not come back"), "{error}");
    assert_eq!(started.elapsed().as_secs() / 60, 10);
}

#[tokio::test]
async fn consent_is_asked_for_offline_access_unless_the_user_chooses() {
    let offline = || source(&Script::default()).scopes(["openid", "offline_access"]);
    let mut states = Vec::new();
    for (source, prompt) in [
        (source(&Script::default()).scopes(["openid"]), "-"),
        (offline(), "consent"),
        (offline().param("prompt", "login"), "login"),
        (offline().param("prompt", ""), "-"),
    ] {
        let login = Login::start(source).await;
        assert_eq!(login.field("prompt"), prompt);
        for unique in [login.field("state"), login.field("code_challenge")] {
            assert!(!states.contains(&unique));
            states.push(unique);
        }
    }
}

#[tokio::test]
async fn the_redirect_uri_is_the_users_choice_on_loopback() {
    let script = Script::new(&[ACCESS]);
    let login = Login::start(source(&script).redirect_uri("http://localhost")).await;
    assert_eq!(login.field("redirect_uri"), format!("http://localhost:{}/", login.address.port()));
    assert!(login.send("GET /?code=c&state=STATE").await.contains("You are logged in"));

    for uri in ["http://0.0.0.0/", "http://idp.test/", "https://localhost/", "app:/back", ""] {
        let error = source(&script).redirect_uri(uri).build().unwrap_err();
        assert!(error.to_string().contains("the redirect URI must be"), "{uri}");
    }
    let taken = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let busy = source(&script).redirect_uri(format!("http://{}", taken.local_addr().unwrap()));
    for (source, kind, message) in
        [(busy, Misconfigured, "cannot listen at"), (source(&script), Refused, "no browser")]
    {
        let tokens = manager(source.browser_login(async |_| Err("no browser".into())));
        let error = tokens.get().await.unwrap_err();
        assert!(error.kind() == kind && error.to_string().contains(message), "{error}");
    }
}
