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
    pub(super) hand_over_limit: usize,
    pub(super) reconnect_if: Arc<dyn Fn(&Status) -> bool + Send + Sync>,
}

impl Default for ReconnectPolicy {
    fn default() -> Self {
        Self {
            limits: StreamLimits::default(),
            idle_timeout: None,
            reopen_on_end: false,
            hand_over_limit: 10_000,
            reconnect_if: Arc::new(Self::is_transient),
        }
    }
}

impl ReconnectPolicy {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The wait before reconnecting starts at `first` and doubles up to `max`: from 1 s to 60 s by
    /// default. Neither is less than 1 ms.
    ///
    /// By default, a stream whose connection had served for a second reopens at once, and a rejected
    /// stream is as quick to try again as a call. Once this is set, both wait for the back-off.
    pub fn backoff(mut self, first: Duration, max: Duration) -> Self {
        [self.limits.backoff.first, self.limits.backoff.max] =
            [first, max].map(|wait| wait.max(Duration::from_millis(1)));
        self.limits.backoff_is_set = true;
        self
    }

    /// The largest share of a wait that chance takes off it, within 0 and 1: 0.2 by default.
    pub fn jitter(mut self, share: f64) -> Self {
        self.limits.backoff.jitter = share.clamp(0.0, 1.0);
        self
    }

    /// How long a connection must last for the wait and the count of reconnects to start over: 30 s
    /// by default.
    pub fn healthy_after(mut self, duration: Duration) -> Self {
        self.limits.healthy_after = duration;
        self
    }

    /// Ends the stream once it has reconnected this often with no healthy connection. By default it
    /// never gives up. Reopening with a new token does not count.
    pub fn max_reconnects(mut self, count: u32) -> Self {
        self.limits.max_reconnects = Some(count);
        self
    }

    /// Ends the stream at this many rejections in a row. At 1 or less it ends at the first, with no
    /// refresh. By default a stream keeps trying for as long as the server says `UNAUTHENTICATED` and the
    /// provider has new tokens. Any other kind of rejection ends it after five tries.
    pub fn max_rejections(mut self, count: u32) -> Self {
        self.limits.max_rejections = Some(count);
        self
    }

    /// Reconnects when the reader has waited this long for the call to open, or for a message. There
    /// is no such limit by default.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.idle_timeout = Some(timeout);
        self
    }

    /// Reconnects when the server ends the call with `OK`. By default that ends the stream.
    pub fn reopen_on_end(mut self) -> Self {
        self.reopen_on_end = true;
        self
    }

    /// How many messages a [hand-over](super::ReconnectingStream::hand_over) reads ahead of the reader on each
    /// of its two calls: 10,000 by default, and at least 1.
    pub fn hand_over_limit(mut self, messages: usize) -> Self {
        self.hand_over_limit = messages.max(1);
        self
    }

    /// Sets which errors lead to a reconnect, in place of [`is_transient`](Self::is_transient). It is
    /// not asked about rejections, or failures to get a token.
    pub fn reconnect_if(mut self, test: impl Fn(&Status) -> bool + Send + Sync + 'static) -> Self {
        self.reconnect_if = Arc::new(test);
        self
    }

    /// True for `UNAVAILABLE`, `CANCELLED`, `DEADLINE_EXCEEDED`, `RESOURCE_EXHAUSTED` and `ABORTED`,
    /// for a reset, a GOAWAY or a lost connection, and for a proxy's error page with status 408, 425,
    /// 429 or 5xx, except 501 and 505.
    ///
    /// A server's own `INTERNAL` or `UNKNOWN` is not transient, and neither is a message that does not
    /// decode or is over a size limit: resuming would meet the same message again.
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
            .finish_non_exhaustive()
    }
}
