use std::task::{Context, Poll};

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Request, Response, StatusCode};
use tonic::Status;
use tonic::body::Body;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tower::{Layer, Service};

use super::cut::{Counted, Watched};
use super::{MockAuth, RejectionShape, SeenCall};
use crate::rt::{self, BoxFuture};
use crate::token::BoxError;

/// Puts a [`Gate`] before a server's services. [`MockAuth::gate`] makes it.
#[derive(Clone, Debug)]
pub struct GateLayer(MockAuth);

impl MockAuth {
    /// A layer for a tonic server that lets only this provider's live tokens through.
    pub fn gate(&self) -> GateLayer {
        GateLayer(self.clone())
    }
}

impl<S> Layer<S> for GateLayer {
    type Service = Gate<S>;

    fn layer(&self, inner: S) -> Gate<S> {
        Gate { inner, auth: self.0.clone() }
    }
}

/// Lets calls through whose `authorization` header, bare or `Bearer`, is a live token of a
/// [`MockAuth`].
#[derive(Clone, Debug)]
pub struct Gate<S> {
    inner: S,
    auth: MockAuth,
}

impl<S, B, R> Service<Request<B>> for Gate<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Send + 'static, Future: Send + 'static>,
    R: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
        let token = header.map(|text| text.strip_prefix("Bearer ").unwrap_or(text).to_owned());
        let mut state = self.auth.state.lock();
        let verdict = state.check(token.as_deref());
        let path = request.uri().path().to_owned();
        let forbidden = state.forbidden.contains(&path);
        state.calls.push(SeenCall { path, token: token.clone(), accepted: verdict.is_ok() });
        let (shape, cut_streams) = (state.shape, state.cut_streams);
        drop(state);

        let rejection = match (verdict, shape) {
            (Ok(_), _) if forbidden => Status::permission_denied("method forbidden").into_http(),
            (Ok(_), _) => {
                let mut ended = match cut_streams {
                    true => Box::pin(token_ended(self.auth.clone(), token)) as BoxFuture<'_, _>,
                    false => Box::pin(std::future::pending()),
                };
                let response = self.inner.call(request);
                return Box::pin(async move {
                    let response = match rt::unless(&mut ended, response).await {
                        Some(response) => response?,
                        None => return Ok(Status::unauthenticated("token ended").into_http()),
                    };
                    Ok(response.map(|body| Body::new(Watched::new(Body::new(body), ended))))
                });
            }
            (Err(why), RejectionShape::AfterMessages(count @ 1..)) => {
                let response = self.inner.call(request);
                return Box::pin(async move {
                    Ok(response
                        .await?
                        .map(|body| Body::new(Counted::new(Body::new(body), count, why))))
                });
            }
            (Err(why), RejectionShape::TrailersOnly) => Status::unauthenticated(why).into_http(),
            (Err(why), RejectionShape::AfterHeaders | RejectionShape::AfterMessages(_)) => respond(
                StatusCode::OK,
                GRPC_CONTENT_TYPE,
                Body::new(Counted::new(Body::empty(), 0, why)),
            ),
            (Err(why), RejectionShape::Http401) => page(StatusCode::UNAUTHORIZED, why),
            (Err(why), RejectionShape::LoginPage) => page(StatusCode::OK, why),
        };
        Box::pin(async { Ok(rejection) })
    }
}

fn page(status: StatusCode, text: &str) -> Response<Body> {
    let html = Body::new(format!("<html><body>{text}</body></html>"));
    respond(status, HeaderValue::from_static("text/html"), html)
}

fn respond(status: StatusCode, content_type: HeaderValue, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}

/// Waits until `token` is no longer valid, and says why.
async fn token_ended(auth: MockAuth, token: Option<String>) -> &'static str {
    let mut ended = auth.ended.subscribe();
    loop {
        let verdict = auth.state.lock().check(token.as_deref());
        match verdict {
            Err(why) => return why,
            Ok(Some(expiry)) => drop(tokio::time::timeout_at(expiry, ended.changed()).await),
            Ok(None) => drop(ended.changed().await),
        }
    }
}
