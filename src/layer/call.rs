//! One authenticated call, and what happens when it is rejected.

use std::future::Future;
use std::sync::Arc;
use std::task::{Context, Waker};

use http::{HeaderName, HeaderValue, Request, Response, StatusCode};
use tokio::time::Instant;
use tonic::Status;
use tonic::body::Body;

use super::deadline::{Deadline, GRPC_TIMEOUT};
use super::settings::{NoReplay, Settings};
use super::transport::Sender;

use super::rejection::GRPC_STATUS;
use super::replay::{Head, Recording};
use super::{lookup, rejection};
use crate::provider::DynProvider;
use crate::recovery::{self, Delivered, Shape};
use crate::rt::{self, BoxFuture, wall_clock};
use crate::stream_scope::{Credentials, StreamScope};
use crate::telemetry;
use crate::token::{
    Token, TokenError, TokenErrorKind, TokenRefreshContext, TokenRefreshReason, Verdict,
};

static GRPC_ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");
static GRPC_ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");

/// A response for the caller, and its call if the trailers may still bring a rejection.
pub(super) type Reply = (Response<Body>, Option<Box<Call>>);

/// What the calls of one service share. The slow path needs no type of the user's.
pub(super) struct Shared {
    pub(super) settings: Settings,
    pub(super) provider: Arc<dyn DynProvider>,
    pub(super) sender: Sender,
}

impl Shared {
    fn credentials(&self, token: &Token) -> Credentials {
        Credentials { token: token.clone(), provider: self.provider.clone() }
    }
}

pub(super) struct Call {
    shared: Arc<Shared>,
    head: Head,
    recording: Recording,
    /// The token of the attempt under way.
    token: Token,
    /// Whether it was issued to mend this call.
    token_is_new: bool,
    /// When this attempt began, if the token had not expired by then. The first attempt of a
    /// one-message request has no use for it, and saves reading the clocks.
    live_since: Option<Instant>,
    attempt: u32,
    /// Whether a retry has had an adopted token, which earns the call one more.
    adopted: bool,
    delivered: Delivered,
    /// The compression that the caller's decoder was set up for, by the headers that it got.
    encoding: Option<Box<HeaderValue>>,
    /// The reconnecting stream that opened this call, and that judges and mends it.
    stream: Option<StreamScope>,
}

/// The slow start of a call for which the provider has no token at hand.
pub(super) fn wait_for_token(
    shared: Arc<Shared>,
    mut request: Request<Body>,
) -> impl Future<Output = Result<Reply, Status>> + Send + 'static {
    let deadline = Deadline::starting_now(request.headers().get(&GRPC_TIMEOUT));
    async move {
        let context = TokenRefreshContext::new(TokenRefreshReason::ExpiredCachedToken);
        let mut call = match deadline
            .limit("a token", shared.provider.clone().replace(None, context))
            .await?
        {
            Ok(replacement) => Call::start(shared.clone(), replacement.into_token(), &mut request)?,
            // The refresh itself is making this call.
            Err(error) if error.kind() == TokenErrorKind::Reentrant => None,
            Err(error) => return Err(error.into()),
        };
        if let Some(call) = &mut call {
            call.head.set_deadline(deadline);
        }
        let response = shared.sender.send(request, deadline).await?;
        match call {
            Some(call) => call.settle(response).await,
            None => Ok((response, None)),
        }
    }
}

impl Call {
    /// Puts the token on `request` and starts to record it. Gives `None` if the caller's own
    /// credentials are on it.
    #[inline(always)]
    pub(super) fn start(
        shared: Arc<Shared>,
        token: Token,
        request: &mut Request<Body>,
    ) -> Result<Option<Box<Self>>, TokenError> {
        let settings = &shared.settings;
        let head = Head::copy(request);
        if !settings.header.apply(&token, request.headers_mut())? {
            return Ok(None);
        }
        let replay = settings.max_retries > 0
            && !settings.no_replay.contains(request.uri())
            && !head.has_extension::<NoReplay>();
        let body = std::mem::take(request.body_mut());
        let stream = StreamScope::current();
        let (recording, body) = match &stream {
            None => Recording::start(body, replay.then_some(settings.replay_limit)),
            Some(stream) => {
                (Recording::Gone(Shape::default()), stream.sent(shared.credentials(&token), body))
            }
        };
        *request.body_mut() = body;
        Ok(Some(Box::new(Self {
            live_since: if recording.shape().is_single() { None } else { live_now(&token) },
            shared,
            head,
            recording,
            token,
            token_is_new: false,
            attempt: 1,
            adopted: false,
            delivered: Delivered::Nothing,
            encoding: None,
            stream,
        })))
    }

    /// Whether a response is the usual kind: its status is still to come, in the trailers.
    #[inline]
    pub(super) fn is_open<B>(response: &Response<B>) -> bool {
        response.status() == StatusCode::OK && !lookup::has(response.headers(), &GRPC_STATUS)
    }

    /// Notes that the caller is getting these response headers.
    #[inline]
    pub(super) fn on_headers<B>(&mut self, response: &Response<B>) {
        if self.delivered == Delivered::Nothing {
            self.delivered = Delivered::Headers;
            if lookup::has(response.headers(), &GRPC_ENCODING) {
                self.encoding = response.headers().get(&GRPC_ENCODING).cloned().map(Box::new);
            }
            self.recording.keep_if_single();
        }
    }

