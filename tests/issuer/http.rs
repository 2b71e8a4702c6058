use axum::Router;
use axum::body::Body;
use http::{Request, Response, StatusCode};
use http_body_util::BodyExt as _;
use serde_json::{Value, json};
use tonic_reauth::issuer::RoutePaths;
use tower::ServiceExt as _;

use crate::site::*;

pub(crate) async fn send(router: &Router, request: Request<Body>) -> Response<String> {
    let (head, body) = router.clone().oneshot(request).await.unwrap().into_parts();
    let text = String::from_utf8(body.collect().await.unwrap().to_bytes().into()).unwrap();
    Response::from_parts(head, text)
}

async fn post(router: &Router, path: &str, body: impl ToString) -> (u16, Value) {
    let reply = send(router, Request::post(path).body(body.to_string().into()).unwrap()).await;
    assert_eq!(reply.headers()["cache-control"], "no-store");
    (reply.status().as_u16(), serde_json::from_str(reply.body()).unwrap())
}

async fn logout(router: &Router, header: &str) -> StatusCode {
    let request = Request::post("/auth/logout").header("authorization", header);
    send(router, request.body(Body::empty()).unwrap()).await.status()
}

#[tokio::test]
async fn a_session_runs_its_course_in_json_and_in_forms() {
    let site = Site::sqlite().await;
    let (issuer, router) = (site.issuer(), site.issuer().router());
    let code = issuer.create_code("alice").await.unwrap();
    for (path, body) in [
        ("/auth/login", json!({"username": "alice", "password": PASSWORD, "more": 1}).to_string()),
        ("/auth/login", "username=alice&password=pass+word%26%3D%C3%A9".to_owned()),
        ("/auth/exchange", format!("code={code}")),
    ] {
        let (status, first) = post(&router, path, body).await;
        let expected = json!({"accessToken": first["accessToken"], "refreshToken": first["refreshToken"],
            "tokenType": "Bearer", "expiresIn": 900, "user": {"id": "alice", "email": "a@example.com"}});
        assert_eq!((status, &first), (200, &expected));

        let spend = |tokens: &Value| json!({"refreshToken": tokens["refreshToken"]});
        let (_, second) = post(&router, "/auth/refresh-token", spend(&first)).await;
        let header = format!("bearer {}", second["accessToken"].as_str().unwrap());
        assert_eq!([logout(&router, &header).await, logout(&router, &header).await], [204; 2]);
        assert_eq!(post(&router, "/auth/refresh-token", spend(&second)).await.0, 401);
    }
}

#[tokio::test]
async fn every_refusal_looks_alike() {
    let site = Site::sqlite().await;
    let (issuer, router) = (site.issuer(), site.issuer().router());
    let used = login(&issuer, "alice").await.refresh_token().to_owned();
    issuer.refresh(&used).await.unwrap();
    let (id, secret) = used.split_once('.').unwrap();
    let alike = (401, json!({"error": "invalid credentials or token"}));
    for token in [format!("{id}.{}", "A".repeat(43)), format!("{}.{secret}", "0".repeat(32)), used]
    {
        assert_eq!(
            post(&router, "/auth/refresh-token", format!("refreshToken={token}")).await,
            alike
        );
    }
    assert_eq!(post(&router, "/auth/login", "username=alice&password=").await, alike);
    assert_eq!(post(&router, "/auth/exchange", "code=x").await, alike);
    assert_eq!([logout(&router, "Bearer x").await, logout(&router, "").await], [401; 2]);
}

#[tokio::test]
async fn a_bad_body_gets_400_or_413_and_is_not_quoted() {
    let site = Site::sqlite().await;
    let router = site.issuer().router();
    let padded = |size: usize| format!("{:x<size$}", "username=a&password=hunter2");
    for (body, status) in [
        (String::new(), 400),
        (r#"{"username": "a", "password": "hunter2""#.to_owned(), 400),
        (r#"{"username": 1, "password": "hunter2"}"#.to_owned(), 400),
        (r#"["a", "hunter2"]"#.to_owned(), 400),
        ("password=hunter2".to_owned(), 400),
        ("username=a&password=hunter2&password=b".to_owned(), 400),
        (padded(u16::MAX.into()) + "x", 401),
        (padded(u16::MAX.into()) + "xx", 413),
    ] {
        let reply = post(&router, "/auth/login", body).await;
        assert!(reply.0 == status && !reply.1.to_string().contains("hunter2"), "{reply:?}");
    }
}

#[tokio::test]
async fn a_database_outage_is_503_and_no_logout() {
    let site = Site::sqlite().await;
    let (tokens, router) = (login(&site.issuer(), "alice").await, site.issuer().router());
    let form = format!("refreshToken={}", tokens.refresh_token());
    // It fails in the middle of the rotation, after the old token has been marked.
    let fail = "BEFORE INSERT ON reauth_refresh_tokens BEGIN SELECT RAISE(ABORT, 'disk full'); END";
    site.execute(&format!("CREATE TRIGGER full {fail}")).await;
    assert_eq!(post(&router, "/auth/refresh-token", &form).await.0, 503);
    site.execute("DROP TRIGGER full").await;
    assert_eq!(post(&router, "/auth/refresh-token", &form).await.0, 200);
}

#[tokio::test]
async fn paths_can_be_set() {
    let site = Site::sqlite().await;
    let at = |login: &str| {
        let mut paths = RoutePaths::default();
        paths.login = login.to_owned();
        site.issuer().router_at::<()>(&paths)
    };
    let router = at("/sign-in").unwrap();
    assert_eq!(post(&router, "/sign-in", "").await.0, 400);
    let get = async |path| send(&router, Request::get(path).body(Body::empty()).unwrap()).await;
    assert_eq!(get("/auth/login").await.status(), 404);
    assert_eq!(get("/.well-known/jwks.json").await.body(), r#"{"keys":[]}"#);
    for path in ["", "sign-in", "/{user", "/:user", "/auth/logout"] {
        at(path).unwrap_err();
    }
}

#[tokio::test]
async fn the_application_sees_the_request_and_a_refresh_token_can_log_out() {
    let site = Site::sqlite().await;
    let router = site.issuer().router();
    let body = json!({"username": "alice", "password": PASSWORD}).to_string();
    let request = Request::post("/auth/login").header("x-device", "phone").body(body.into());
    let tokens: Value = serde_json::from_str(send(&router, request.unwrap()).await.body()).unwrap();
    assert_eq!(tokens["user"]["device"], "phone");

    let request = Request::post("/auth/logout").header("authorization", "Bearer expired");
    assert_eq!(send(&router, request.body(tokens.to_string().into()).unwrap()).await.status(), 204);
    assert_eq!(site.select("revoked_reason", "sessions").await, ["logout"]);
}
