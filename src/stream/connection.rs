//! One call of a stream, and what its end says about the token.

use std::error::Error as _;
use std::iter::successors;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};
use tonic::{Code, ConnectError, Status};

use crate::challenge;
use crate::recovery::Life;
use crate::rt::wall_clock;
use crate::stream_scope::StreamScope;
use crate::token::{TokenError, redact};

/// Dropping it cancels the request.
pub(crate) struct Connection {
    scope: StreamScope,
    /// When the headers came, or until then, when the call was made.
    since: Instant,
    /// How long the calls that were handed over to this one had lasted.
    inherited: Duration,
    opened: bool,
    delivered: bool,
    /// Whether the server has been seen to send its headers with no message. Many do not.
    headers_come_early: bool,
    /// Runs while the reader waits. Time that it spends elsewhere is not the server's silence.
    silence: Option<Pin<Box<Sleep>>>,
}

/// How a call ended.
pub(crate) enum Ending {
    Clean,
    Silent(Duration),
    /// A message said that the token is not valid.
    Refused(Status),
    Error(Status),
}

impl Ending {
    /// Whether the transport had a connection for the call, and lost it. A server's status has no source.
    pub(super) fn is_broken_connection(&self) -> bool {
        let Self::Error(status) = self else { return false };
        let mut causes = successors(status.source(), |&error| error.source());
        status.source().is_some()
            && !causes.any(|cause| cause.is::<ConnectError>() || cause.is::<TokenError>())
    }

    /// Whether the connection broke under the call, and the server did not just refuse or reset that.
    fn is_closed_socket(&self) -> bool {
        let Self::Error(status) = self else { return false };
        let mut causes = successors(status.source(), |&error| error.source());
        self.is_broken_connection() && causes.any(|cause| cause.is::<std::io::Error>())
    }

    /// Whether it is a rejection by any server's standard, and not just by the user's classifier.
    pub(super) fn is_unauthenticated(&self) -> bool {
        let status = self.status();
        challenge::is_rejection(status.code(), status.metadata().as_ref(), |code| {
            code == Code::Unauthenticated
        })
    }

    pub(super) fn status(&self) -> Status {
        match self {
            Self::Clean => Status::ok("the server ended the stream"),
            Self::Silent(limit) => {
                Status::unavailable(format!("the stream was silent for {limit:?}"))
            }
            Self::Refused(status) | Self::Error(status) => status.clone(),
        }
    }
}

impl Connection {
    pub(super) fn new(scope: StreamScope) -> Self {
        Self {
            scope,
            since: Instant::now(),
            inherited: Duration::ZERO,
            opened: false,
            delivered: false,
            headers_come_early: false,
            silence: None,
        }
    }

    pub(super) fn scope(&self) -> &StreamScope {
        &self.scope
    }

    pub(super) fn has_headers(&self) -> bool {
        self.opened
    }

    pub(super) fn headers_come_early(&self) -> bool {
        self.headers_come_early
    }

    /// Whether a further message would change nothing here.
    #[inline]
    pub(super) fn is_flowing(&self) -> bool {
        self.delivered && self.silence.is_none()
    }

    /// Counts the life of `old` as part of this call's, since the reader has seen no break.
    pub(super) fn continue_from(&mut self, old: &Self) {
        self.inherited = old.inherited + self.since.saturating_duration_since(old.since);
        self.headers_come_early |= old.headers_come_early;
    }

    /// The ending for a message that rejects the token with these `words`.
    pub(super) fn refused(&self, words: &str) -> Ending {
        let mut message = "a message said that the token is not valid".to_owned();
        let sent = self.scope.sent();
        if !words.is_empty() {
            let tokens =
                Vec::from_iter(sent.iter().flat_map(|sent| sent.attempt.token().secrets()));
            message = format!("{message}: {}", redact(words, &tokens));
        }
        if sent.is_empty() {
            const HINT: &str = "the stream knows of no token provider and cannot refresh; name one with `.provider(...)`";
            tracing::warn!("{HINT}");
            message = format!("{message}; {HINT}");
        }
        Ending::Refused(Status::unauthenticated(message))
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
        self.headers_come_early |= self.opened && !self.delivered;
        let Some(limit) = limit else { return Poll::Pending };
        let silence = self.silence.get_or_insert_with(|| Box::pin(sleep(limit)));
        silence.as_mut().poll(cx).map(|()| Ending::Silent(limit))
    }

    /// The status of `ending`. At a header of over 8 KiB, nginx just closes the connection, with all its calls.
    /// So that status names the size if a call with so much metadata has broken at once for the second time.
    pub(super) fn status(&self, ending: &Ending) -> Status {
        let at_once = !self.opened && self.since.elapsed() < Duration::from_secs(2);
        match self.scope.untried_size().filter(|_| at_once && ending.is_closed_socket()) {
            Some(bytes @ 8193..) if self.scope.membership().blame() => {
                Status::resource_exhausted(format!(
                    "the server closed the connection twice; the call's metadata of {bytes} bytes \
                     is probably too large"
                ))
            }
            _ => ending.status(),
        }
    }

    pub(super) fn was_rejected(&self, ending: &Ending) -> bool {
        match ending {
            Ending::Error(_) if self.scope.was_rejected() => true,
            ending => ending.is_unauthenticated(),
        }
    }

    /// What the server is known to have done for the call. Many send their headers only with the first
    /// message, so a quiet stream can live through a whole token without them.
    pub(super) fn life(&self, ending: &Ending, healthy_after: Duration) -> Life {
        let lasted = self.inherited + self.since.elapsed();
        let expired = || {
            self.scope
                .sent()
                .iter()
                .any(|sent| sent.attempt.token().expired_during(lasted, wall_clock()))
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
