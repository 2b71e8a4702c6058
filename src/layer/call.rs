//! One authenticated call: what is kept of it, and how it is sent again.

use std::future::Future;
use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use tokio::time::Instant;
use tonic::Status;
use tonic::body::Body;

use super::deadline::{Deadline, GRPC_TIMEOUT};
use super::rejection::{self, Judgement};
use super::replay::{Head, Limit, Recording, Target};
use super::shared::Shared;
use super::transport::{self, Received, Unsent};
use crate::challenge;
use crate::recovery::{self, Cause, Delivered, Event, Rejection, Repeat};
use crate::retry::{Attempt, CallProvider, NoReplay, Replayable, Retry, Stop};
use crate::rt::wall_clock;
use crate::stream_scope::StreamScope;
use crate::token::{Membership, Token, TokenErrorKind};

static GRPC_ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");
static GRPC_ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");

/// A response for the caller, and its call if the trailers may still bring a rejection.
pub(super) type Reply = (Response<Body>, Option<Box<Call>>);

pub(super) struct Call {
    shared: Arc<Shared>,
    head: Head,
    recording: Recording,
    repeat: Repeat,
    attempt: Attempt,
    /// When this attempt began, if the token had not expired by then. The first attempt of a
    /// one-message request has no use for it, and saves reading the clocks.
    live_since: Option<Instant>,
    delivered: Delivered,
    /// The compression that the caller's decoder was set up for, by the headers that it got.
    encoding: Option<Box<HeaderValue>>,
    /// There from the call's first trouble on.
    retry: Option<Box<Retry>>,
    /// What an earlier recovery has left of the call's tie to its login.
    membership: Option<Membership>,
    /// The reconnecting stream that opened this call, and that recovers in its place.
    stream: Option<StreamScope>,
}

/// The slow start of a call for which the provider has no token at hand.
pub(super) fn wait_for_token(
    shared: Arc<Shared>,
    target: Target,
    mut request: Request<Body>,
) -> impl Future<Output = Result<Reply, Status>> + Send + 'static {
    let start = Instant::now();
    let deadline = Deadline::after(start, request.headers().get(&GRPC_TIMEOUT));
    let route = shared.route(request.uri().path(), stream_of(&target).map(|own| own.membership()));
    async move {
        if request.headers().keys().any(|name| CallProvider::is_ticket(name.as_str())) {
            return Err(CallProvider::missing());
        }
        let mut retry = Box::new(Retry::new(route, deadline.at()));
        let token = deadline.limit("a token", retry.first_token()).await;
        let mut call = match token.map_err(|late| with_cause(late, &retry))? {
            Ok(token) => Call::start(shared.clone(), target, token, &mut request)?,
            // The refresh itself is making this call.
            Err(error) if error.kind() == TokenErrorKind::Reentrant => None,
            Err(error) => return Err(error.into()),
        };
        if let Some(call) = &mut call {
            call.head.began_at(start);
            call.retry = Some(retry);
        }
        let received = shared.sender().send(request, deadline).await;
        match call {
            Some(call) => call.settle(received).await,
            None => Ok((received?, None)),
        }
    }
}

impl Call {
    /// Puts a token on `request` and starts to record it. Gives `None` if the caller's own
    /// credentials are on it.
    // Not inlined, so that whether the call is built in its place does not depend on the user's code.
    #[inline(never)]
    pub(super) fn start(
        shared: Arc<Shared>,
        target: Target,
        token: Token,
        request: &mut Request<Body>,
    ) -> Result<Option<Box<Self>>, Status> {
        let settings = shared.settings();
        let repeat = settings.repeat(request.uri());
        let limit = if target.extension::<NoReplay>().is_some() {
            Limit::Nothing
        } else {
            settings.limit(request.uri())
        };
        let mut call = Self::boxed(shared, target, repeat, token);
        let Self { shared, head, recording, attempt, live_since, stream, .. } = &mut *call;
        let mut has_lost_its_tenant = false;
        head.copy_headers(request.headers(), |name| {
            has_lost_its_tenant |= CallProvider::is_ticket(name);
        });
        if has_lost_its_tenant {
            return Err(CallProvider::missing());
        }
        let mut route = None;
        if let Some(stream) = stream {
            let route = route.insert(shared.route(head.path(), Some(stream.membership())));
            *attempt = stream.attempt(route, attempt.token().clone())?;
        } else {
            recording.start(request.body_mut(), limit);
            if attempt.is_risky() {
                let sure = recording.is_kept()
                    && (repeat == Repeat::Safe || recording.shape().is_single());
                let replayable = if sure { Replayable::Yes } else { Replayable::No };
                *attempt = Attempt::first(
                    attempt.token().clone(),
                    &shared.route(head.path(), None),
                    replayable,
                );
            }
        }
        if !shared.authorize(attempt.token(), request.headers_mut())? {
            return Ok(None);
        }
        if let Some(stream) = stream
            && let Some(route) = route
        {
            stream.note_sent(route, attempt.clone(), shared.turns(), request);
        }
        if !recording.shape().is_single() {
            *live_since = live_now(attempt.token());
        }
        Ok(Some(call))
    }

