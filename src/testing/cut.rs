//! Response bodies that end in a rejection. tonic puts only whole messages into a frame.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf as _, Bytes};
use http::HeaderMap;
use http_body::{Body as HttpBody, Frame};
use tonic::Status;
use tonic::body::Body;

use crate::rt::BoxFuture;

type Polled = Poll<Option<Result<Frame<Bytes>, Status>>>;

fn rejection(why: &str) -> Polled {
    let mut trailers = HeaderMap::new();
    let written = Status::unauthenticated(why).add_header(&mut trailers);
    Poll::Ready(Some(written.map(|()| Frame::trailers(trailers))))
}

/// Ends after a number of messages.
pub(super) struct Counted {
    inner: Body,
    left: usize,
    why: Option<&'static str>,
}

impl Counted {
    pub(super) fn new(inner: Body, messages: usize, why: &'static str) -> Self {
        Self { inner, left: messages, why: Some(why) }
    }
}

impl HttpBody for Counted {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if self.left > 0
            && let Some(frame) = ready!(Pin::new(&mut self.inner).poll_frame(cx))
            && let Ok(data) = frame?.into_data()
        {
            let mut end = 0;
            while self.left > 0
                && let Some(mut length) = data.get(end + 1..end + 5)
            {
                end += 5 + length.get_u32() as usize;
                self.left -= 1;
            }
            return Poll::Ready(Some(Ok(Frame::data(data.slice(..end.min(data.len()))))));
        }
        self.left = 0;
        self.why.take().map_or(Poll::Ready(None), rejection)
    }
}

/// Ends when its token does.
pub(super) struct Watched {
    inner: Body,
    ended: Option<BoxFuture<'static, &'static str>>,
    started: bool,
}

impl Watched {
    pub(super) fn new(inner: Body, ended: BoxFuture<'static, &'static str>) -> Self {
        Self { inner, ended: Some(ended), started: false }
    }
}

impl HttpBody for Watched {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = &mut *self;
        let Some(ended) = &mut this.ended else { return Poll::Ready(None) };
        let polled = Pin::new(&mut this.inner).poll_frame(cx);
        // A call that has been answered is not taken back: its first message and its end go out.
        let may_cut = match &polled {
            Poll::Ready(Some(Ok(frame))) => {
                frame.is_data() && std::mem::replace(&mut this.started, true)
            }
            other => other.is_pending(),
        };
        if may_cut && let Poll::Ready(why) = ended.as_mut().poll(cx) {
            this.ended = None;
            return rejection(why);
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.ended.is_none() || self.inner.is_end_stream()
    }
}
