use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Response};
use http_body::{Body as HttpBody, Frame};
use tonic::Status;
use tonic::body::Body;

use super::call::{Call, Reply};
use super::rejection::{GRPC_STATUS, Judgement};
use crate::rt::BoxFuture;

/// The body of a response through an [`AuthService`](crate::AuthService).
///
/// A server can reject the token in the trailers, after the caller has the headers. This body then
/// replays the call, and yields the new attempt's messages, so the caller does not see the
/// rejection.
///
/// The layer cannot hold the headers back, because opening a quiet stream would then hang. So the
/// caller keeps the first attempt's headers, which has two effects:
///
/// - The replay accepts only the compression that those headers named, because the caller has set up
///   its decoder for it.
/// - The replay's own headers arrive with the trailers. A unary caller sees them in the response's
///   metadata as usual, and a streaming caller finds them in `Streaming::trailers`.
#[derive(Default)]
pub struct ResponseBody {
    inner: Body,
    state: State,
    /// What joins the trailers: the headers of such a replay, and a challenge that came before its status.
    late_headers: Option<Box<HeaderMap>>,
}

#[derive(Default)]
enum State {
    /// Frames pass through unseen.
    #[default]
    Plain,
    /// The trailers may still bring a rejection.
    Watching(Box<Call>),
    /// They did. `inner` is empty until the retry answers.
    Retrying(BoxFuture<'static, Result<Reply, Status>>),
}

impl ResponseBody {
    #[inline]
    pub(super) fn new(inner: Body, call: Option<Box<Call>>) -> Self {
        Self { inner, state: call.map_or(State::Plain, State::Watching), late_headers: None }
    }

    pub(super) fn with_late_headers(self, headers: HeaderMap) -> Self {
        Self { late_headers: (!headers.is_empty()).then(|| Box::new(headers)), ..self }
    }

    #[cold]
    fn retry(&mut self, trailers: HeaderMap) {
        let State::Watching(call) = std::mem::take(&mut self.state) else { return };
        let mut rejection = Response::new(Body::empty());
        *rejection.headers_mut() = trailers;
        self.inner = Body::empty();
        self.state = State::Retrying(Box::pin(call.settle(Ok(rejection))));
    }

    /// Goes on with the retry's response. One that is only a status gives the trailers.
    #[cold]
    fn poll_retry(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if let State::Retrying(reply) = &mut self.state {
            let reply = ready!(reply.as_mut().poll(cx));
            self.state = State::Plain;
            let (response, call) = reply?;
            let (parts, body) = response.into_parts();
            if parts.headers.contains_key(&GRPC_STATUS) {
                return Poll::Ready(Some(Ok(Frame::trailers(parts.headers))));
            }
            *self = Self::new(body, call).with_late_headers(parts.headers);
        }
        Pin::new(self).poll_frame(cx)
    }

    #[cold]
    fn add_late_headers(late: &HeaderMap, trailers: &mut HeaderMap) {
        for name in late.keys() {
            if name != CONTENT_TYPE
                && !name.as_str().starts_with("grpc-")
                && !trailers.contains_key(name)
            {
                for value in late.get_all(name) {
                    trailers.append(name, value.clone());
                }
            }
        }
    }
}

impl HttpBody for ResponseBody {
    type Data = Bytes;
    type Error = Status;

    #[inline]
    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let this = &mut *self;
        if matches!(this.state, State::Retrying(_)) {
            return this.poll_retry(cx);
        }
        let mut polled = Pin::new(&mut this.inner).poll_frame(cx);
        if let (Poll::Ready(Some(Ok(frame))), State::Watching(call)) =
            (&mut polled, &mut this.state)
        {
            if frame.data_ref().is_some_and(|data| !data.is_empty()) {
                call.on_message();
            } else if let Some(trailers) = frame.trailers_mut() {
                if let Some(late) = &this.late_headers {
                    Self::add_late_headers(late, trailers);
                }
                if call.on_status(trailers) == Some(Judgement::Rejected) {
                    this.retry(std::mem::take(trailers));
                    return this.poll_retry(cx);
                }
                this.state = State::Plain;
            }
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        !matches!(self.state, State::Retrying(_)) && self.inner.is_end_stream()
    }
}

impl fmt::Debug for ResponseBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResponseBody").finish_non_exhaustive()
    }
}
