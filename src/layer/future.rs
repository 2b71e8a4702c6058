use std::fmt;
use std::future::Future;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Response;
use http::header::WWW_AUTHENTICATE;
use pin_project::pin_project;
use tonic::Status;
use tonic::body::Body;

use super::body::ResponseBody;
use super::call::{Call, Reply};
use super::rejection::{Opening, opening};
use super::transport::receive;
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
    Slow(BoxFuture<'static, Result<Reply, Status>>),
}

impl<F> ResponseFuture<F> {
    pub(super) fn sent(response: F, call: Option<Box<Call>>) -> Self {
        Self { state: State::Sent { response, call } }
    }

    pub(super) fn slow(reply: BoxFuture<'static, Result<Reply, Status>>) -> Self {
        Self { state: State::Slow(reply) }
    }
}

impl<F, B, E> Future for ResponseFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    E: Into<BoxError>,
{
    type Output = Result<Response<ResponseBody>, Status>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut state = self.project().state;
        let (response, call) = match state.as_mut().project() {
            StateProj::Slow(reply) => return reply.as_mut().poll(cx).map_ok(deliver),
            StateProj::Sent { response, call } => match response.poll(cx) {
                Poll::Pending => return Poll::Pending,
                Poll::Ready(Ok(response)) => match call.take() {
                    Some(mut call) if opening(&response) == Opening::Plain => {
                        call.on_headers();
                        let watched = |body| ResponseBody::new(Body::new(body), Some(call));
                        return Poll::Ready(Ok(response.map(watched)));
                    }
                    call => (Ok(response), call),
                },
                Poll::Ready(failed) => (failed, call.take()),
            },
        };
        state.poll_unusual(receive(response), call, cx).map_ok(deliver)
    }
}

fn deliver((response, call): Reply) -> Response<ResponseBody> {
    let challenge = response.headers().get_all(WWW_AUTHENTICATE).iter();
    let challenge = challenge.map(|line| (WWW_AUTHENTICATE, line.clone())).collect();
    response.map(|body| ResponseBody::new(body, call).with_late_headers(challenge))
}

impl<F> State<F> {
    /// For an error, a status, challenge or compression in the headers, or a call without our token.
    #[inline(never)]
    fn poll_unusual(
        mut self: Pin<&mut Self>,
        response: Result<Response<Body>, Status>,
        call: Option<Box<Call>>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Reply, Status>> {
        let Some(call) = call else { return Poll::Ready(Ok((response?, None))) };
        // This drops the old future, and with it any permit that it holds.
        self.set(Self::Slow(Box::pin(call.settle(response))));
        let StateProj::Slow(reply) = self.project() else { unreachable!("it was just set") };
        reply.as_mut().poll(cx)
    }
}

impl<F> fmt::Debug for ResponseFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseFuture").finish_non_exhaustive()
    }
}
