//! The wrapped service, as a call that has had to wait uses it.

use std::error::Error;
use std::future::poll_fn;
use std::iter::successors;

use bytes::Bytes;
use h2::Reason;
use http::{Request, Response};
use tonic::Status;
use tonic::body::Body;
use tower::Service;

use super::deadline::Deadline;
use crate::rt::{BoxFuture, Mutex};
use crate::token::BoxError;

/// A name for the bounds on a wrapped service. It cannot be named outside the crate.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a service that `AuthLayer` can wrap",
    note = "it must be a `tonic::transport::Channel`, or another `Clone + Send` service of `http::Request<tonic::body::Body>`"
)]
#[allow(unreachable_pub)]
pub trait Transport:
    Service<Request<Body>, Response = Response<Self::Body>, Error: Into<BoxError>, Future: Send>
    + Clone
    + Send
    + 'static
{
    type Body: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static;
}

impl<S, B> Transport for S
where
    S: Service<Request<Body>, Response = Response<B>, Error: Into<BoxError>, Future: Send>,
    S: Clone + Send + 'static,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Body = B;
}

/// What one attempt brought.
pub(super) type Received = Result<Response<Body>, Status>;

/// A spare of the wrapped service, with its type erased. Retries clone it, so that a call that needs
/// none clones no service.
pub(super) struct Sender(Box<SendFn>);

type SendFn = dyn Fn(Request<Body>, Deadline) -> BoxFuture<'static, Received> + Send + Sync;

impl Sender {
    pub(super) fn new<S: Transport>(service: S) -> Self {
        let spare = Mutex::new(service);
        Self(Box::new(move |mut request, deadline| {
            let mut service = spare.lock().clone();
            Box::pin(async move {
                let ready = poll_fn(|cx| service.poll_ready(cx).map_err(into_status));
                deadline.limit("the channel", ready).await??;
                deadline.write(request.headers_mut());
                receive(service.call(request).await)
            })
        }))
    }

    /// Waits until the service is ready, and sends `request` with the time that is left then.
    pub(super) fn send(
        &self,
        request: Request<Body>,
        deadline: Deadline,
    ) -> BoxFuture<'static, Received> {
        (self.0)(request, deadline)
    }
}

#[inline]
pub(super) fn receive<B, E>(result: Result<Response<B>, E>) -> Received
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    E: Into<BoxError>,
{
    // For a `Channel`, whose body has this type already, that costs nothing.
    result.map(|response| response.map(Body::new)).map_err(into_status)
}

pub(super) fn into_status(error: impl Into<BoxError>) -> Status {
    Status::from_error(error.into())
}

/// How an attempt failed before the server could see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unsent {
    /// The connection was closing, or the server refused the stream.
    Refused,
    /// The server closed the connection with an error, which this very request may have caused.
    Blamed,
    NoConnection,
}

impl Unsent {
    /// `None` if the server may have acted on the attempt.
    pub(super) fn find(failure: &Status) -> Option<Self> {
        causes(failure).find_map(Self::shown_by)
    }

    /// What one of a failure's causes says.
    pub(crate) fn shown_by(error: &(dyn Error + 'static)) -> Option<Self> {
        if let Some(error) = error.downcast_ref::<h2::Error>().filter(|own| own.is_remote()) {
            // h2 gives a GOAWAY only to the streams beyond its last one, which HTTP/2 says were not
            // processed.
            return match (error.is_go_away(), error.reason()?) {
                (true, Reason::NO_ERROR) | (false, Reason::REFUSED_STREAM) => Some(Self::Refused),
                (is_go_away, _) => is_go_away.then_some(Self::Blamed),
            };
        }
        // hyper cancels only what it has not sent.
        let cancelled = error.downcast_ref().is_some_and(hyper::Error::is_canceled);
        let no_connection = error.is::<tonic::ConnectError>().then_some(Self::NoConnection);
        no_connection.or(cancelled.then_some(Self::Refused))
    }
}

pub(super) fn causes(failure: &Status) -> impl Iterator<Item = &(dyn Error + 'static)> {
    successors(failure.source(), |&error| error.source())
}

/// No server is known to allow less metadata.
pub(super) const ALWAYS_FITS: usize = 4096;

/// What the caller gets for a `failure` that was [blamed](Unsent::Blamed) on its call, and if that was the
/// second time, how many bytes of `metadata` the call has. It has no source, so no outer layer sends it again.
pub(super) fn blamed(failure: &Status, metadata: Option<usize>) -> Status {
    let reason = causes(failure).find_map(|error| error.downcast_ref::<h2::Error>()?.reason());
    let closed = format!(
        "the server closed the connection with the HTTP/2 error {:?} and did not process the call",
        reason.unwrap_or(Reason::INTERNAL_ERROR)
    );
    match metadata {
        Some(bytes) if bytes > ALWAYS_FITS => Status::resource_exhausted(format!(
            "{closed}, twice; its metadata of {bytes} bytes is probably too large"
        )),
        _ => Status::unavailable(closed),
    }
}