    /// Looks at any response's head. Gives the call back if it was rejected.
    pub(super) fn on_response(
        mut self: Box<Self>,
        mut response: Response<Body>,
    ) -> Result<Reply, (Box<Self>, Response<Body>)> {
        // The classifier judges a status, and a caller that has its headers can be told in no other way.
        if response.status() != StatusCode::OK {
            rejection::translate_http_error(&mut response);
        }
        match self.judge(response.headers()) {
            Some(true) => Err((self, response)),
            Some(false) => Ok((response, None)),
            None => {
                self.on_headers(&response);
                Ok((response, Some(self)))
            }
        }
    }

    #[inline]
    pub(super) fn on_message(&mut self) {
        if self.delivered != Delivered::Message {
            self.delivered = Delivered::Message;
            self.recording.discard();
            self.note_accepted();
        }
    }

    #[inline]
    fn note_accepted(&self) {
        // On a reconnecting stream, a message can itself be a rejection.
        if self.stream.is_none() {
            self.token.note(Verdict::accepted(self.attempt));
        }
    }

    /// Whether the status in `headers` is a rejection, or `None` if they hold no status.
    #[inline]
    pub(super) fn judge(&self, headers: &http::HeaderMap) -> Option<bool> {
        let rejected = self.shared.settings.classifier.judge(headers)?;
        if !rejected {
            self.note_accepted();
        }
        Some(rejected)
    }

    /// Retries until there is a response that the caller should have.
    pub(super) async fn settle(
        mut self: Box<Self>,
        mut response: Response<Body>,
    ) -> Result<Reply, Status> {
        loop {
            let rejection;
            (self, rejection) = match self.on_response(response) {
                Ok(response) => return Ok(response),
                // Dropping the body frees the old attempt's stream.
                Err((call, response)) => (call, response.map(drop)),
            };
            response = match self.retry(rejection.headers()).await? {
                Some(response) => response,
                None => return Ok((rejection.map(|()| Body::empty()), None)),
            };
        }
    }

    /// Sends the call again with another token. `None` passes the rejection on to the caller.
    async fn retry(
        &mut self,
        rejection: &http::HeaderMap,
    ) -> Result<Option<Response<Body>>, Status> {
        if let Some(stream) = &self.stream {
            stream.rejected(self.shared.credentials(&self.token));
            return Ok(None);
        }
        let settings = &self.shared.settings;
        let lasted = self.live_since.map(|since| since.elapsed());
        let expired = lasted.is_some_and(|lasted| self.token.expired_during(lasted, wall_clock()));
        if lasted.is_some_and(|lasted| recovery::served(lasted, self.delivered, expired)) {
            // A quiet stream can outlast many tokens, and each of them did its job.
            self.note_accepted();
            (self.attempt, self.adopted) = (1, false);
        }
        let may_replay = |shape| recovery::may_replay(shape, self.delivered, expired);
        let reason = recovery::reason(self.recording.shape(), self.delivered);
        let context = TokenRefreshContext::new(reason).with_attempt(self.attempt);
        tracing::debug!(method = self.head.path(), %reason, attempt = self.attempt, "token rejected");
        let replace = self.shared.provider.clone().replace(Some(self.token.clone()), context);

        if self.attempt > 1 && may_replay(self.recording.shape()) {
            if self.token_is_new {
                self.token.note(Verdict::RejectedOnRetry);
            }
            if self.attempt > settings.max_retries.saturating_add(self.adopted.into()) {
                return Err(rejection::rejected_again(rejection, &self.token));
            }
        }
        let Some(body) = self.recording.rewind(may_replay) else {
            start_now(replace);
            return Ok(None);
        };

        let deadline = self.head.deadline();
        let replacement = match deadline.limit("a token", replace).await? {
            Err(error) if error.kind() == TokenErrorKind::Reentrant => return Ok(None),
            replacement => replacement?,
        };
        self.token_is_new = replacement.is_issued();
        self.adopted |= !self.token_is_new;
        let token = replacement.into_token();
        if token == self.token {
            return match self.attempt {
                1 => Ok(None),
                _ => Err(rejection::rejected_again(rejection, &token)),
            };
        }

        let mut request = self.head.rebuild(body);
        settings.header.apply(&token, request.headers_mut())?;
        if self.delivered == Delivered::Headers {
            // The caller's decoder is set up, so the server may not choose another compression now.
            let encoding =
                self.encoding.as_deref().cloned().unwrap_or(HeaderValue::from_static("identity"));
            request.headers_mut().insert(&GRPC_ACCEPT_ENCODING, encoding);
        }
        self.live_since = live_now(&token);
        self.token = token;
        self.attempt += 1;
        telemetry::retry(reason);
        self.shared.sender.send(request, deadline).await.map(Some)
    }
}

fn live_now(token: &Token) -> Option<Instant> {
    (!token.is_expired_at(wall_clock())).then(Instant::now)
}

/// Starts a refresh that this call will not wait for. Polling it here, not just in a task, lets the
/// provider withdraw the token before the caller's next call.
fn start_now<T: 'static>(mut refresh: BoxFuture<'static, T>) {
    if refresh.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
        rt::spawn(async move {
            refresh.await;
        });
    }
}
