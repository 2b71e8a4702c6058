use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::{Request, Response};
use pin_project::pin_project;
use tower::Service;

use super::denial::{Denial, Protocol};
use super::rules::Check;

/// The response of a [`VerifyService`](super::VerifyService).
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct VerifyFuture<S: Service<Request<B>>, B>(#[pin] pub(super) State<S, B, S::Future>);

#[pin_project(project = Projection)]
pub(super) enum State<S, B, F> {
    /// Waiting for the token's key, or asking the database whether the token is revoked.
    Checking(Check, Option<Box<(S, Request<B>)>>, Protocol),
    /// The check has passed. Waiting for the inner service to be ready.
    Admitted(Option<Box<(S, Request<B>)>>),
    /// The inner service has the request.
    Called(#[pin] F),
    /// It never will.
    Denied(Denial, Protocol),
}

impl<S, B, R> Future for VerifyFuture<S, B>
where
    S: Service<Request<B>, Response = Response<R>>,
    R: Default,
{
    type Output = Result<Response<R>, S::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.project().0;
        loop {
            let next = match state.as_mut().project() {
                Projection::Checking(check, call, protocol) => {
                    match ready!(check.as_mut().poll(cx)) {
                        Ok(caller) => {
                            let mut call = call.take().expect("a check ends once");
                            call.1.extensions_mut().extend(caller);
                            State::Admitted(Some(call))
                        }
                        Err(denial) => State::Denied(denial, *protocol),
                    }
                }
                Projection::Admitted(call) => {
                    let (service, _) = call.as_deref_mut().expect("a call is made once");
                    ready!(service.poll_ready(cx))?;
                    let (mut service, request) = *call.take().expect("a call is made once");
                    State::Called(service.call(request))
                }
                Projection::Called(future) => return future.poll(cx),
                Projection::Denied(denial, protocol) => {
                    return Poll::Ready(Ok(denial.response(*protocol).map(|()| R::default())));
                }
            };
            state.set(next);
        }
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for VerifyFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifyFuture").finish_non_exhaustive()
    }
}
