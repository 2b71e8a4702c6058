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

use crate::retry::{Attempt, Replayable, Route};
use crate::rt::Mutex;
use crate::token::{Membership, Token, TokenError};

tokio::task_local! {
    static SCOPE: StreamScope;
}

/// One opening of a stream.
#[derive(Clone)]
pub(crate) struct StreamScope(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    membership: Membership,
    /// The attempt that the stream has decided on after a rejection.
    planned: Option<Attempt>,
    /// The call that was rejected, or else the last call.
    sent: Option<Sent>,
    rejected: bool,
    /// Dropping one cancels a request.
    requests: Vec<oneshot::Sender<()>>,
}

/// A call's token, and who can replace it.
#[derive(Clone)]
pub(crate) struct Sent {
    pub(crate) route: Route,
    pub(crate) attempt: Attempt,
}

impl StreamScope {
    pub(crate) fn new(planned: Option<Attempt>, membership: Membership) -> Self {
        Self(Arc::new(Mutex::new(State { planned, membership, ..State::default() })))
    }

    #[inline]
    pub(crate) fn current() -> Option<Self> {
        SCOPE.try_with(Self::clone).ok()
    }

    /// Runs `open`, and then the future that it returns, inside this scope.
    pub(crate) fn enter<F: Future>(&self, open: impl FnOnce() -> F) -> TaskLocalFuture<Self, F> {
        SCOPE.scope(self.clone(), SCOPE.sync_scope(self.clone(), open))
    }

    /// Takes the call to carry the token of a provider that the user has named, unless a layer says more.
    pub(crate) fn assume(&self, named: Option<&Route>) -> Result<(), TokenError> {
        let Some(route) = named.filter(|_| self.0.lock().sent.is_none()) else { return Ok(()) };
        if let Some(token) = route.account.current_token() {
            let sent = Sent { route: route.clone(), attempt: self.attempt(route, token)? };
            self.0.lock().sent.get_or_insert(sent);
        }
        Ok(())
    }

    pub(crate) fn membership(&self) -> Membership {
        self.0.lock().membership.clone()
    }

    /// The attempt for a call whose provider has given `newest`, if the stream may send that.
    pub(crate) fn attempt(&self, route: &Route, newest: Token) -> Result<Attempt, TokenError> {
        route.admit(&newest)?;
        let planned = self.0.lock().planned.clone().filter(|planned| *planned.newest() == newest);
        Ok(planned.unwrap_or_else(|| Attempt::first(newest, route, Replayable::Yes)))
    }

    /// Notes a call, and ties its request to this scope. HTTP/2 keeps a call open for as long as its
    /// request is, even when the response has been dropped.
    pub(crate) fn sent(&self, route: Route, attempt: Attempt, body: Body) -> Body {
        let (alive, closed) = oneshot::channel();
        let mut state = self.0.lock();
        (state.sent, state.rejected) = (Some(Sent { route, attempt }), false);
        state.requests.push(alive);
        Body::new(Tied { body, closed: Some(closed) })
    }

    pub(crate) fn rejected(&self, route: Route, attempt: Attempt) {
        let mut state = self.0.lock();
        // The stream's own copy knows whether the call has delivered.
        let known = state
            .sent
            .take()
            .filter(|own| own.attempt.token() == attempt.token() && own.route.name == route.name);
        (state.sent, state.rejected) = (known.or(Some(Sent { route, attempt })), true);
    }

    pub(crate) fn last_sent(&self) -> Option<Sent> {
        self.0.lock().sent.clone()
    }

    pub(crate) fn note_accepted(&self) {
        if let Some(Sent { route, attempt }) = &mut self.0.lock().sent {
            attempt.note_accepted(&route.account, &route.name);
        }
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
