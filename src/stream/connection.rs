//! One call of a stream, and what its end says about the token.

use std::error::Error as _;
use std::iter::successors;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};
use tonic::{Code, ConnectError, Status};

use crate::recovery::Life;
use crate::retry::Attempt;
use crate::rt::wall_clock;
use crate::stream_scope::StreamScope;
use crate::token::TokenError;

/// Dropping it cancels the request.
pub(super) struct Connection {
    scope: StreamScope,
    /// When the headers came, or until then, when the call was made.
    since: Instant,
    opened: bool,
    delivered: bool,
    /// Runs while the reader waits. Time that it spends elsewhere is not the server's silence.
    silence: Option<Pin<Box<Sleep>>>,
}

/// How a call ended.
pub(super) enum Ending {
    Clean,
    Silent(Duration),
    /// A message said that the token is not valid.
    Refused,
    Error(Status),
}

impl Ending {
    /// Whether the transport had a connection for the call, and lost it. A server's status has no source.
    fn is_broken_connection(&self) -> bool {
        let Self::Error(status) = self else { return false };
        let mut causes = successors(status.source(), |&error| error.source());
        status.source().is_some()
            && !causes.any(|cause| cause.is::<ConnectError>() || cause.is::<TokenError>())
    }

    pub(super) fn status(&self) -> Status {
        match self {
            Self::Clean => Status::ok("the server ended the stream"),
            Self::Silent(limit) => {
                Status::unavailable(format!("the stream was silent for {limit:?}"))
            }
            Self::Refused => Status::unauthenticated("a message said that the token is not valid"),
            Self::Error(status) => status.clone(),
        }
    }
}

impl Connection {
    /// `planned` is the attempt to make, if a rejection has decided that.
    pub(super) fn new(planned: Option<Attempt>) -> Self {
        let (scope, since) = (StreamScope::new(planned), Instant::now());
        Self { scope, since, opened: false, delivered: false, silence: None }
    }

    pub(super) fn scope(&self) -> &StreamScope {
        &self.scope
    }

    pub(super) fn on_headers(&mut self) {
        (self.since, self.opened, self.silence) = (Instant::now(), true, None);
    }

    #[inline]
    pub(super) fn on_message(&mut self) {
        if !std::mem::replace(&mut self.delivered, true) {
            self.scope.note_accepted();
        }
        self.silence = None;
    }

    pub(super) fn poll_silence(
        &mut self,
        limit: Option<Duration>,
        cx: &mut Context<'_>,
    ) -> Poll<Ending> {
        let Some(limit) = limit else { return Poll::Pending };
        let silence = self.silence.get_or_insert_with(|| Box::pin(sleep(limit)));
        silence.as_mut().poll(cx).map(|()| Ending::Silent(limit))
    }

    pub(super) fn was_rejected(&self, ending: &Ending) -> bool {
        match ending {
            Ending::Clean | Ending::Silent(_) => false,
            Ending::Refused => true,
            Ending::Error(status) => {
                self.scope.was_rejected() || status.code() == Code::Unauthenticated
            }
        }
    }

    /// What the server is known to have done for the call. Many send their headers only with the first
    /// message, so a quiet stream can live through a whole token without them.
    pub(super) fn life(&self, ending: &Ending, healthy_after: Duration) -> Life {
        let lasted = self.since.elapsed();
        let expired = || {
            let sent = self.scope.last_sent();
            sent.is_some_and(|sent| sent.attempt.token().expired_during(lasted, wall_clock()))
        };
        let served = self.opened
            || ending.is_broken_connection()
            || (self.was_rejected(ending) && (lasted >= healthy_after || expired()));
        Life { lasted: if served { lasted } else { Duration::ZERO }, delivered: self.delivered }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.scope.close();
    }
}
