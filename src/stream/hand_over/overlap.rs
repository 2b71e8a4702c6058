//! The second call, from its opening until it can take the first one's place.
//!
//! The server is assumed to put a call's subscriptions into effect within the time to settle, and then
//! to send it every message. So a message that the new call gets after that time, and that the old call
//! has too, shows that the old call has nothing more that the new one lacks.

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use crate::recovery::TimeLeft;
use crate::stream::call::{Call, Event, Setup};
use crate::stream::connection::Ending;

pub(super) struct Overlap<M, I> {
    call: Call<M>,
    timing: TimeLeft,
    /// What the new call has brought and the old one has not, as yet.
    held: VecDeque<Held<M, I>>,
    /// Since when the server has had the call's subscriptions, and their count then.
    since: Instant,
    subscriptions: u64,
    /// When either call last had a message.
    last_message: Instant,
    /// Both calls have had one message, and the new one had it after it had settled.
    met: bool,
    /// The old call has had a message after the new one had settled.
    old_was_busy: bool,
    /// The old call has had to wait for the reader, so it may have ended long before we see that.
    stalled: bool,
}

struct Held<M, I> {
    message: M,
    id: Option<I>,
    settled: bool,
}

impl<M: 'static, I> Overlap<M, I> {
    pub(super) fn new(call: Call<M>, timing: TimeLeft, subscriptions: u64) -> Self {
        let (now, held) = (Instant::now(), VecDeque::new());
        let (met, old_was_busy, stalled) = (false, false, false);
        Self {
            call,
            timing,
            held,
            since: now,
            subscriptions,
            last_message: now,
            met,
            old_was_busy,
            stalled,
        }
    }

    pub(super) fn timing(&self) -> TimeLeft {
        self.timing
    }

    pub(super) fn call(&self) -> &Call<M> {
        &self.call
    }

    fn is_settled(&self) -> bool {
        self.since.elapsed() >= self.timing.settle()
    }

    /// Notes that the old call has had messages, or has had to wait.
    pub(super) fn on_old(
        &mut self,
        had_messages: bool,
        stalled: bool,
        is_known: impl Fn(&I) -> bool,
    ) {
        self.stalled |= stalled;
        if had_messages || stalled {
            self.last_message = Instant::now();
        }
        if had_messages {
            self.old_was_busy |= self.is_settled();
            self.held.retain(|held| {
                let known = held.id.as_ref().is_some_and(&is_known);
                self.met |= known && held.settled;
                !known
            });
        }
    }

    /// Reads the new call, and holds up to `limit` of its messages. Fails if it ends.
    pub(super) fn read(
        &mut self,
        setup: &Setup<M>,
        identify: impl Fn(&M) -> Option<I>,
        is_known: impl Fn(&I) -> bool,
        limit: usize,
        cx: &mut Context<'_>,
    ) -> Result<(), Ending> {
        let subscriptions = setup.opener.subscriptions();
        if std::mem::replace(&mut self.subscriptions, subscriptions) != subscriptions {
            // One call may have the new topic before the other does.
            (self.since, self.met) = (Instant::now(), false);
            self.held.iter_mut().for_each(|held| held.settled = false);
        }
        let mut settled = self.is_settled();
        // The count also bounds the work of one poll.
        for _ in self.held.len()..limit {
            match self.call.poll_event(setup, cx) {
                Poll::Pending => return Ok(()),
                Poll::Ready(Event::End(ending)) => return Err(ending),
                Poll::Ready(Event::Headers) => (self.since, settled) = (Instant::now(), false),
                Poll::Ready(Event::Message(message)) => {
                    self.last_message = Instant::now();
                    match identify(&message) {
                        Some(id) if is_known(&id) => self.met |= settled,
                        id => self.held.push_back(Held { message, id, settled }),
                    }
                }
            }
        }
        if self.held.len() < limit {
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    /// Whether the new call is known to deliver, and the old one to have nothing that the new one lacks.
    pub(super) fn is_complete(&self) -> bool {
        let silent_for = |limit: Duration| self.since.max(self.last_message).elapsed() >= limit;
        self.met
            || (self.call.connection().has_headers()
                && !self.old_was_busy
                && silent_for(self.timing.quiet()))
    }

    /// Whether the new call was in place when the server ended the old one.
    pub(super) fn covers_end(&self) -> bool {
        self.met || (self.is_settled() && !self.stalled)
    }

    /// The new call, and the messages that it has brought.
    pub(super) fn finish(self) -> (Call<M>, impl Iterator<Item = M>) {
        (self.call, self.held.into_iter().map(|held| held.message))
    }
}
