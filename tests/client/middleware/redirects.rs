//! Redirects: which are followed, with which credentials, and whose 401 is at their end.

use axum::response::{IntoResponse as _, Redirect};
use http::{HeaderMap, HeaderName, Method, Uri};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware, RequestBuilder};
use tonic_reauth::testing::{MockAuth, RejectionShape};
use tonic_reauth::{AuthMiddleware, AuthMiddlewareBuilder, HeaderFormat, Token};

use super::site::{Site, client_from, counting};
use crate::common::serve;

/// Redirects a request to its query. If there is none, it answers with the request's credentials.
async fn site() -> String {
    serve(axum::Router::new().fallback(async |uri: Uri, headers: HeaderMap| match uri.query() {
        Some(to) => Redirect::temporary(to).into_response(),
        None => {
            let sent =
                ["authorization", "cookie", "x-key"].iter().filter_map(|&name| headers.get(name));
            sent.map(|value| value.to_str().unwrap()).collect::<Vec<_>>().join(", ").into_response()
        }
    }))
    .await
}

fn client(named: &[&str], client: reqwest::ClientBuilder) -> ClientWithMiddleware {
    client_from(auth(named), client)
}

fn auth(named: &[&str]) -> AuthMiddlewareBuilder {
    let auth = AuthMiddleware::builder(Token::new("service").unwrap());
    named.iter().fold(auth, |auth, &origin| auth.origin(origin))
}

fn credentials() -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert("authorization", "mine".parse().unwrap());
    headers.insert("cookie", "a=b".parse().unwrap());
    headers.get_mut("cookie").unwrap().set_sensitive(true);
    headers
}

fn with_defaults() -> reqwest::ClientBuilder {
    reqwest::Client::builder().default_headers(credentials())
}

async fn arrives_with(request: RequestBuilder) -> String {
    request.send().await.unwrap().error_for_status().unwrap().text().await.unwrap()
}

#[tokio::test]
async fn a_request_with_its_own_authorization_never_gets_the_token() {
    let (a, b) = (site().await, site().await);
    let client = client(&[&a, &b], reqwest::Client::builder());
    for (url, expected) in [
        (format!("{a}/?{a}"), "Bearer mine"),
        (format!("{a}/?{b}"), ""),
        (format!("{a}/?{b}/?{b}"), ""),
        (format!("{a}/?{b}/?{a}"), ""),
    ] {
        assert_eq!(arrives_with(client.get(&url).bearer_auth("mine")).await, expected, "{url}");
        assert_eq!(arrives_with(client.get(&url)).await, "Bearer service", "{url}");
    }
}

#[tokio::test]
async fn credentials_on_the_request_stay_behind() {
    let (named, other) = (site().await, site().await);
    let (client, away) =
        (client(&[&named], reqwest::Client::builder()), format!("{named}/?{other}"));
    for url in [&away, &format!("{away}/?{other}")] {
        assert_eq!(arrives_with(client.get(url).headers(credentials())).await, "");
    }
}

/// `, ` stands for two headers with no value.
#[tokio::test]
async fn the_clients_default_credentials_stay_behind_as_with_plain_reqwest() {
    let (a, b, x, y) = (site().await, site().await, site().await, site().await);
    let plain = ClientBuilder::new(with_defaults().build().unwrap()).build();
    let client = client(&[&a, &b], with_defaults());
    for url in [format!("{a}/?{x}"), format!("{a}/?{x}/?{y}")] {
        for client in [&plain, &client] {
            assert_eq!(arrives_with(client.post(&url).body("a")).await, "", "{url}");
        }
    }
    for (url, expected) in [
        (a.clone(), "Bearer service, a=b"),
        (format!("{a}/?{a}"), "Bearer service, a=b"),
        (format!("{a}/?{a}/?{x}"), ""),
        (format!("{a}/?{b}"), "Bearer service, "),
        (format!("{a}/?{x}/?{x}"), ", "),
        (format!("{a}/?{x}/?{a}"), ", "),
        (format!("{a}/?{x}/?{a}/?{a}"), ", "),
        (x.clone(), "mine, a=b"),
    ] {
        assert_eq!(arrives_with(client.get(&url)).await, expected, "{url}");
    }
}

