//! Records a streaming request while it is sent, and hands it from one attempt to the next.
//!
//! A server can answer before the request has ended, and the old attempt then still holds its body.
//! So each attempt gets only a [`Reader`], and the newest one has the use of the caller's stream.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as HttpBody, Frame};
use tokio::sync::oneshot;
use tonic::Status;
use tonic::body::Body;

use super::frames::Frames;
use super::framing::Framing;
use crate::recovery::Shape;
use crate::rt::Mutex;

pub(super) type Polled = Poll<Option<Result<Frame<Bytes>, Status>>>;

/// The call's end of the recording. Dropping it ends the recording, but not the request.
pub(crate) struct Tape(Arc<Mutex<State>>);

struct State {
    /// The caller's stream. It is taken out to be polled, and never polled or dropped under the lock:
    /// it may own the response, which owns the [`Tape`].
    source: Option<Body>,
    /// While recording, every frame. Afterwards, those that the newest reader has yet to send.
    frames: Frames,
    end: Option<End>,
    /// `None` once the recording has stopped.
    limit: Option<usize>,
    single_only: bool,
    framing: Framing,
    paused: bool,
    /// Counts rewinds. A reader of an earlier generation can only fail.
    generation: u32,
    /// Wakes the newest reader: to fail after a rewind, or to go on when the source is put back.
    waker: Option<Waker>,
    /// The transport has dropped the newest reader.
    abandoned: bool,
    /// Makes the newest reader fail, even once it has the stream to itself.
    cancel: Option<oneshot::Sender<()>>,
}

#[derive(Clone)]
enum End {
    Clean,
    Trailers(Box<HeaderMap>),
    Failed(Status),
}

impl Tape {
    /// `first` and `second` are what has been polled from `source` already.
    pub(super) fn start(
        source: Body,
        limit: Option<usize>,
        first: Option<Bytes>,
        second: Polled,
    ) -> (Self, Body) {
        let mut state = State {
            source: Some(source),
            frames: Frames::default(),
            end: None,
            limit,
            single_only: false,
            framing: Framing::default(),
            paused: false,
            generation: 0,
            waker: None,
            abandoned: false,
            cancel: None,
        };
        if let Some(data) = first {
            state.record(Poll::Ready(Some(Ok(Frame::data(data)))));
        }
        state.record(second);
        state.enforce_limits();
        let tape = Self(Arc::new(Mutex::new(state)));
        let body = tape.reader(0);
        (tape, body)
    }

    /// For a body that is not gRPC.
    #[cfg(feature = "reqwest-middleware")]
    pub(crate) fn of_bytes(source: Body, limit: usize) -> (Self, Body) {
        let (tape, body) = Self::start(source, Some(limit), None, Poll::Pending);
        tape.0.lock().framing = Framing::none();
        (tape, body)
    }

    fn reader(&self, generation: u32) -> Body {
        let (cancel, cancelled) = oneshot::channel();
        self.0.lock().cancel = Some(cancel);
        let reader = Reader::Shared(Share { state: self.0.clone(), generation });
        Body::new(Cancellable { reader, cancelled: Some(cancelled) })
    }

    pub(crate) fn is_recording(&self) -> bool {
        self.0.lock().limit.is_some()
    }

    /// Ends the recording, but not the request.
    pub(super) fn stop(&self) {
        let mut state = self.0.lock();
        state.stop();
        let _source = state.take_unwanted_source();
        drop(state);
    }

    pub(super) fn cancel(&self) {
        self.stop();
        let cancel = self.0.lock().cancel.take();
        let _ = cancel.map(|cancel| cancel.send(()));
    }

    pub(super) fn shape(&self) -> Shape {
        self.0.lock().shape()
    }

    pub(crate) fn rewind(&self, allowed: impl FnOnce(Shape) -> bool) -> Option<Body> {
        let mut state = self.0.lock();
        if state.limit.is_none()
            || matches!(state.end, Some(End::Failed(_)))
            || !allowed(state.shape())
        {
            return None;
        }
        state.generation += 1;
        state.abandoned = false;
        state.frames.rewind();
        let (generation, waker) = (state.generation, state.waker.take());
        drop(state);
        waker.into_iter().for_each(Waker::wake);
        Some(self.reader(generation))
    }

    pub(super) fn keep_if_single(&self) {
        let mut state = self.0.lock();
        state.single_only = true;
        state.enforce_limits();
        let _source = state.take_unwanted_source();
        drop(state);
    }
}

impl Drop for Tape {
    fn drop(&mut self) {
        self.0.lock().stop();
    }
}

