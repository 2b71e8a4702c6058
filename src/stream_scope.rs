//! How a reconnecting stream and the layer, with a generated client between them, know of each other.
//!
//! The stream opens its call inside a scope. The layer then leaves the refresh and the retry to the
//! stream, which alone knows where to go on, and tells it which token the call carried. Where layers are
//! stacked, each does so for its own token.

use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::Request;
use http_body::{Body as HttpBody, Frame};
use tokio::sync::oneshot;
use tokio::task::futures::TaskLocalFuture;
use tonic::Status;
use tonic::body::Body;

use crate::retry::{Attempt, Replayable, Route};
use crate::rt::Mutex;
use crate::token::{Membership, Token, TokenError};
use crate::turns::Turns;

tokio::task_local! {
    static SCOPE: StreamScope;
}

/// One opening of a stream. As a request's extension, it tells a layer that another has seen the call.
#[derive(Clone)]
pub(crate) struct StreamScope(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    membership: Membership,
    /// The attempts that the stream has decided on. A layer takes the first that is for its provider's token.
    planned: Vec<Attempt>,
    /// The call that was rejected, or else the last call: what each layer put on it, from the outermost.
    sent: Vec<Sent>,
    /// Dropping one cancels a request.
    requests: Vec<oneshot::Sender<()>>,
}

/// A call's token, and who can replace it.
#[derive(Clone)]
pub(crate) struct Sent {
    pub(crate) route: Route,
    pub(crate) attempt: Attempt,
    /// Those of the layer's service, if the stream has seen that.
    pub(crate) turns: Option<Arc<Turns>>,
    rejected: bool,
}

impl Sent {
    pub(crate) fn new(route: Route, attempt: Attempt, turns: Option<Arc<Turns>>) -> Self {
        Self { route, attempt, turns, rejected: false }
    }
}

impl StreamScope {
    pub(crate) fn new(planned: Vec<Attempt>, membership: Membership) -> Self {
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
        let Some(route) = named.filter(|_| !self.knows_a_token()) else { return Ok(()) };
        if let Some(token) = route.account.current_token() {
            let sent = Sent::new(route.clone(), self.attempt(route, token)?, None);
            let known = &mut self.0.lock().sent;
            known.extend(known.is_empty().then_some(sent));
        }
        Ok(())
    }

    pub(crate) fn membership(&self) -> Membership {
        self.0.lock().membership.clone()
    }

    /// The attempt for a call whose provider has given `newest`, if the stream may send that.
    pub(crate) fn attempt(&self, route: &Route, newest: Token) -> Result<Attempt, TokenError> {
        route.admit(&newest)?;
        let planned = self.0.lock().planned.iter().find(|own| *own.newest() == newest).cloned();
        Ok(planned.unwrap_or_else(|| Attempt::first(newest, route, Replayable::Yes)))
    }

    /// Notes a call, and ties its request to this scope. HTTP/2 keeps a call open for as long as its
    /// request is, even when the response has been dropped.
    pub(crate) fn note_sent(&self, sent: Sent, request: &mut Request<Body>) {
        let is_outermost = request.extensions_mut().insert(self.clone()).is_none();
        let mut state = self.0.lock();
        state.sent.retain(|own| !is_outermost && !own.route.has_account_of(&sent.route));
        state.sent.push(sent);
        if is_outermost {
            let (alive, closed) = oneshot::channel();
            state.requests.push(alive);
            let body = std::mem::take(request.body_mut());
            *request.body_mut() = Body::new(Tied { body, closed: Some(closed) });
        }
    }

    pub(crate) fn note_rejected(&self, sent: Sent) {
        let mut state = self.0.lock();
        let is_same = |own: &&mut Sent| {
            own.attempt.token() == sent.attempt.token() && own.route.name == sent.route.name
        };
        // The stream's own copy knows whether the call has delivered.
        match state.sent.iter_mut().find(is_same) {
            Some(own) => own.rejected = true,
            None => state.sent = vec![Sent { rejected: true, ..sent }],
        }
    }

    pub(crate) fn sent(&self) -> Vec<Sent> {
        self.0.lock().sent.clone()
    }

    pub(crate) fn knows_a_token(&self) -> bool {
        !self.0.lock().sent.is_empty()
    }

    /// The token to blame for a rejection. If several layers claim it, or none does, they take turns by the
    /// count of `earlier` rejections.
    pub(crate) fn suspect(&self, earlier: u32) -> Option<Sent> {
        let (claimed, state) = (self.was_rejected(), self.0.lock());
        let suspects = state.sent.iter().rev().filter(|own| own.rejected == claimed);
        suspects.clone().nth((earlier as usize).checked_rem(suspects.count())?).cloned()
    }

    pub(crate) fn note_accepted(&self) {
        self.membership().terms(|terms| terms.blamed = false);
        for Sent { route, attempt, .. } in &mut self.0.lock().sent {
            attempt.note_accepted(&route.account, &route.name);
        }
    }

    pub(crate) fn was_rejected(&self) -> bool {
        self.0.lock().sent.iter().any(|own| own.rejected)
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
