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

impl Default for Limit {
    fn default() -> Self {
        Self::Streaming(4 * 1024 * 1024)
    }
}

/// A request of up to this many bytes is copied. Sharing it would hold on to the 8 KiB buffer that tonic
/// encoded it in, and costs more time than the copy.
const SMALL: usize = 256;

pub(crate) struct Recording {
    kept: Kept,
    /// The shape of a request that was complete at once. A tape knows its own.
    shape: Shape,
    small: [u8; SMALL],
}

enum Kept {
    /// No replay is possible.
    Nothing,
    /// The whole request was there at once, as a unary call's is. It is this many bytes of `small`.
    Small(usize),
    /// The same for a larger request.
    Whole(Bytes),
    /// The request is recorded as it is sent.
    Tape(Tape),
}

impl Recording {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        Self { kept: Kept::Nothing, shape: Shape::default(), small: [0; SMALL] }
    }

    /// Records `body`, and replaces it with the body for the first attempt. The request's shape is
    /// noted even if nothing is kept.
    #[inline(always)]
    pub(crate) fn start(&mut self, body: &mut Body, limit: Limit) {
        // Whoever sends the rest polls again, with a real waker.
        let mut poll = || Pin::new(&mut *body).poll_frame(&mut Context::from_waker(Waker::noop()));
        let data = match poll() {
            Poll::Ready(Some(Ok(frame))) => match frame.into_data() {
                Ok(data) => data,
                Err(frame) => return self.tape(body, limit, None, Poll::Ready(Some(Ok(frame)))),
            },
            other => return self.tape(body, limit, None, other),
        };
        match poll() {
            Poll::Ready(None) => {}
            second => return self.tape(body, limit, Some(data), second),
        }
        let mut framing = Framing::default();
        framing.feed(&data);
        self.shape = Shape { messages: framing.messages, ended: true, paused: false };
        self.kept = match limit {
            Limit::Nothing => Kept::Nothing,
            Limit::Any(limit) if !framing.fits(limit) => Kept::Nothing,
            _ if data.len() > SMALL => Kept::Whole(data.clone()),
            _ => {
                self.small[..data.len()].copy_from_slice(&data);
                Kept::Small(data.len())
            }
        };
        *body = Body::new(Once(Some(data)));
    }

    #[inline(never)]
    fn tape(&mut self, body: &mut Body, limit: Limit, first: Option<Bytes>, second: Polled) {
        let limit = match limit {
            Limit::Nothing => None,
            Limit::Streaming(limit) | Limit::Any(limit) => Some(limit),
        };
        let (tape, taped) = Tape::start(std::mem::take(body), limit, first, second);
        (self.kept, *body) = (Kept::Tape(tape), taped);
    }

    #[inline]
    pub(crate) fn shape(&self) -> Shape {
        match &self.kept {
            Kept::Tape(tape) => tape.shape(),
            _ => self.shape,
        }
    }

    /// Takes the request from the attempt that has it, and returns it from its start. Gives `None`,
    /// and changes nothing, unless the recording is whole and `allowed` agrees.
    pub(crate) fn rewind(&self, allowed: impl FnOnce(Shape) -> bool) -> Option<Body> {
        let data = match &self.kept {
            Kept::Nothing => return None,
            Kept::Small(len) => Bytes::copy_from_slice(&self.small[..*len]),
            Kept::Whole(data) => data.clone(),
            Kept::Tape(tape) => return tape.rewind(allowed),
        };
        allowed(self.shape).then(|| Body::new(Once(Some(data))))
    }

    /// From now on, only a request of one message can be replayed.
    #[inline]
    pub(crate) fn keep_if_single(&mut self) {
        match &self.kept {
            Kept::Tape(tape) => tape.keep_if_single(),
            _ if self.shape.is_single() => {}
            _ => self.discard(),
        }
    }

    #[inline]
    pub(crate) fn discard(&mut self) {
        match &self.kept {
            Kept::Tape(tape) => tape.stop(),
            _ => self.kept = Kept::Nothing,
        }
    }

    pub(crate) fn is_kept(&self) -> bool {
        match &self.kept {
            Kept::Nothing => false,
            Kept::Small(_) | Kept::Whole(_) => true,
            Kept::Tape(tape) => tape.is_recording(),
        }
    }

    /// Resets an attempt that is still sending. HTTP/2 keeps a stream open for as long as its request is.
    pub(crate) fn cancel(&self) {
        if let Kept::Tape(tape) = &self.kept {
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