impl State {
    fn shape(&self) -> Shape {
        Shape { messages: self.framing.messages, ended: self.end.is_some(), paused: self.paused }
    }

    fn record(&mut self, polled: Polled) {
        match polled.map_ok(Frame::into_data) {
            Poll::Pending => self.paused = true,
            Poll::Ready(Some(Ok(Ok(data)))) => {
                self.framing.feed(&data);
                self.frames.push(data);
            }
            Poll::Ready(Some(Ok(Err(frame)))) => {
                self.end =
                    frame.into_trailers().ok().map(|trailers| End::Trailers(trailers.into()));
            }
            Poll::Ready(Some(Err(status))) => self.end = Some(End::Failed(status)),
            Poll::Ready(None) => self.end = Some(End::Clean),
        }
    }

    fn enforce_limits(&mut self) {
        let too_long = self.limit.is_some_and(|limit| !self.framing.fits(limit));
        if too_long || (self.single_only && self.framing.messages > 1) {
            self.stop();
        }
    }

    /// Frees what has been sent. The rest stays: the newest reader still owes it to the server.
    fn stop(&mut self) {
        if self.limit.take().is_some() {
            self.frames.forget_sent();
        }
    }

    /// A caller who is still sending learns that the call has died only when its stream is dropped.
    fn take_unwanted_source(&mut self) -> Option<Body> {
        let replayable = self.limit.is_some() && (!self.single_only || self.end.is_some());
        if self.abandoned && !replayable {
            self.stop();
            return self.source.take();
        }
        None
    }

    fn next_frame(&mut self) -> Option<Bytes> {
        self.frames.next(self.limit.is_some())
    }
}

/// One attempt's share in the state.
struct Share {
    state: Arc<Mutex<State>>,
    generation: u32,
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        state.abandoned |= state.generation == self.generation;
        let _source = state.take_unwanted_source();
        drop(state);
    }
}

struct Cancellable {
    reader: Reader,
    cancelled: Option<oneshot::Receiver<()>>,
}

impl HttpBody for Cancellable {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if let Some(cancelled) = &mut self.cancelled
            && let Poll::Ready(signal) = Pin::new(cancelled).poll(cx)
        {
            self.cancelled = None;
            if signal.is_ok() {
                self.reader = Reader::Direct(Body::empty());
                return Poll::Ready(Some(Err(Status::cancelled("the server rejected the call"))));
            }
        }
        Pin::new(&mut self.reader).poll_frame(cx)
    }
}

enum Reader {
    Shared(Share),
    /// The recording has stopped and been sent, so the stream is this reader's alone.
    Direct(Body),
}

impl HttpBody for Reader {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let (shared, generation) = match &mut *self {
            Self::Direct(source) => return Pin::new(source).poll_frame(cx),
            Self::Shared(share) => (&share.state, share.generation),
        };
        let mut state = shared.lock();
        let mut source_is_pending = false;
        let (rest, polled) = loop {
            if state.generation != generation {
                // An error resets the old attempt. A clean end would pass a part off as the whole.
                return Poll::Ready(Some(Err(Status::cancelled(
                    "the request moved to a new attempt",
                ))));
            }
            if let Some(data) = state.next_frame() {
                return Poll::Ready(Some(Ok(Frame::data(data))));
            }
            if let Some(end) = state.end.clone() {
                let last = match end {
                    End::Clean => None,
                    End::Trailers(trailers) => Some(Ok(Frame::trailers(*trailers))),
                    End::Failed(status) => Some(Err(status)),
                };
                break (Body::empty(), Some(last));
            }
            let Some(mut source) = state.source.take_if(|_| !source_is_pending) else {
                state.waker = Some(cx.waker().clone());
                return Poll::Pending;
            };
            // A request's shape is settled by its second message.
            if state.limit.is_none() && state.framing.messages > 1 {
                break (source, None);
            }

            drop(state);
            let polled = Pin::new(&mut source).poll_frame(cx);
            source_is_pending = polled.is_pending();
            state = shared.lock();
            state.source = Some(source);
            // After a rewind meanwhile, this frame is kept for the new reader, who waits for us.
            state.record(polled);
            state.enforce_limits();
            if state.generation != generation
                && let Some(waker) = state.waker.take()
            {
                drop(state);
                waker.wake();
                state = shared.lock();
            }
        };
        drop(state);
        *self = Self::Direct(rest);
        polled.map_or_else(|| self.poll_frame(cx), Poll::Ready)
    }
}
