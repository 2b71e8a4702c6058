use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::SystemTime;

use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use pin_project::pin_project;
use tokio::time::Sleep;

use super::denial::Denial;
use crate::rt::wall_clock;
use crate::token::BoxError;

/// A request or response body behind a [`VerifyLayer`](super::VerifyLayer). It can end when its
/// token does.
#[pin_project]
pub struct ExpiringBody<B> {
    /// `None` once it has been cut, and for a denial.
    #[pin]
    inner: Option<B>,
    end: Option<SystemTime>,
    timer: Option<Pin<Box<Sleep>>>,
    had_data: bool,
    /// A gRPC response is cut by its trailers, and any other body by an error.
    by_trailers: bool,
}

impl<B> ExpiringBody<B> {
    pub(super) fn new(inner: B, end: Option<SystemTime>, by_trailers: bool) -> Self {
        Self { inner: Some(inner), end, by_trailers, ..Self::default() }
    }
}

impl<B> Default for ExpiringBody<B> {
    fn default() -> Self {
        Self { inner: None, end: None, timer: None, had_data: false, by_trailers: false }
    }
}

impl<B: Body<Error: Into<BoxError>>> Body for ExpiringBody<B> {
    type Data = B::Data;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<B::Data>, BoxError>>> {
        let mut this = self.project();
        let Some(inner) = this.inner.as_mut().as_pin_mut() else { return Poll::Ready(None) };
        let polled = inner.poll_frame(cx).map_err(Into::into);
        let Some(end) = *this.end else { return polled };
        // A unary reply is one frame that is ready at once, and then its trailers. Cutting that would
        // make the client repeat a call that has taken effect.
        let expired = match &polled {
            Poll::Ready(Some(Ok(frame))) if frame.is_data() => {
                std::mem::replace(this.had_data, true) && end <= wall_clock()
            }
            Poll::Ready(_) => false,
            Poll::Pending => {
                let left = || end.duration_since(wall_clock()).unwrap_or_default();
                let timer = this.timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(left())));
                timer.as_mut().poll(cx).is_ready()
            }
        };
        if !expired {
            return polled;
        }
        this.inner.set(None);
        let (status, mut trailers) = (Denial::Expired.status(), HeaderMap::new());
        if *this.by_trailers && status.add_header(&mut trailers).is_ok() {
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        Poll::Ready(Some(Err(status.into())))
    }

    fn is_end_stream(&self) -> bool {
        self.inner.as_ref().is_none_or(B::is_end_stream)
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.as_ref().map_or_else(|| SizeHint::with_exact(0), B::size_hint)
    }
}

impl<B> fmt::Debug for ExpiringBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ExpiringBody").field("end", &self.end).finish_non_exhaustive()
    }
}
