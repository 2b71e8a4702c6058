use std::fmt;
use std::future::Future;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Response;
use pin_project::pin_project;

use super::ResponseBody;
use super::call::{Call, Reply};
use super::service::receive;
use crate::rt::BoxFuture;
use crate::token::BoxError;

/// The response to a call through an [`AuthService`](crate::AuthService).
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub struct ResponseFuture<F> {
    #[pin]
    state: State<F>,
}

#[pin_project(project = StateProj)]
enum State<F> {
    /// The first attempt is out. There is no `call` if it does not carry our token.
    Sent {
        #[pin]
        response: F,
        call: Option<Box<Call>>,
    },
    /// Waiting for a token, or retrying.
    Slow(BoxFuture<'static, Reply>),
}

impl<F> ResponseFuture<F> {
    pub(super) fn sent(response: F, call: Option<Box<Call>>) -> Self {
        Self { state: State::Sent { response, call } }
    }

    pub(super) fn slow(reply: BoxFuture<'static, Reply>) -> Self {
        Self { state: State::Slow(reply) }
    }
}

impl<F, B, E> Future for ResponseFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    E: Into<BoxError>,
{
    type Output = Result<Response<ResponseBody>, tonic::Status>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.project().state;
        loop {
            let (result, call) = match state.as_mut().project() {
                StateProj::Slow(reply) => return reply.as_mut().poll(cx),
                StateProj::Sent { response, call } => (ready!(response.poll(cx)), call.take()),
            };
            let (response, call) = match (result, call) {
                (Ok(response), Some(call)) if Call::is_open(&response) => {
                    return Poll::Ready(Ok(call.watch(response)));
                }
                (result, call) => (receive(result)?, call),
            };
            let Some(call) = call else {
                return Poll::Ready(Ok(response.map(ResponseBody::plain)));
            };
            match call.on_response(response) {
                Ok(response) => return Poll::Ready(Ok(response)),
                // This drops the old future, and with it any permit that it holds.
                Err((call, rejection)) => state.set(State::Slow(Box::pin(call.settle(rejection)))),
            }
        }
    }
}

impl<F> fmt::Debug for ResponseFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
