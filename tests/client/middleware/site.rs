//! Servers and clients for the middleware's tests.

use std::sync::{Arc, Mutex};

use axum::extract::Request;
use axum::response::IntoResponse as _;
use http::StatusCode;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use tonic_reauth::testing::{MockAuth, RejectionShape};
use tonic_reauth::*;
use tower::{Layer as _, ServiceExt as _};

use crate::common::*;

pub(super) fn client(auth: AuthMiddlewareBuilder) -> ClientWithMiddleware {
    client_from(auth, reqwest::Client::builder())
}

pub(super) fn client_from(
    auth: AuthMiddlewareBuilder,
    client: reqwest::ClientBuilder,
) -> ClientWithMiddleware {
    let (client, auth) = auth.build(client).unwrap();
    ClientBuilder::new(client).with(auth).build()
}

/// A manager whose tokens are `1`, `2` and so on, with the claims after them if those were asked for.
pub(super) fn counting() -> TokenManager {
    let source = source_fn(async |request: TokenRequest| {
        let last = request.previous_token().and_then(|text| text.split(' ').next()?.parse().ok());
        let claims = request.claims_challenge().unwrap_or_default();
        Ok(CachedTokens::new(format!("{} {claims}", last.unwrap_or(0) + 1).trim()))
    });
    TokenManager::builder(source).build()
}

/// Echoes a request's body, or redirects it as `/<status>/<location>` says.
pub(super) struct Site {
    pub(super) url: String,
    /// The method, path and `authorization` of each request that it carried out.
    served: Arc<Mutex<Vec<String>>>,
}

impl Site {
    pub(super) async fn start(gate: Option<MockAuth>) -> Self {
        let served = Arc::<Mutex<Vec<String>>>::default();
        let (noted, auth) = (served.clone(), gate.clone());
        let site = tower::service_fn(move |request: Request| {
            let token =
                if request.headers().contains_key("authorization") { " with a token" } else { "" };
            let path = request.uri().path().to_owned();
            noted.lock().unwrap().push(format!(
                "{} {}{token}",
                request.method(),
                path.get(..4).unwrap_or(&path)
            ));
            if path.starts_with("/303/revoked") {
                auth.as_ref().unwrap().revoke_tokens();
            }
            async move {
                let body = axum::body::to_bytes(request.into_body(), usize::MAX).await.unwrap();
                Ok::<_, std::convert::Infallible>(match path[1..].split_once('/') {
                    Some((status, to)) => {
                        let to =
                            if to.starts_with("http") { to.to_owned() } else { format!("/{to}") };
                        (status.parse::<StatusCode>().unwrap(), [("location", to)]).into_response()
                    }
                    None => body.into_response(),
                })
            }
        });
        let router = match gate {
            Some(auth) => axum::Router::new().fallback_service(
                auth.gate()
                    .layer(site)
                    .map_response(|response| response.map(axum::body::Body::new)),
            ),
            None => axum::Router::new().fallback_service(site),
        };
        Self { url: serve(router).await, served }
    }

    pub(super) fn served(&self) -> Vec<String> {
        std::mem::take(&mut self.served.lock().unwrap())
    }
}

pub(super) struct Rest {
    pub(super) grpc: Fixture,
    pub(super) site: Site,
    pub(super) client: ClientWithMiddleware,
    /// The client's `Debug` leaves its middleware out.
    pub(super) middleware: AuthMiddleware,
}

impl Rest {
    pub(super) async fn with(
        configure: impl FnOnce(AuthMiddlewareBuilder) -> AuthMiddlewareBuilder,
    ) -> Self {
        let grpc = Fixture::new().await;
        grpc.auth.set_rejection_shape(RejectionShape::Http401);
        grpc.auth.set_cut_streams(false);
        let site = Site::start(Some(grpc.auth.clone())).await;
        let auth = configure(AuthMiddleware::builder(grpc.tokens.clone()).origin(&site.url));
        let (client, auth) = auth.build(reqwest::Client::builder()).unwrap();
        let client = ClientBuilder::new(client).with(auth.clone()).build();
        Self { grpc, site, client, middleware: auth }
    }

    pub(super) async fn new() -> Self {
        Self::with(|auth| auth).await
    }

    pub(super) fn post(&self, path: &str) -> reqwest_middleware::RequestBuilder {
        self.client.post(format!("{}{path}", self.site.url)).body("hello")
    }

    pub(super) async fn echo(&self, path: &str) -> String {
        self.post(path).send().await.unwrap().error_for_status().unwrap().text().await.unwrap()
    }
}
