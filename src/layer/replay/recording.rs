//! Keeps a request's body so that it can be sent again.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http_body::{Body as _, Frame, SizeHint};
use tonic::Status;
use tonic::body::Body;

use super::framing::Framing;
use super::tape::{Polled, Tape};
use crate::recovery::Shape;

/// How many bytes of messages are kept.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Limit {
    Nothing,
    /// For a streaming request. One that is complete at once is in memory already, and is kept.
    Streaming(usize),
    Any(usize),
}

pub(crate) enum Recording {
    /// The whole request was there at once, as a unary call's is. Nothing is shared or locked.
    Whole(Bytes, Shape),
    /// The request is recorded as it is sent.
    Tape(Tape),
    /// No replay is possible.
    Gone(Shape),
}

impl Recording {
    /// Returns the recording, and the body for the first attempt. The request's shape is noted
    /// even if nothing is kept.
    #[inline(always)]
    pub(crate) fn start(mut body: Body, limit: Limit) -> (Self, Body) {
        // Whoever sends the rest polls again, with a real waker.
        let mut poll = || Pin::new(&mut body).poll_frame(&mut Context::from_waker(Waker::noop()));
        let data = match poll() {
            Poll::Ready(Some(Ok(frame))) => match frame.into_data() {
                Ok(data) => data,
                Err(frame) => return Self::taped(body, limit, None, Poll::Ready(Some(Ok(frame)))),
            },
            other => return Self::taped(body, limit, None, other),
        };
        match poll() {
            Poll::Ready(None) => {}
            second => return Self::taped(body, limit, Some(data), second),
        }
        let mut framing = Framing::default();
        framing.feed(&data);
        let shape = Shape { messages: framing.messages, ended: true, paused: false };
        let recording = match limit {
            Limit::Nothing => Self::Gone(shape),
            Limit::Any(limit) if !framing.fits(limit) => Self::Gone(shape),
            Limit::Streaming(_) | Limit::Any(_) => Self::Whole(data.clone(), shape),
        };
        (recording, Body::new(Once(Some(data))))
    }

    #[inline(never)]
    fn taped(body: Body, limit: Limit, first: Option<Bytes>, second: Polled) -> (Self, Body) {
        let limit = match limit {
            Limit::Nothing => None,
            Limit::Streaming(limit) | Limit::Any(limit) => Some(limit),
        };
        let (tape, body) = Tape::start(body, limit, first, second);
        (Self::Tape(tape), body)
    }

    #[inline]
    pub(crate) fn shape(&self) -> Shape {
        match self {
            Self::Whole(_, shape) | Self::Gone(shape) => *shape,
            Self::Tape(tape) => tape.shape(),
        }
    }

    /// Takes the request from the attempt that has it, and returns it from its start. Gives `None`,
    /// and changes nothing, unless the recording is whole and `allowed` agrees.
    pub(crate) fn rewind(&self, allowed: impl FnOnce(Shape) -> bool) -> Option<Body> {
        match self {
            Self::Whole(data, shape) => {
                allowed(*shape).then(|| Body::new(Once(Some(data.clone()))))
            }
            Self::Tape(tape) => tape.rewind(allowed),
            Self::Gone(_) => None,
        }
    }

    /// From now on, only a request of one message can be replayed.
    #[inline]
    pub(crate) fn keep_if_single(&mut self) {
        match self {
            Self::Whole(_, shape) if !shape.is_single() => self.discard(),
            Self::Tape(tape) => tape.keep_if_single(),
            _ => {}
        }
    }

    #[inline]
    pub(crate) fn discard(&mut self) {
        match self {
            Self::Tape(tape) => tape.stop(),
            _ => *self = Self::Gone(self.shape()),
        }
    }

    pub(crate) fn is_kept(&self) -> bool {
        match self {
            Self::Whole(..) => true,
            Self::Tape(tape) => tape.is_recording(),
            Self::Gone(_) => false,
        }
    }

    /// Resets an attempt that is still sending. HTTP/2 keeps a stream open for as long as its request is.
    pub(crate) fn cancel(&self) {
        if let Self::Tape(tape) = self {
            tape.cancel();
        }
    }
}

/// A body of one frame. It says that it ends with that frame, which spares HTTP/2 an empty one.
struct Once(Option<Bytes>);

impl http_body::Body for Once {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Poll::Ready(self.0.take().map(|data| Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_none()
    }

    // An exact hint would make hyper add a `content-length` that a bare channel does not send.
    fn size_hint(&self) -> SizeHint {
        SizeHint::default()
    }
}

#[cfg(test)]
mod interleavings;
#[cfg(test)]
mod tests;
