use std::fmt;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use tonic::Status;

use crate::rt::Mutex;

/// What a stream is doing, as of the last time that it was polled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StreamState {
    /// It is opening the call, or has yet to be polled.
    #[default]
    Connecting,
    /// The call is open.
    Connected,
    /// It is waiting for a token, or backing off.
    Waiting,
    /// It has ended, or was stopped or dropped.
    Closed,
}

/// Watches and stops a stream from anywhere. It does not keep the stream alive.
#[derive(Clone)]
pub struct StreamHandle {
    pub(super) monitor: Arc<Monitor>,
    pub(super) stream: Weak<dyn Cancel>,
}

pub(super) trait Cancel: Send + Sync {
    /// Drops the call, unless the stream is being polled: the poll then does so as it returns.
    fn cancel(&self);
}

const STOPPED: u8 = 1;
/// A handle has asked for the time of the last message, so the next one gets its time noted.
const ASKED: u8 = 2;

#[derive(Default)]
pub(super) struct Monitor {
    pub(super) seen: Mutex<Seen>,
    /// A set of [`STOPPED`] and [`ASKED`]. The reader looks at it for each message.
    flags: AtomicU8,
    pub(super) reader: AtomicWaker,
    /// The first message that was noted, and the nanoseconds from it to the last.
    first_message: OnceLock<Instant>,
    last_message: AtomicU64,
}

#[derive(Default)]
pub(super) struct Seen {
    pub(super) state: StreamState,
    pub(super) last_error: Option<Status>,
    pub(super) hand_overs: u64,
    pub(super) gaps: u64,
}

impl Monitor {
    pub(super) fn stop(&self) {
        self.flags.fetch_or(STOPPED, Ordering::SeqCst);
        self.reader.wake();
    }

    /// Whether no handle wants anything of the reader.
    #[inline]
    pub(super) fn is_calm(&self) -> bool {
        self.flags.load(Ordering::SeqCst) == 0
    }

    pub(super) fn note_message(&self, now: Instant) {
        if !self.is_calm() {
            self.flags.fetch_and(!ASKED, Ordering::SeqCst);
        }
        let since_first = now - *self.first_message.get_or_init(|| now);
        self.last_message.store(since_first.as_nanos() as u64, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn is_stopped(&self) -> bool {
        self.flags.load(Ordering::SeqCst) & STOPPED != 0
    }
}

impl StreamHandle {
    /// What the stream is doing.
    pub fn state(&self) -> StreamState {
        if self.monitor.is_stopped() { StreamState::Closed } else { self.monitor.seen.lock().state }
    }

    /// The last error, whether or not the stream has recovered from it.
    pub fn last_error(&self) -> Option<Status> {
        self.monitor.seen.lock().last_error.clone()
    }

    /// When the reader last took a message. The stream records this only once its first handle has
    /// been made.
    ///
    /// While messages arrive microseconds apart, the stream does not read the clock for each one.
    /// The result may then be the time of an earlier message, at most 256 before the last.
    pub fn last_message_at(&self) -> Option<Instant> {
        self.monitor.flags.fetch_or(ASKED, Ordering::SeqCst);
        let since_first = Duration::from_nanos(self.monitor.last_message.load(Ordering::Relaxed));
        Some(*self.monitor.first_message.get()? + since_first)
    }

    /// How often the stream has moved to a new token by a [hand-over](super::ReconnectingStream::hand_over),
    /// with no message lost.
    pub fn hand_over_count(&self) -> u64 {
        self.monitor.seen.lock().hand_overs
    }

    /// How many times the stream has reconnected after a gap in which it had no open call, for
    /// example after a revocation. Messages that the server sent during a gap are lost, unless the
    /// stream resumes from a cursor. A hand-over that may have missed a message counts as a gap too.
    ///
    /// The count grows before the reader gets the first message after the gap.
    pub fn gap_count(&self) -> u64 {
        self.monitor.seen.lock().gaps
    }

    /// Cancels the call or the back-off, and ends the stream without an error.
    pub fn stop(&self) {
        self.monitor.stop();
        if let Some(stream) = self.stream.upgrade() {
            stream.cancel();
        }
    }
}

impl fmt::Debug for StreamHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StreamHandle").field("state", &self.state()).finish_non_exhaustive()
    }
}
