//! The layer for a client whose body, error and status are not those of our tonic.

use std::error::Error;
use std::iter::successors;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use bytes::Bytes;
use futures_util::TryFutureExt as _;
use futures_util::future::MapErr;
use h2::Reason;
use http::header::CONTENT_TYPE;
use http::{Request, Response};
use http_body::{Body as HttpBody, Frame};
use pin_project::pin_project;
use tonic::body::Body;
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Code, Status};
use tower::{Layer as _, Service};

use super::body::ResponseBody;
use super::builder::AuthLayer;
use super::future::ResponseFuture;
use super::service::AuthService;
use super::trailers;
use super::transport::causes;
use crate::manager::TokenManager;
use crate::provider::CurrentTokenProvider;
use crate::rt::Mutex;
use crate::token::BoxError;

impl<P: CurrentTokenProvider> AuthLayer<P> {
    /// Wraps a channel of another version of tonic, or any other Tower service of gRPC requests.
    /// `body` makes that service's request body from ours. The result goes into a generated client.
    ///
    /// ```
    /// # use tonic::transport::Channel;
    /// # use tonic_reauth::{AdaptedService, AuthLayer, TokenManager};
    /// fn authenticated(
    ///     channel: Channel,
    ///     tokens: TokenManager,
    /// ) -> AdaptedService<Channel, tonic::body::Body> {
    ///     AuthLayer::new(tokens).adapt(channel, tonic::body::Body::new) // for 0.12: `tonic::body::boxed`
    /// }
    /// ```
    ///
    /// The layer's own errors reach the client as gRPC trailers, so a status has no `source()`. As
    /// with [`Layer::layer`](tower::Layer::layer), it is for you to see that the channel has TLS.
    ///
    /// A server that is down gives `UNAVAILABLE`. So does a connection that breaks during the call,
    /// when the server may have acted on it. With a client that is not tonic's, such as `connectrpc`, a
    /// call waits for a server that refuses the connection, but may not if connecting fails in another
    /// way. The layer reads only gRPC's statuses, so it cannot serve the Connect protocol.
    pub fn adapt<S, B, R>(&self, service: S, body: fn(AdaptedBody) -> B) -> AdaptedService<S, B, P>
    where
        S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>, Future: Send>,
        S: Clone + Send + 'static,
        B: 'static,
        R: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        AdaptedService(self.layer(Foreign { service, body }))
    }
}

/// A service `S` with the request body `B`, whose calls are authenticated. [`AuthLayer::adapt`]
/// makes it.
pub struct AdaptedService<S, B, P = TokenManager>(AuthService<Foreign<S, B>, P>);

impl<S, B, R, P, C> Service<Request<C>> for AdaptedService<S, B, P>
where
    S: Service<Request<B>, Response = Response<R>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + 'static,
    B: 'static,
    R: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    P: CurrentTokenProvider,
    C: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<AdaptedBody>;
    type Error = Status;
    type Future = AdaptedFuture<S::Future, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Status>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: Request<C>) -> Self::Future {
        AdaptedFuture(self.0.call(request.map(Body::new)))
    }
}

/// The response to a call through an [`AdaptedService`].
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct AdaptedFuture<F, E>(#[pin] ResponseFuture<Recognised<F, E>>);

type Recognised<F, E> = MapErr<F, fn(E) -> BoxError>;

impl<F, R, E> Future for AdaptedFuture<F, E>
where
    F: Future<Output = Result<Response<R>, E>>,
    R: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Output = Result<Response<AdaptedBody>, Status>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let response = ready!(self.project().0.poll(cx)).or_else(|status| {
            let mut response = Response::new(ResponseBody::default());
            *response.headers_mut() = for_client(status)?;
            response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
            Ok(response)
        });
        let adapt = |body| AdaptedBody(Mutex::new(Frames::Response(body)));
        Poll::Ready(response.map(|response| response.map(adapt)))
    }
}