#[tokio::test]
async fn neither_they_nor_the_token_leave_with_another_header_or_a_classifier() {
    let (named, other) = (site().await, site().await);
    let custom = HeaderFormat::custom(|token| {
        Ok(HeaderMap::from_iter([(HeaderName::from_static("x-key"), token.expose().parse()?)]))
    });
    let bare = HeaderFormat::bare_in(HeaderName::from_static("x-key"));
    for (auth, at_home) in [
        (auth(&[&named]).header(custom), "mine, a=b, service"),
        (auth(&[&named]).header(bare), "mine, a=b, service"),
        (auth(&[&named]).classifier(|status, _| status == 401), "Bearer service, a=b"),
    ] {
        let client = client_from(auth, with_defaults());
        assert_eq!(arrives_with(client.get(format!("{named}/?{named}"))).await, at_home);
        for url in [format!("{named}/?{other}"), format!("{named}/?{other}/?{other}")] {
            assert_eq!(arrives_with(client.get(url)).await, ", ");
        }
    }
}

#[tokio::test]
async fn a_request_goes_on_as_the_redirects_that_the_client_has_followed_left_it() {
    let (named, other) = (Site::start(None).await, Site::start(None).await);
    let client = client(&[&named.url], with_defaults());
    for (status, method, body) in [(303, "GET", ""), (307, "POST", "a")] {
        let url = format!("{}/{status}/{}/307/end", named.url, other.url);
        assert_eq!(arrives_with(client.post(url).body("a")).await, body);
        assert_eq!(other.served().len(), 2);
        let url = format!("{}/{status}/{}/307/{}/end", named.url, other.url, named.url);
        client.post(url).body("a").send().await.unwrap();
        assert!(named.served().last().unwrap().starts_with(&format!("{method} /end")));
        other.served();
    }
}

#[tokio::test]
async fn a_server_that_is_down_at_the_end_of_a_redirect_does_not_have_a_post_carried_out_twice() {
    let (named, closed) = (Site::start(None).await, tokio::net::TcpSocket::new_v4().unwrap());
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("{}/303/http://{}", named.url, closed.local_addr().unwrap());
    let (unused, middleware) = auth(&[&named.url]).build(reqwest::Client::builder()).unwrap();
    unused.get(&named.url).send().await.unwrap();
    let finished = ClientBuilder::new(reqwest::Client::new()).with(middleware).build();
    let ours = [reqwest::Client::builder(), with_defaults()].map(|own| client(&[&named.url], own));
    for client in ours.into_iter().chain([finished]) {
        client.get(&named.url).send().await.unwrap();
        named.served();
        assert!(client.post(&url).send().await.unwrap_err().is_connect());
        assert_eq!(named.served().len(), 1);
    }
}

#[tokio::test]
async fn the_callers_own_value_of_the_tokens_header_stays_behind() {
    let (named, other) = (site().await, site().await);
    let format = HeaderFormat::bare_in(HeaderName::from_static("x-key"));
    let client = client_from(auth(&[&named]).header(format), reqwest::Client::builder());
    for (to, expected) in [(&named, "mine"), (&other, "")] {
        let request = client.get(format!("{named}/?{to}")).header("x-key", "mine");
        assert_eq!(arrives_with(request).await, expected);
    }
}