    /// A call that has kept nothing yet. It is large, so it is allocated first and then built in its place.
    #[inline(always)]
    fn boxed(shared: Arc<Shared>, target: Target, repeat: Repeat, token: Token) -> Box<Self> {
        let (stream, place) = (stream_of(&target), Box::new_uninit());
        let attempt = Attempt::new(token);
        Box::write(
            place,
            Self {
                shared,
                head: Head::new(target),
                recording: Recording::new(),
                repeat,
                attempt,
                live_since: None,
                delivered: Delivered::Nothing,
                encoding: None,
                retry: None,
                membership: None,
                stream,
            },
        )
    }

    /// Notes that the caller is getting the response headers.
    #[inline]
    pub(super) fn on_headers(&mut self) {
        if self.delivered == Delivered::Nothing {
            self.delivered = Delivered::Headers;
            self.shared.note_reached();
            if self.repeat == Repeat::AfterRejection {
                self.recording.keep_if_single();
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

    /// Looks at the status in `headers`, if there is one.
    #[inline(always)]
    pub(super) fn on_status(&mut self, headers: &HeaderMap) -> Option<Judgement> {
        let judgement = self.shared.settings().classifier.judge(headers)?;
        if judgement == Judgement::Accepted && self.delivered != Delivered::Message {
            self.note_accepted();
        }
        Some(judgement)
    }

    #[inline]
    fn note_accepted(&mut self) {
        // On a reconnecting stream, a message can itself be a rejection.
        if self.stream.is_none() {
            self.attempt.note_accepted(self.shared.account(), self.head.path());
            if self.retry.is_some() {
                self.membership = self.retry.take().map(|retry| retry.into_membership());
            }
        }
    }

    /// Makes attempts until there is a response that the caller should have.
    pub(super) async fn settle(
        mut self: Box<Self>,
        mut received: Received,
    ) -> Result<Reply, Status> {
        loop {
            let mut response = match received {
                Ok(response) => response,
                Err(failure) => {
                    let body = self.recover_from_failure(failure).await?;
                    received = self.send(body).await;
                    continue;
                }
            };
            self.shared.note_reached();
            let judgement = if rejection::translate_page(&mut response) {
                // A proxy's page says nothing for the token.
                self.shared.settings().classifier.judge(response.headers())
            } else {
                self.on_status(response.headers())
            };
            match judgement {
                Some(Judgement::Rejected) => {}
                Some(_) => return Ok((response, None)),
                None => {
                    if self.delivered == Delivered::Nothing {
                        self.encoding =
                            response.headers().get(&GRPC_ENCODING).cloned().map(Box::new);
                    }
                    self.on_headers();
                    return Ok((response, Some(self)));
                }
            }
            // Dropping the body frees the old attempt's stream.
            let rejection = response.map(drop);
            match self.recover_from_rejection(rejection.headers()).await {
                Ok(Some(body)) => received = self.send(body).await,
                end => {
                    self.recording.cancel();
                    return end.map(|_| (rejection.map(|()| Body::empty()), None));
                }
            }
        }
    }

    /// Plans the next attempt, and returns its body. `None` passes the rejection on as it is.
    async fn recover_from_rejection(
        &mut self,
        rejection: &HeaderMap,
    ) -> Result<Option<Body>, Status> {
        if let Some(stream) = &self.stream {
            let route = self.shared.route(self.head.path(), Some(stream.membership()));
            stream.note_rejected(route, self.attempt.clone());
            return Ok(None);
        }
        let lasted = self.live_since.map(|since| since.elapsed());
        let token = self.attempt.token();
        let expired = lasted.is_some_and(|lasted| token.expired_during(lasted, wall_clock()));
        if lasted.is_some_and(|lasted| recovery::served(lasted, self.delivered, expired)) {
            // A quiet stream can outlast many tokens, and each of them did its job.
            self.note_accepted();
        }
        let reason = recovery::reason(self.recording.shape(), self.delivered);
        tracing::debug!(method = self.head.path(), %reason, "token rejected");

        let (attempt, deadline) = (self.attempt.clone(), self.head.deadline());
        let may_replay = |shape| recovery::may_replay(shape, self.repeat, self.delivered, expired);
        let body = self.recording.rewind(may_replay);
        let how = Rejection {
            is_final: body.is_none(),
            cut: self.delivered == Delivered::Message,
            claims: challenge::claims(rejection),
            is_guess: false,
        };
        let (deadline, retry) =
            (if how.is_final { Deadline::default() } else { deadline }, self.retry());
        let next = deadline.limit("a token", retry.after_rejection(&attempt, reason, how)).await;
        match next.map_err(|late| with_cause(late, retry))? {
            // A custom format has only now learnt that the caller had set one of its headers.
            Ok(next) if attempt.token().is_none() && !self.takes(next.token())? => Ok(None),
            Ok(next) => {
                self.attempt = next;
                Ok(body)
            }
            Err(Stop::Provider(error)) => Err(error.into()),
            Err(Stop::GaveUp(Cause { again: true, .. })) => {
                Err(rejection::rejected_again(rejection, attempt.token()))
            }
            Err(Stop::GaveUp(_)) => Ok(None),
        }
    }

    /// Returns the body for another attempt, if the last one never left.
    async fn recover_from_failure(&mut self, failure: Status) -> Result<Body, Status> {
        if let Some(retry) = self.retry.as_ref().filter(|retry| retry.hindrance().is_some())
            && let Err(late) = self.head.deadline().check("the server")
        {
            return Err(with_cause(late, retry));
        }
        let size = self.head.metadata_size() + self.attempt.token().expose().len();
        let (event, failure) = match Unsent::find(&failure) {
            Some(Unsent::Refused) => (Event::Unsent, failure),
            Some(Unsent::NoConnection) if self.shared.has_reached_a_server() => {
                (Event::Unsent, failure)
            }
            // Each such attempt can cost all other calls their connection.
            Some(Unsent::Blamed) if self.retry().route().membership.blame() => {
                let is_new = self.stream.as_ref().is_none_or(|own| own.untried_size().is_some());
                return Err(transport::blamed(&failure, is_new.then_some(size)));
            }
            Some(Unsent::Blamed) => {
                let is_large = size > transport::ALWAYS_FITS;
                (Event::Blamed { is_large }, transport::blamed(&failure, None))
            }
            _ => return Err(failure),
        };
        let Some(body) = self.recording.rewind(|_| true) else { return Err(failure) };
        let (unsent, deadline) = (self.attempt.clone(), self.head.deadline());
        let next = self.retry().after_unsent(&unsent, event);
        self.attempt = match deadline.limit("a token", next).await? {
            Ok(next) => next,
            Err(Stop::Provider(error)) => return Err(error.into()),
            Err(Stop::GaveUp(_)) => return Err(failure),
        };
        Ok(body)
    }

    fn takes(&self, token: &Token) -> Result<bool, Status> {
        Ok(self.shared.authorize(token, self.head.rebuild(Body::empty()).headers_mut())?)
    }

    fn retry(&mut self) -> &mut Retry {
        self.retry.get_or_insert_with(|| {
            let membership =
                self.stream.as_ref().map(StreamScope::membership).or(self.membership.take());
            let route = self.shared.route(self.head.path(), membership);
            Box::new(Retry::new(route, self.head.deadline().at()))
        })
    }

    async fn send(&mut self, body: Body) -> Received {
        let mut request = self.head.rebuild(body);
        self.shared.authorize(self.attempt.token(), request.headers_mut())?;
        if self.delivered == Delivered::Headers {
            // The caller's decoder is set up, so the server may not choose another compression now.
            let encoding =
                self.encoding.as_deref().cloned().unwrap_or(HeaderValue::from_static("identity"));
            request.headers_mut().insert(&GRPC_ACCEPT_ENCODING, encoding);
        }
        self.live_since = live_now(self.attempt.token());
        self.shared.sender().send(request, self.head.deadline()).await
    }
}

/// The reconnecting stream that is opening a call. An outer layer names it, for the call may have changed tasks.
#[inline(always)]
fn stream_of(target: &Target) -> Option<StreamScope> {
    target.extension().cloned().or_else(StreamScope::current)
}

fn live_now(token: &Token) -> Option<Instant> {
    (!token.is_expired_at(wall_clock())).then(Instant::now)
}

/// Adds to `late`, a missed deadline, what the call had been held up by.
fn with_cause(late: Status, retry: &Retry) -> Status {
    match retry.hindrance() {
        Some(cause) => Status::deadline_exceeded(format!("{}; {cause}", late.message())),
        None => late,
    }
}
