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

use crate::recovery::IfNoLogin;
use crate::retry::{Attempt, Replayable, Route};
use crate::rt::Mutex;
use crate::token::{Membership, Token, TokenError};
use crate::turns::Turns;

tokio::task_local! {
    static SCOPE: StreamScope;
}

/// One opening of a stream. Each layer passes it on to the next as a request extension.
#[derive(Clone)]
pub(crate) struct StreamScope {
    state: Arc<Mutex<State>>,
    /// How many layers have seen the call. Only this tells layers apart from one call to the next, since the
    /// user's closure may build them anew.
    layer: usize,
}

#[derive(Default)]
struct State {
    membership: Membership,
    planned: Vec<Planned>,
    /// The call that was rejected, or else the last call: what each layer put on it, from the outermost.
    sent: Vec<Sent>,
    /// The bytes of the last call's metadata, with its tokens.
    size: usize,
    /// Dropping one cancels a request.
    requests: Vec<oneshot::Sender<()>>,
}

/// An attempt that the stream has decided on. Its layer takes the first that is for its provider's token.
#[derive(Clone)]
pub(crate) struct Planned {
    pub(crate) layer: usize,
    pub(crate) attempt: Attempt,
}

/// A call's token, and who can replace it.
#[derive(Clone)]
pub(crate) struct Sent {
    pub(crate) layer: usize,
    pub(crate) route: Route,
    pub(crate) attempt: Attempt,
    /// Those of the layer's service, if the stream has seen that.
    pub(crate) turns: Option<Arc<Turns>>,
    rejected: bool,
}

impl Sent {
    /// Whether the layer had no token, and may not log in for one.
    pub(crate) fn is_helpless(&self) -> bool {
        self.attempt.token().is_none() && self.route.limits.if_no_login == IfNoLogin::Anonymous
    }
}

impl StreamScope {
    pub(crate) fn new(planned: Vec<Planned>, membership: Membership) -> Self {
        let state = State { planned, membership, ..State::default() };
        Self { state: Arc::new(Mutex::new(state)), layer: 0 }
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
            let sent = self.sent_as(route.clone(), self.attempt(route, token)?);
            let mut state = self.state.lock();
            if state.sent.is_empty() {
                (state.size, state.sent) = (sent.attempt.token().expose().len(), vec![sent]);
            }
        }
        Ok(())
    }

    pub(crate) fn membership(&self) -> Membership {
        self.state.lock().membership.at(self.layer)
    }

    /// The attempt for a call whose provider has given `newest`, if the stream may send that.
    pub(crate) fn attempt(&self, route: &Route, newest: Token) -> Result<Attempt, TokenError> {
        route.admit(&newest)?;
        let is_own = |own: &&Planned| own.layer == self.layer && *own.attempt.newest() == newest;
        let planned = self.state.lock().planned.iter().find(is_own).map(|own| own.attempt.clone());
        Ok(planned.unwrap_or_else(|| Attempt::first(newest, route, Replayable::Yes)))
    }

    /// Notes a call, and ties its request to this scope. HTTP/2 keeps a call open for as long as its
    /// request is, even when the response has been dropped.
    pub(crate) fn note_sent(
        &self,
        route: Route,
        attempt: Attempt,
        turns: Arc<Turns>,
        request: &mut Request<Body>,
    ) {
        request.extensions_mut().insert(Self { layer: self.layer + 1, ..self.clone() });
        let mut state = self.state.lock();
        let headers = request.headers().iter();
        state.size = headers.map(|(name, value)| name.as_str().len() + value.len()).sum();
        state.sent.retain(|own| own.layer < self.layer);
        state.sent.push(Sent { turns: Some(turns), ..self.sent_as(route, attempt) });
        if self.layer == 0 {
            let (alive, closed) = oneshot::channel();
            state.requests.push(alive);
            let body = std::mem::take(request.body_mut());
            *request.body_mut() = Body::new(Tied { body, closed: Some(closed) });
        }
    }

    pub(crate) fn note_rejected(&self, route: Route, attempt: Attempt) {
        let (sent, mut state) = (self.sent_as(route, attempt), self.state.lock());
        let is_same = |own: &&mut Sent| {
            let is_same_call = own.layer == sent.layer && own.route.name == sent.route.name;
            is_same_call && own.attempt.token() == sent.attempt.token()
        };
        // The stream's own copy knows whether the call has delivered.
        match state.sent.iter_mut().find(is_same) {
            Some(own) => own.rejected = true,
            None => state.sent = vec![Sent { rejected: true, ..sent }],
        }
    }

    fn sent_as(&self, route: Route, attempt: Attempt) -> Sent {
        Sent { layer: self.layer, route, attempt, turns: None, rejected: false }
    }

    pub(crate) fn sent(&self) -> Vec<Sent> {
        self.state.lock().sent.clone()
    }

    pub(crate) fn knows_a_token(&self) -> bool {
        !self.state.lock().sent.is_empty()
    }

    /// The token to blame for a rejection. If several layers claim it, or none does, they take turns by the
    /// count of `earlier` rejections.
    pub(crate) fn suspect(&self, earlier: u32) -> Option<Sent> {
        let (claimed, state) = (self.was_rejected(), self.state.lock());
        let suspects = state.sent.iter().rev().filter(|own| own.rejected == claimed);
        // A helpless layer is to blame only if no other can be.
        let are_all_helpless = suspects.clone().all(Sent::is_helpless);
        let suspects = suspects.filter(|own| are_all_helpless || !own.is_helpless());
        suspects.clone().nth((earlier as usize).checked_rem(suspects.count())?).cloned()
    }

    pub(crate) fn note_accepted(&self) {
        let size = self.state.lock().size;
        self.membership().terms(|terms| {
            (terms.blamed, terms.most_served) = (false, terms.most_served.max(size));
        });
        for Sent { route, attempt, .. } in &mut self.state.lock().sent {
            attempt.note_accepted(&route.account, &route.name);
        }
    }

    /// The bytes of the call's metadata, unless the stream has been served with about as many.
    pub(crate) fn untried_size(&self) -> Option<usize> {
        let served = self.membership().terms(|terms| terms.most_served);
        Some(self.state.lock().size).filter(|&size| size > served + served / 8)
    }

    pub(crate) fn was_rejected(&self) -> bool {
        self.state.lock().sent.iter().any(|own| own.rejected)
    }

    /// Cancels the requests that are still open.
    pub(crate) fn close(&self) {
        let _requests = std::mem::take(&mut self.state.lock().requests);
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
