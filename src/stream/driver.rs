//! The state machine behind every stream: open, read, refresh or back off, open again.
//!
//! It has no task and no queue. It moves only while it is polled, so a slow reader slows the server.

use std::error::Error;
use std::iter::successors;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::stream::BoxStream;
use tokio::time::{Instant, Sleep, sleep};
use tonic::{Code, Status};

use super::ReconnectPolicy;
use super::tally::{Life, Tally};
use crate::provider::Replacement;
use crate::rt::{BoxFuture, wall_clock};
use crate::stream_scope::{Credentials, StreamScope};
use crate::telemetry;
use crate::token::{
    Token, TokenError, TokenErrorKind, TokenRefreshContext, TokenRefreshReason, Verdict,
    rejected_again,
};

const REASON: TokenRefreshReason = TokenRefreshReason::StreamUnauthenticated;

pub(super) type Messages<M> = BoxStream<'static, Result<M, Status>>;
pub(super) type Opening<M> = BoxFuture<'static, Result<Messages<M>, Status>>;

/// The user's half: how to open the call, and where it has got to.
pub(super) trait Opener<M>: Send {
    fn open(&mut self) -> Opening<M>;
    fn advance(&mut self, message: &M);
}

type IsRejection<M> = Box<dyn Fn(&M) -> bool + Send>;

/// Something that the reader or a handle should learn of.
pub(super) enum Step<M> {
    Message(M),
    Connected,
    Disconnected(Status),
    /// A try to open the call, or to get a token for it, has failed.
    Failed(Status),
    Reopening,
    End(Option<Status>),
}

pub(super) struct Driver<M> {
    opener: Box<dyn Opener<M>>,
    pub(super) policy: ReconnectPolicy,
    pub(super) is_rejection: Option<IsRejection<M>>,
    phase: Phase<M>,
    tally: Tally,
    /// What the last rejection was mended with.
    replacement: Option<Replacement>,
}

enum Phase<M> {
    /// About to call the user's closure.
    Start,
    /// Waiting for the response headers.
    Opening(Opening<M>, Connection),
    /// Reading messages.
    Open(Messages<M>, Connection),
    /// Waiting for a new token, after any back-off.
    Refreshing(BoxFuture<'static, Result<Replacement, TokenError>>, Credentials, Status),
    /// Backing off.
    Waiting(Pin<Box<Sleep>>),
    /// All that is left is to say so.
    Ending(Option<Status>),
}

/// One call. Dropping it cancels the request.
#[derive(Default)]
struct Connection {
    scope: StreamScope,
    /// When the headers came, or until then, when the call was made.
    since: Option<Instant>,
    delivered: bool,
    /// Runs while the reader waits. Time that it spends elsewhere is not the server's silence.
    silence: Option<Pin<Box<Sleep>>>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.scope.close();
    }
}

/// How a call ended.
enum Ending {
    Clean,
    Silent(Duration),
    Refused,
    Error(Status),
}

impl Connection {
    fn poll_silence(&mut self, limit: Option<Duration>, cx: &mut Context<'_>) -> Poll<Ending> {
        let Some(limit) = limit else { return Poll::Pending };
        let silence = self.silence.get_or_insert_with(|| Box::pin(sleep(limit)));
        silence.as_mut().poll(cx).map(|()| Ending::Silent(limit))
    }

    fn was_rejected(&self, ending: &Ending) -> bool {
        match ending {
            Ending::Clean | Ending::Silent(_) => false,
            Ending::Refused => true,
            Ending::Error(status) => {
                self.scope.was_rejected() || status.code() == Code::Unauthenticated
            }
        }
    }

    /// How long the server is known to have served the call. Many send their headers only with the
    /// first message, so a quiet stream can live through a whole token without them.
    fn lasted(&self, opened: bool, rejected: bool, policy: &ReconnectPolicy) -> Duration {
        let lasted = self.since.map(|since| since.elapsed()).unwrap_or_default();
        let expired = || {
            let token = self.scope.credentials().map(|credentials| credentials.token);
            token.is_some_and(|token| token.expired_during(lasted, wall_clock()))
        };
        let served = opened || (rejected && (lasted >= policy.healthy_after || expired()));
        if served { lasted } else { Duration::ZERO }
    }

