//! The record of which fault was injected when. Times count from the start of the run.

use std::sync::Mutex;
use std::time::{Duration, Instant};

/// A way in which the clients' tokens are replaced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Ending {
    Revocation,
    LoginRevocation,
    EarlyExpiry,
    /// A client refreshes, and its old token stays valid.
    EarlyRefresh,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    SlowSource,
    FailingSource,
    PanickingSource,
    /// The next few fetches fail.
    SourceBlip,
    FailingStore,
    FlakyStore,
    /// The server learns of each new token late.
    Lag,
    /// Every new token is rejected, and the older ones are not.
    ProxyLacksKey,
    /// The next few tokens are revoked before their first use.
    RevokedAtIssue,
    ShortLifetime,
    ClockAhead,
    ClockBack,
    GoAway,
    /// The server drops its connections, and refuses new ones for a while.
    Restart,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Injected {
    /// Episodes that follow each other with no time to recover in between.
    Spell,
    Ending(Ending),
    Fault(Fault),
    /// The server sends response headers before each rejection.
    HeadersFirst,
    /// The connections were dropped between two phases.
    Rest,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    pub(crate) what: Injected,
    pub(crate) from: Duration,
    /// [`Duration::MAX`] while it lasts.
    pub(crate) to: Duration,
}

impl Span {
    pub(crate) fn cuts_calls(&self) -> bool {
        matches!(self.what, Injected::Ending(ending) if ending != Ending::EarlyRefresh)
    }

    /// Whether it keeps a client from getting a new token that the server accepts.
    pub(crate) fn withholds_tokens(&self) -> bool {
        use Fault::*;
        let Injected::Fault(fault) = self.what else { return false };
        matches!(fault, FailingSource | PanickingSource | SourceBlip | FailingStore | FlakyStore)
            || matches!(fault, Lag | ProxyLacksKey | RevokedAtIssue)
    }
}

pub(crate) struct Timeline {
    start: Instant,
    spans: Mutex<Vec<Span>>,
}

impl Timeline {
    pub(crate) fn new() -> Self {
        Self { start: Instant::now(), spans: Mutex::default() }
    }

    pub(crate) fn now(&self) -> Duration {
        self.start.elapsed()
    }

    pub(crate) fn begin(&self, what: Injected) {
        self.spans.lock().unwrap().push(Span { what, from: self.now(), to: Duration::MAX });
    }

    /// Ends the newest span of this kind, whose effect lasts for `tail` more.
    pub(crate) fn end(&self, what: Injected, tail: Duration) {
        let mut spans = self.spans.lock().unwrap();
        spans.iter_mut().rfind(|span| span.what == what).unwrap().to = self.now() + tail;
    }

    /// Records something that is over at once.
    pub(crate) fn during(&self, what: Injected, inject: impl FnOnce()) {
        self.begin(what);
        inject();
        self.end(what, Duration::ZERO);
    }

    pub(crate) fn endings_since(&self, then: Duration) -> usize {
        let spans = self.spans.lock().unwrap();
        spans.iter().rev().take_while(|span| span.from >= then).filter(|s| s.cuts_calls()).count()
    }

    /// Oldest first.
    pub(crate) fn spans(&self) -> Vec<Span> {
        self.spans.lock().unwrap().clone()
    }

    pub(crate) fn clear(&self) {
        *self.spans.lock().unwrap() = Vec::new();
    }
}
