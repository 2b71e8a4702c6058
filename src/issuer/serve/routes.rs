use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::request::Parts;
use serde_json::{Value, json};

use super::{Failure, fields};
use crate::issuer::jwt::bearer;
use crate::issuer::{Credentials, IssuedTokens, Issuer, IssuerError, RevocationReason};

/// Where [`Issuer::router_at`] puts its routes. Start from the default and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RoutePaths {
    /// `/auth/login`
    pub login: String,
    /// `/auth/refresh-token`
    pub refresh: String,
    /// `/auth/exchange`
    pub exchange: String,
    /// `/auth/logout`
    pub logout: String,
    /// `/.well-known/jwks.json`
    pub jwks: String,
}

impl Default for RoutePaths {
    fn default() -> Self {
        Self {
            login: "/auth/login".to_owned(),
            refresh: "/auth/refresh-token".to_owned(),
            exchange: "/auth/exchange".to_owned(),
            logout: "/auth/logout".to_owned(),
            jwks: "/.well-known/jwks.json".to_owned(),
        }
    }
}

impl Issuer {
    /// The HTTP routes at their [default paths](RoutePaths), to merge into an axum 0.8 router.
    ///
    /// Replies with tokens have `Cache-Control: no-store`, and the JWKS may be cached for 5 minutes. A
    /// logout takes `refreshToken` in place of a Bearer token that has expired. An error is `{"error":
    /// "…"}`, with one of these statuses:
    ///
    /// | case | HTTP | in [`grpc_service`](Self::grpc_service) |
    /// |---|---|---|
    /// | bad credentials, or a bad token or code | 401 | `UNAUTHENTICATED` |
    /// | a malformed body | 400 | tonic's own |
    /// | a body over 64 KiB | 413 | `OUT_OF_RANGE` |
    /// | the database or `Users` failed | 503 | `UNAVAILABLE` |
    /// | the application's claims cannot be signed | 500 | `INTERNAL` |
    ///
    /// A 401 does not say why the request was refused. The issuer logs that at debug level.
    pub fn router<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        self.routes(&RoutePaths::default())
    }

    /// The HTTP routes at `paths`.
    ///
    /// # Errors
    ///
    /// If a path does not start with `/`, holds a pattern, or is given twice.
    pub fn router_at<S: Clone + Send + Sync + 'static>(
        &self,
        paths: &RoutePaths,
    ) -> Result<Router<S>, IssuerError> {
        let all = [&paths.login, &paths.refresh, &paths.exchange, &paths.logout, &paths.jwks];
        for (index, path) in all.iter().enumerate() {
            let plain =
                path.starts_with('/') && !path.contains(['{', '}', ':', '*', '?', '#', ' ']);
            if !plain || all[..index].contains(path) {
                let why =
                    format!("{path:?} is not a plain path that starts with `/`, or is given twice");
                return Err(IssuerError::misconfigured(why));
            }
        }
        Ok(self.routes(paths))
    }

    fn routes<S: Clone + Send + Sync + 'static>(&self, paths: &RoutePaths) -> Router<S> {
        Router::new()
            .route(&paths.login, post(login))
            .route(&paths.refresh, post(refresh))
            .route(&paths.exchange, post(exchange))
            .route(&paths.logout, post(logout))
            .route(&paths.jwks, get(jwks))
            .with_state(self.clone())
    }
}

async fn login(State(issuer): State<Issuer>, head: Parts, body: Body) -> Result<Reply, Reply> {
    let [username, password] = fields::read(body, ["username", "password"]).await?;
    let credentials = Credentials::new(username, password).sent_with(head.headers, head.extensions);
    Ok(issuer.login(&credentials).await?.into())
}

async fn refresh(State(issuer): State<Issuer>, body: Body) -> Result<Reply, Reply> {
    let [token] = fields::read(body, ["refreshToken"]).await?;
    Ok(issuer.refresh(&token).await?.into())
}

async fn exchange(State(issuer): State<Issuer>, body: Body) -> Result<Reply, Reply> {
    let [code] = fields::read(body, ["code"]).await?;
    Ok(issuer.exchange(&code).await?.into())
}

/// A client whose access token has expired can send its refresh token.
async fn logout(
    State(issuer): State<Issuer>,
    head: Parts,
    body: Body,
) -> Result<StatusCode, Reply> {
    let (access_token, reason) =
        (bearer(&head.headers).unwrap_or_default(), RevocationReason::Logout);
    match fields::read(body, ["refreshToken"]).await {
        Ok([token]) if !token.is_empty() => issuer.revoke_refresh_token(&token, reason).await?,
        Err(malformed @ (StatusCode::PAYLOAD_TOO_LARGE, _)) => return Err(malformed.into()),
        _ => issuer.revoke_access_token(access_token, reason).await?,
    }
    Ok(StatusCode::NO_CONTENT)
}

async fn jwks(State(issuer): State<Issuer>) -> impl IntoResponse {
    let headers = [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "max-age=300")];
    (headers, issuer.verifier().jwks())
}

struct Reply(StatusCode, Value);

impl From<IssuedTokens> for Reply {
    fn from(issued: IssuedTokens) -> Self {
        let body = json!({
            "accessToken": issued.access_token(),
            "refreshToken": issued.refresh_token(),
            "tokenType": "Bearer",
            "expiresIn": issued.expires_in().as_secs(),
            "user": issued.user().to_json(),
        });
        Self(StatusCode::OK, body)
    }
}

impl From<fields::Malformed> for Reply {
    fn from((status, message): fields::Malformed) -> Self {
        Self(status, json!({ "error": message }))
    }
}

impl From<IssuerError> for Reply {
    fn from(error: IssuerError) -> Self {
        let failure = Failure::from(error);
        let status = match failure {
            Failure::Refused => StatusCode::UNAUTHORIZED,
            Failure::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Failure::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, failure.message().to_owned()).into()
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let headers = [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")];
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (self.0, headers, challenge, self.1.to_string()).into_response()
    }
}