    fn note_accepted(&self, tally: &Tally) {
        if let Some(credentials) = self.scope.credentials() {
            credentials.token.note(Verdict::accepted(tally.rejections.saturating_add(1)));
        }
    }
}

impl<M: 'static> Driver<M> {
    pub(super) fn new(opener: Box<dyn Opener<M>>) -> Self {
        Self {
            opener,
            policy: ReconnectPolicy::default(),
            is_rejection: None,
            phase: Phase::Start,
            tally: Tally::default(),
            replacement: None,
        }
    }

    #[inline]
    pub(super) fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Step<M>> {
        let Phase::Open(messages, connection) = &mut self.phase else {
            return self.poll_closed(cx);
        };
        let ending = match messages.as_mut().poll_next(cx) {
            Poll::Ready(Some(Ok(message))) => {
                if !self.is_rejection.as_ref().is_some_and(|is_rejection| is_rejection(&message)) {
                    if !std::mem::replace(&mut connection.delivered, true) {
                        connection.note_accepted(&self.tally);
                    }
                    connection.silence = None;
                    self.opener.advance(&message);
                    return Poll::Ready(Step::Message(message));
                }
                Ending::Refused
            }
            Poll::Ready(Some(Err(status))) => Ending::Error(status),
            Poll::Ready(None) => Ending::Clean,
            Poll::Pending => ready!(connection.poll_silence(self.policy.idle_timeout, cx)),
        };
        Poll::Ready(Step::Disconnected(self.close(ending)))
    }

    #[cold]
    fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<Step<M>> {
        loop {
            match &mut self.phase {
                Phase::Start => {
                    let mut connection = Connection::default();
                    connection.since = Some(Instant::now());
                    let opening = connection.scope.enter(|| self.opener.open());
                    self.phase = Phase::Opening(Box::pin(opening), connection);
                }
                Phase::Opening(opening, connection) => {
                    let ending = match opening.as_mut().poll(cx) {
                        Poll::Ready(Ok(messages)) => {
                            let mut connection = std::mem::take(connection);
                            (connection.since, connection.silence) = (Some(Instant::now()), None);
                            self.phase = Phase::Open(messages, connection);
                            return Poll::Ready(Step::Connected);
                        }
                        Poll::Ready(Err(status)) => Ending::Error(status),
                        Poll::Pending => {
                            ready!(connection.poll_silence(self.policy.idle_timeout, cx))
                        }
                    };
                    return Poll::Ready(Step::Failed(self.close(ending)));
                }
                Phase::Open(..) => return self.poll_step(cx),
                Phase::Refreshing(refresh, rejected, status) => {
                    match ready!(refresh.as_mut().poll(cx)) {
                        Ok(replacement) if *replacement.token() == rejected.token => {
                            // There is no other token yet, and the same one is not worth a call.
                            let (rejected, status) = (rejected.clone(), status.clone());
                            self.replacement = None;
                            self.phase = match replacement.next_try() {
                                Some(wait) => self.refresh(wait, rejected, status),
                                None => {
                                    self.after_rejection(Some(rejected), status, Life::default())
                                }
                            };
                        }
                        Ok(replacement) => {
                            telemetry::retry(REASON);
                            self.replacement = Some(replacement);
                            self.phase = Phase::Start;
                            return Poll::Ready(Step::Reopening);
                        }
                        Err(error) => {
                            self.tally.excuse_rejection();
                            let (outage, status) = (error.kind().is_outage(), Status::from(error));
                            self.phase = self.after_interruption(outage, Some(status.clone()));
                            return Poll::Ready(Step::Failed(status));
                        }
                    }
                }
                Phase::Waiting(wait) => {
                    ready!(wait.as_mut().poll(cx));
                    self.phase = Phase::Start;
                    return Poll::Ready(Step::Reopening);
                }
                Phase::Ending(status) => return Poll::Ready(Step::End(status.take())),
            }
        }
    }

    /// Drops the call, plans what follows, and returns why it ended.
    #[cold]
    fn close(&mut self, ending: Ending) -> Status {
        let (connection, opened) = match std::mem::replace(&mut self.phase, Phase::Start) {
            Phase::Open(_, connection) => (connection, true),
            Phase::Opening(_, connection) => (connection, false),
            _ => (Connection::default(), false),
        };
        let rejected = connection.was_rejected(&ending);
        let lasted = connection.lasted(opened, rejected, &self.policy);
        let life = Life { lasted, delivered: connection.delivered };
        if life.proves_token() {
            connection.note_accepted(&self.tally);
            self.replacement = None;
        }
        self.tally.connection_ended(&self.policy, life);

        let credentials = connection.scope.credentials();
        let status = match &ending {
            Ending::Clean => Status::ok("the server ended the stream"),
            Ending::Silent(limit) => {
                Status::unavailable(format!("the stream was silent for {limit:?}"))
            }
            Ending::Refused => {
                Status::unauthenticated("a message said that the token is not valid")
            }
            Ending::Error(status) => status.clone(),
        };
        tracing::debug!(code = ?status.code(), ?lasted, "stream disconnected");
        let error = Some(status.clone());
        self.phase = match (ending, provider_failure(&status)) {
            (Ending::Clean, _) => self.after_interruption(self.policy.reopen_on_end, None),
            (Ending::Silent(_), _) => self.after_interruption(true, error),
            (_, Some(kind)) => self.after_interruption(kind.is_outage(), error),
            _ if rejected => self.after_rejection(credentials, status.clone(), life),
            _ => self.after_interruption((self.policy.reconnect_if)(&status), error),
        };
        status
    }

    fn after_interruption(&mut self, reconnect: bool, error: Option<Status>) -> Phase<M> {
        match reconnect.then(|| self.tally.interrupted(&self.policy)).flatten() {
            Some(wait) => Phase::Waiting(Box::pin(sleep(wait))),
            None => Phase::Ending(error),
        }
    }

    fn after_rejection(
        &mut self,
        rejected: Option<Credentials>,
        status: Status,
        life: Life,
    ) -> Phase<M> {
        let token: Option<&Token> = rejected.as_ref().map(|rejected| &rejected.token);
        let mended_with = self.replacement.take().filter(|last| Some(last.token()) == token);
        let adopted = mended_with.as_ref().is_some_and(|last| !last.is_issued());
        if let Some(last) = mended_with.filter(Replacement::is_issued) {
            last.token().note(Verdict::RejectedOnRetry);
        }
        let Some(wait) = self.tally.rejected(&self.policy, life, adopted) else {
            let repeated = self.tally.rejections > 1;
            return Phase::Ending(Some(if repeated {
                rejected_again(&status, token)
            } else {
                status
            }));
        };
        // Where the layer did not see the scope, it has started the refresh itself.
        let Some(rejected) = rejected else { return Phase::Waiting(Box::pin(sleep(wait))) };
        self.refresh(wait, rejected, status)
    }

    fn refresh(&self, wait: Duration, rejected: Credentials, status: Status) -> Phase<M> {
        let context = TokenRefreshContext::new(REASON).with_attempt(self.tally.rejections);
        let replace = rejected.provider.clone().replace(Some(rejected.token.clone()), context);
        let refresh = async move {
            if !wait.is_zero() {
                sleep(wait).await;
            }
            replace.await
        };
        Phase::Refreshing(Box::pin(refresh), rejected, status)
    }
}

/// Why the layer had no token for the call, if that is what `status` says.
fn provider_failure(status: &Status) -> Option<TokenErrorKind> {
    successors(status.source(), |&error| error.source())
        .find_map(|error| error.downcast_ref::<TokenError>())
        .map(TokenError::kind)
        .filter(|&kind| kind != TokenErrorKind::RejectedAgain)
}
