use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::SystemTime;

use http::{Request, Response};
use pin_project::pin_project;
use tower::Service;

use super::ExpiringBody;
use super::denial::{Denial, Protocol};
use super::rules::Check;

/// The response of a [`VerifyService`](super::VerifyService).
#[pin_project]
pub struct VerifyFuture<S: Service<Request<ExpiringBody<B>>>, B> {
    #[pin]
    state: State<S::Future, (S, Request<ExpiringBody<B>>)>,
    end: Option<SystemTime>,
    protocol: Protocol,
}

#[pin_project(project = Projection)]
enum State<F, Call> {
    /// Asking the database whether the token is revoked.
    Checking(Check, Option<Box<Call>>),
    /// The inner service has the request.
    Called(#[pin] F),
    /// It never will.
    Denied(Denial),
}

impl<S: Service<Request<ExpiringBody<B>>>, B> VerifyFuture<S, B> {
    pub(super) fn checking(
        check: Check,
        ready: S,
        request: Request<ExpiringBody<B>>,
        end: Option<SystemTime>,
        protocol: Protocol,
    ) -> Self {
        Self { state: State::Checking(check, Some(Box::new((ready, request)))), end, protocol }
    }

    pub(super) fn called(future: S::Future, end: Option<SystemTime>, protocol: Protocol) -> Self {
        Self { state: State::Called(future), end, protocol }
    }

    pub(super) fn denied(denial: Denial, protocol: Protocol) -> Self {
        Self { state: State::Denied(denial), end: None, protocol }
    }
}

impl<S, B, R> Future for VerifyFuture<S, B>
where
    S: Service<Request<ExpiringBody<B>>, Response = Response<R>>,
{
    type Output = Result<Response<ExpiringBody<R>>, S::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        loop {
            let next = match this.state.as_mut().project() {
                Projection::Checking(check, call) => match ready!(check.as_mut().poll(cx)) {
                    Ok(()) => {
                        let (mut service, request) = *call.take().expect("a check ends once");
                        State::Called(service.call(request))
                    }
                    Err(error) => State::Denied(error.into()),
                },
                Projection::Called(future) => {
                    let by_trailers = *this.protocol == Protocol::Grpc;
                    let wrap = |body| ExpiringBody::new(body, *this.end, by_trailers);
                    return future.poll(cx).map_ok(|response| response.map(wrap));
                }
                Projection::Denied(denial) => {
                    let response = denial.response(*this.protocol);
                    return Poll::Ready(Ok(response.map(|()| ExpiringBody::default())));
                }
            };
            this.state.set(next);
        }
    }
}

impl<S: Service<Request<ExpiringBody<B>>>, B> fmt::Debug for VerifyFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifyFuture").finish_non_exhaustive()
    }
}