#[tokio::test]
async fn the_users_policy_is_asked_about_every_redirect() {
    let (a, b, x) = (site().await, site().await, site().await);
    for builder in [reqwest::Client::builder, with_defaults] {
        let follows = |status, from: &reqwest::Url, to: &reqwest::Url| {
            status == 307 && from.query() == Some(to.as_str()) && to.path() != "/stop"
        };
        let client = client_from(auth(&[&a, &b]).redirect_if(follows), builder());
        for (from, to) in [(&a, &a), (&a, &b), (&a, &x), (&x, &x), (&x, &a)] {
            for (path, expected) in [("stop", 307), ("on", 200)] {
                for start in ["", &format!("{a}/?")] {
                    let url = format!("{start}{from}/?{to}/{path}");
                    assert_eq!(client.get(&url).send().await.unwrap().status(), expected, "{url}");
                }
            }
        }
    }
}

#[tokio::test]
async fn a_finished_client_that_follows_redirects_does_not_have_a_post_carried_out_twice() {
    let gate = MockAuth::new();
    gate.set_rejection_shape(RejectionShape::Http401);
    let (named, other) = (Site::start(None).await, Site::start(Some(gate)).await);
    let tokens = counting();
    let auth = AuthMiddleware::builder(tokens.clone()).origin(&named.url).origin(&other.url);
    let (_, auth) = auth.build(reqwest::Client::builder()).unwrap();
    let client = ClientBuilder::new(reqwest::Client::new()).with(auth).build();
    for method in [Method::POST, Method::PUT, Method::GET] {
        for status in [302, 303, 307] {
            let url = format!("{}/{status}/{}/a", named.url, other.url);
            let response = client.request(method.clone(), url).body("a").send().await.unwrap();
            assert_eq!((response.status().as_u16(), named.served().len()), (401, 1));
        }
    }
    assert_eq!(tokens.get().await.unwrap().expose(), "1");
}

#[tokio::test]
async fn nor_if_the_401_is_from_another_path_of_the_same_server() {
    let gate = MockAuth::new();
    gate.set_rejection_shape(RejectionShape::Http401);
    gate.set_cut_streams(false);
    let site = Site::start(Some(gate.clone())).await;
    let tokens = tonic_reauth::TokenManager::builder(gate.source()).build();
    let auth = AuthMiddleware::builder(tokens).origin(&site.url);
    let (_, auth) = auth.build(reqwest::Client::builder()).unwrap();
    let client = ClientBuilder::new(reqwest::Client::new()).with(auth).build();
    let post =
        async |path| client.post(format!("{}{path}", site.url)).send().await.unwrap().status();
    assert_eq!(post("/a").await, 200);
    assert_eq!(post("/303/revoked").await, 401);
    assert_eq!(site.served(), ["POST /a with a token", "POST /303 with a token"]);

    // A fragment is never sent, so it makes no other address.
    assert_eq!(post("/a").await, 200);
    gate.revoke_tokens();
    assert_eq!(post("/a?b#c").await, 200);
}

#[tokio::test]
async fn a_redirect_that_a_finished_client_has_stopped_at_is_not_followed_with_the_first_request() {
    let (named, other) = (Site::start(None).await, Site::start(None).await);
    let (_, middleware) = auth(&[&named.url]).build(reqwest::Client::builder()).unwrap();
    let once = reqwest::redirect::Policy::custom(|attempt| match attempt.previous().len() {
        1 => attempt.follow(),
        _ => attempt.stop(),
    });
    let client = reqwest::Client::builder().redirect(once).build().unwrap();
    let client = ClientBuilder::new(client).with(middleware).build();
    let post = client.post(format!("{}/303/307/{}/a", named.url, other.url)).body("a");
    assert_eq!((post.send().await.unwrap().status().as_u16(), other.served().len()), (307, 0));
}

#[tokio::test]
async fn the_redirects_that_the_client_follows_count_toward_the_limit() {
    let (a, x) = (site().await, site().await);
    for (limit, is_within) in [(2, false), (3, true)] {
        let client = client_from(auth(&[&a]).max_redirects(limit), with_defaults());
        assert_eq!(client.get(format!("{a}/?{x}/?{a}/?{x}")).send().await.is_ok(), is_within);
    }
}