/// The body of a request or a response through an [`AdaptedService`].
// The lock is never contended. Some clients want a body that is `Sync`.
pub struct AdaptedBody(Mutex<Frames>);

enum Frames {
    Request(Body),
    Response(ResponseBody),
}

impl HttpBody for AdaptedBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        match self.0.get_mut() {
            Frames::Request(body) => Pin::new(body).poll_frame(cx),
            Frames::Response(body) => match ready!(Pin::new(&mut *body).poll_frame(cx)) {
                Some(Err(status)) => {
                    *body = ResponseBody::default();
                    Poll::Ready(Some(for_client(status).map(Frame::trailers)))
                }
                frame => Poll::Ready(frame),
            },
        }
    }

    fn is_end_stream(&self) -> bool {
        match &*self.0.lock() {
            Frames::Request(body) => body.is_end_stream(),
            Frames::Response(body) => body.is_end_stream(),
        }
    }
}

/// The trailers that say `status`. If our tonic does not know its cause, such as the other one's status or
/// timeout, it stays an error, among whose sources the client finds that cause.
fn for_client(status: Status) -> Result<http::HeaderMap, Status> {
    let is_foreign = status.code() == Code::Unknown && status.source().is_some();
    // Without its feature `server`, our tonic does not know that these resets have codes of their own.
    let has_code = causes(&status)
        .filter_map(|cause| cause.downcast_ref::<h2::Error>()?.reason())
        .any(|own| {
            [Reason::CANCEL, Reason::ENHANCE_YOUR_CALM, Reason::INADEQUATE_SECURITY].contains(&own)
        });
    if is_foreign && (has_code || !trailers::is_transport_failure(&status)) {
        return Err(status);
    }
    Ok(trailers::of(&status))
}

/// The wrapped service, in the types of our tonic.
struct Foreign<S, B> {
    service: S,
    body: fn(AdaptedBody) -> B,
}

impl<S: Service<Request<B>, Error: Into<BoxError>>, B> Service<Request<Body>> for Foreign<S, B> {
    type Response = S::Response;
    type Error = BoxError;
    type Future = Recognised<S::Future, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.service.poll_ready(cx).map_err(recognise)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let adapt = |body| (self.body)(AdaptedBody(Mutex::new(Frames::Request(body))));
        self.service.call(request.map(adapt)).map_err(recognise)
    }
}

/// Gives a failure to connect the type that our tonic has for it. Every tonic has a `ConnectError` of its own,
/// and so has hyper-util. We can name none of those types, but their `Debug` does.
fn recognise(error: impl Into<BoxError>) -> BoxError {
    let error = error.into();
    let is_unconnected = |cause: &(dyn Error + 'static)| {
        let is_refused = |own: &io::Error| own.kind() == io::ErrorKind::ConnectionRefused;
        cause.downcast_ref().is_some_and(is_refused)
            || format!("{cause:?}").starts_with("ConnectError(")
    };
    // An error of hyper's or h2's comes from a connection, on which the server may have acted.
    let mut causes = successors(Some(&*error as &dyn Error), |&cause| cause.source())
        .take_while(|cause| !cause.is::<hyper::Error>() && !cause.is::<h2::Error>());
    if causes.any(is_unconnected) { Box::new(tonic::ConnectError(error)) } else { error }
}

impl<S: Clone, B> Clone for Foreign<S, B> {
    fn clone(&self) -> Self {
        Self { service: self.service.clone(), body: self.body }
    }
}

impl<S: Clone, B, P> Clone for AdaptedService<S, B, P> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S: fmt::Debug, B, P> fmt::Debug for AdaptedService<S, B, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AdaptedService").field(&self.0.get_ref().service).finish()
    }
}

impl<F, E> fmt::Debug for AdaptedFuture<F, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AdaptedFuture").finish_non_exhaustive()
    }
}

impl fmt::Debug for AdaptedBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AdaptedBody").finish_non_exhaustive()
    }
}
