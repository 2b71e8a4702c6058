//! How a reconnecting stream and the layer, with a generated client between them, know of each other.
//!
//! The stream opens its call inside a scope. The layer then leaves the refresh and the retry to the
//! stream, which alone knows where to go on, and tells it which token the call carried.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Body as HttpBody, Frame};
use tokio::sync::oneshot;
use tokio::task::futures::TaskLocalFuture;
use tonic::Status;
use tonic::body::Body;

use crate::provider::DynProvider;
use crate::rt::Mutex;
use crate::token::Token;

tokio::task_local! {
    static SCOPE: StreamScope;
}

/// One opening of a stream.
#[derive(Clone, Default)]
pub(crate) struct StreamScope(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Those of the call that was rejected, or else of the last call.
    credentials: Option<Credentials>,
    rejected: bool,
    /// Dropping one cancels a request.
    requests: Vec<oneshot::Sender<()>>,
}

/// A token, and who can replace it.
#[derive(Clone)]
pub(crate) struct Credentials {
    pub(crate) token: Token,
    pub(crate) provider: Arc<dyn DynProvider>,
}

impl StreamScope {
    #[inline]
    pub(crate) fn current() -> Option<Self> {
        SCOPE.try_with(Self::clone).ok()
    }

    /// Runs `open`, and then the future that it returns, inside this scope.
    pub(crate) fn enter<F: Future>(&self, open: impl FnOnce() -> F) -> TaskLocalFuture<Self, F> {
        SCOPE.scope(self.clone(), SCOPE.sync_scope(self.clone(), open))
    }

    /// Notes a call, and ties its request to this scope. HTTP/2 keeps a call open for as long as its
    /// request is, even when the response has been dropped.
    pub(crate) fn sent(&self, credentials: Credentials, body: Body) -> Body {
        let (alive, closed) = oneshot::channel();
        let mut state = self.0.lock();
        (state.credentials, state.rejected) = (Some(credentials), false);
        state.requests.push(alive);
        Body::new(Tied { body, closed: Some(closed) })
    }

    pub(crate) fn rejected(&self, credentials: Credentials) {
        let mut state = self.0.lock();
        (state.credentials, state.rejected) = (Some(credentials), true);
    }

    pub(crate) fn credentials(&self) -> Option<Credentials> {
        self.0.lock().credentials.clone()
    }

    pub(crate) fn was_rejected(&self) -> bool {
        self.0.lock().rejected
    }

    /// Cancels the requests that are still open.
    pub(crate) fn close(&self) {
        let _requests = std::mem::take(&mut self.0.lock().requests);
    }
}

struct Tied {
    body: Body,
    closed: Option<oneshot::Receiver<()>>,
}

impl HttpBody for Tied {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        if self.closed.as_mut().is_none_or(|closed| Pin::new(closed).poll(cx).is_ready()) {
            self.closed = None;
            return Poll::Ready(Some(Err(Status::cancelled("the stream has closed this call"))));
        }
        Pin::new(&mut self.body).poll_frame(cx)
    }
}
