use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tonic::Status;

use super::transient;
use crate::recovery::StreamLimits;

/// When a stream reconnects, and when it gives up.
///
/// ```
/// use std::time::Duration;
/// use tonic::Code;
/// use tonic_reauth::stream::ReconnectPolicy;
///
/// let policy = ReconnectPolicy::new()
///     .backoff(Duration::from_millis(100), Duration::from_secs(10))
///     .idle_timeout(Duration::from_secs(90))
///     .reconnect_if(|status| ReconnectPolicy::is_transient(status) || status.code() == Code::Internal);
/// ```
#[derive(Clone)]
#[must_use]
pub struct ReconnectPolicy {
    pub(super) limits: StreamLimits,
    pub(super) idle_timeout: Option<Duration>,
    pub(super) reopen_on_end: bool,
    pub(super) allow_subject_change: bool,
    pub(super) hand_over_buffer: usize,
    pub(super) reconnect_if: Arc<dyn Fn(&Status) -> bool + Send + Sync>,
}

impl Default for ReconnectPolicy {
    fn default() -> Self {
        Self {
            limits: StreamLimits::default(),
            idle_timeout: None,
            reopen_on_end: false,
            allow_subject_change: false,
            hand_over_buffer: 10_000,
            reconnect_if: Arc::new(Self::is_transient),
        }
    }
}

impl ReconnectPolicy {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the wait before a reconnect. It starts at `first` and doubles up to `max`: from 1 s to
    /// 60 s by default. A value under 1 ms counts as 1 ms.
    ///
    /// By default a stream skips this wait in two cases. If it loses a connection that had served
    /// for a second, it reopens within 100 ms. If its token is rejected, it retries as quickly as a
    /// call does. Once you set a back-off, the stream waits after every lost connection, and when it
    /// is rejected again and again. A first rejection is still retried at once.
    pub fn backoff(mut self, first: Duration, max: Duration) -> Self {
        [self.limits.backoff.first, self.limits.backoff.max] =
            [first, max].map(|wait| wait.max(Duration::from_millis(1)));
        self.limits.backoff_is_set = true;
        self
    }

    /// Sets the largest share, from 0 to 1, that is taken off each wait at random. The default is
    /// 0.2, which shortens a wait by up to a fifth.
    pub fn jitter(mut self, share: f64) -> Self {
        self.limits.backoff.jitter = share.clamp(0.0, 1.0);
        self
    }

    /// Sets how long a connection must last to count as healthy: 30 s by default. After a healthy
    /// connection, the back-off and the count of reconnects start over.
    pub fn healthy_after(mut self, duration: Duration) -> Self {
        self.limits.healthy_after = duration;
        self
    }

    /// Sets how many times the stream may reconnect without a [healthy](Self::healthy_after)
    /// connection. The next failure ends it. By default there is no limit. Reopening with a new
    /// token does not count.
    pub fn max_reconnects(mut self, count: u32) -> Self {
        self.limits.max_reconnects = Some(count);
        self
    }

    /// Ends the stream at this many rejections in a row. With 0 or 1 it ends at the first, with no
    /// refresh. Once you set this, the stream also [backs off](Self::backoff) between repeated
    /// rejections.
    ///
    /// By default a stream keeps trying for as long as the server answers `UNAUTHENTICATED` and the
    /// provider has new tokens. If the rejection takes another form, or the provider has no other
    /// token, the stream ends after five failed tries to recover.
    ///
    /// By default, a stream that is rejected for longer than a call's patience logs one warning,
    /// and shows the cause in [`last_error`](super::StreamHandle::last_error). While the answer is
    /// `UNAUTHENTICATED`, it waits at most 5 seconds between tries.
    ///
    /// The count starts over once a call has delivered a message or stayed open for a second.
    pub fn max_rejections(mut self, count: u32) -> Self {
        self.limits.max_rejections = Some(count);
        self
    }

    /// Reconnects when the reader has waited this long for the call to open, or for a message. There
    /// is no such limit by default.
    ///
    /// It also reopens a [`NotifierStream`](super::NotifierStream) that is silent because it has no
    /// topics.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = Some(timeout);
        self
    }

    /// Reconnects when the server ends the call with `OK`. By default that ends the stream.
    pub fn reopen_on_end(mut self) -> Self {
        self.reopen_on_end = true;
        self
    }

    /// Lets the stream go on when its provider logs in as someone else, for a service that swaps accounts.
    ///
    /// By default the stream ends with [`LoggedOut`](crate::TokenErrorKind::LoggedOut) if the tokens of the
    /// old and the new login are JWTs whose `sub` differs. A logout ends it in either case.
    pub fn allow_subject_change(mut self) -> Self {
        self.allow_subject_change = true;
        self
    }

    /// Sets how many messages the stream may buffer from each of its two calls during a
    /// [hand-over](super::ReconnectingStream::hand_over): 10,000 by default, and at least 1.
    pub fn hand_over_buffer(mut self, messages: usize) -> Self {
        self.hand_over_buffer = messages.max(1);
        self
    }

    /// Sets which errors lead to a reconnect, in place of [`is_transient`](Self::is_transient). The
    /// stream does not call `test` for a rejection, or for a failure to get a token.
    pub fn reconnect_if(mut self, test: impl Fn(&Status) -> bool + Send + Sync + 'static) -> Self {
        self.reconnect_if = Arc::new(test);
        self
    }

    /// True for `UNAVAILABLE`, `CANCELLED`, `DEADLINE_EXCEEDED`, `RESOURCE_EXHAUSTED` and `ABORTED`,
    /// for a reset, a GOAWAY or a lost connection, and for a proxy's error page with status 408, 425,
    /// 429 or 5xx, except 501 and 505.
    ///
    /// A server's own `INTERNAL` or `UNKNOWN` is not transient, and neither is a message that does not
    /// decode, or a message or metadata that is over a size limit: resuming would meet the same again.
    ///
    /// gRPC uses `RESOURCE_EXHAUSTED` for both a size limit and a quota, so this tells them apart
    /// by the status's text.
    ///
    /// Some proxies just close the connection when a call's metadata is too large. If that happens
    /// twice, and the metadata is over 4 KiB (8 KiB if the proxy gave no HTTP/2 error) and clearly
    /// larger than any that has worked for the stream, the stream counts it as a size limit.
    pub fn is_transient(status: &Status) -> bool {
        transient::is_transient(status)
    }
}

impl fmt::Debug for ReconnectPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReconnectPolicy")
            .field("backoff", &self.limits.backoff)
            .field("healthy_after", &self.limits.healthy_after)
            .field("max_reconnects", &self.limits.max_reconnects)
            .field("max_rejections", &self.limits.max_rejections)
            .field("idle_timeout", &self.idle_timeout)
            .field("reopen_on_end", &self.reopen_on_end)
            .field("allow_subject_change", &self.allow_subject_change)
            .finish_non_exhaustive()
    }
}
