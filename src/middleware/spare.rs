//! Keeps a request so that it can be sent again. A body that is a stream goes on the layer's tape.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http_body::{Body as HttpBody, Frame, SizeHint};
use reqwest::Request;
use tonic::Status;
use tonic::body::Body;

use crate::layer::{Limit, Tape};
use crate::rt::Mutex;

/// A body of this size goes out together with its head: it fits a new socket's buffer.
const ONE_WRITE: usize = 8 * 1024;

pub(super) struct Spare {
    /// It has its body, unless that is a stream.
    request: Request,
    is_stream: bool,
    kept: Kept,
}

enum Kept {
    Nothing,
    InRequest,
    OnTape { tape: Tape, size: SizeHint, is_sure_to_fit: bool, brake: Brake },
}

impl Spare {
    /// A copy for following a redirect. No replay is possible yet.
    pub(super) fn of(request: &mut Request) -> Self {
        if let Some(empty) = request.body_mut().as_mut().filter(|body| body.is_end_stream()) {
            *empty = reqwest::Body::default();
        }
        let stream = request.body_mut().take_if(|body| body.as_bytes().is_none());
        let copy = request.try_clone().expect("only a stream cannot be cloned");
        let spare = Self { request: copy, is_stream: stream.is_some(), kept: Kept::Nothing };
        stream.map(|stream| request.body_mut().insert(stream));
        spare
    }

    /// Starts to keep the body of the original `request`, which is about to be sent.
    pub(super) fn record(&mut self, request: &mut Request, limit: Limit) {
        let (Limit::Streaming(most) | Limit::Any(most)) = limit else { return };
        if let Some(stream) = request.body_mut().take_if(|_| self.is_stream) {
            let (size, brake) = (stream.size_hint(), Brake::default());
            let stated = || request.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
            let is_sure_to_fit = size.upper().or_else(stated).is_some_and(|len| len <= most as u64);
            let (tape, frames) = Tape::of_bytes(Body::new(stream), most);
            *request.body_mut() = Some(Upload::body(frames, &size, &brake));
            self.kept = Kept::OnTape { tape, size, is_sure_to_fit, brake };
        } else if matches!(limit, Limit::Streaming(_)) || self.len() <= most {
            self.kept = Kept::InRequest;
        }
    }

    pub(super) fn request(&self) -> &Request {
        &self.request
    }

    /// Also says whether the request had a body that it now lacks.
    pub(super) fn into_request(self) -> (Request, bool) {
        (self.request, self.is_stream)
    }

    /// Whether the server can answer while the body is still being written.
    pub(super) fn is_upload(&self) -> bool {
        self.is_stream || self.len() > ONE_WRITE
    }

    /// Zero for a stream.
    fn len(&self) -> usize {
        self.request.body().and_then(reqwest::Body::as_bytes).map_or(0, <[u8]>::len)
    }

    pub(super) fn is_sure_to_be_kept(&self) -> bool {
        matches!(self.kept, Kept::InRequest | Kept::OnTape { is_sure_to_fit: true, .. })
    }

    /// Holds the last attempt's upload up while the result lives, so that it stays within the limit. To end it
    /// would break the connection, and the caller may yet be given its response. `None` if no replay is possible.
    pub(super) fn hold(&mut self) -> Option<Hold> {
        match &mut self.kept {
            Kept::Nothing => None,
            Kept::InRequest => Some(Hold(None)),
            Kept::OnTape { tape, brake, .. } => {
                let brake = std::mem::take(brake);
                brake.lock().is_on = true;
                Some(Hold(Some(brake))).filter(|_| tape.is_recording())
            }
        }
    }

    /// Takes the request from the attempt that has it, and returns it from its start.
    pub(super) fn rewind(&self) -> Option<Request> {
        let mut request = self.request.try_clone()?;
        match &self.kept {
            Kept::Nothing => return None,
            Kept::InRequest => {}
            Kept::OnTape { tape, size, brake, .. } => {
                *request.body_mut() = Some(Upload::body(tape.rewind(|_| true)?, size, brake));
            }
        }
        Some(request)
    }
}

/// Each attempt has its own.
type Brake = Arc<Mutex<BrakeState>>;

#[derive(Default)]
struct BrakeState {
    is_on: bool,
    waker: Option<Waker>,
}

pub(super) struct Hold(Option<Brake>);

impl Drop for Hold {
    fn drop(&mut self) {
        let waker = self.0.take().and_then(|brake| std::mem::take(&mut *brake.lock()).waker);
        waker.into_iter().for_each(Waker::wake);
    }
}

/// One attempt's body.
struct Upload {
    /// It is never locked. reqwest wants a body that is `Sync`.
    frames: Mutex<Body>,
    /// What is left of the original's, which may decide the `content-length`.
    size: Option<u64>,
    brake: Brake,
}

impl Upload {
    fn body(frames: Body, size: &SizeHint, brake: &Brake) -> reqwest::Body {
        let (frames, size, brake) = (Mutex::new(frames), size.exact(), brake.clone());
        reqwest::Body::wrap(Self { frames, size, brake })
    }
}

impl HttpBody for Upload {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if let BrakeState { is_on: true, waker } = &mut *self.brake.lock() {
            *waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        let frame = ready!(Pin::new(self.frames.get_mut()).poll_frame(cx));
        let data = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
        self.size = self.size.map(|size| size.saturating_sub(data.map_or(0, Bytes::len) as u64));
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.size.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
