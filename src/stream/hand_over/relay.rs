//! Stands between the driver and its call, and swaps that call for another.

use std::collections::VecDeque;
use std::hash::Hash;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tonic::Status;

use super::ids::Ids;
use super::overlap::Overlap;
use super::schedule::{Due, Schedule, time_left};
use crate::retry::Retry;
use crate::stream::call::{Call, Event, Setup};
use crate::stream::connection::Ending;
use crate::telemetry;
use crate::token::TokenRefreshReason;

const AWAITING_TOKEN: Duration = Duration::from_millis(100);

/// What the driver gets in place of its call's events.
pub(crate) enum Relayed<M> {
    Event(Event<M>),
    /// A new call has taken over, and nothing was lost.
    HandedOver,
    /// The old call ended like this before the new one was ready, which goes on after a gap.
    Replaced(Status),
}

/// A [`Relay`] with its type of id erased.
pub(crate) trait HandOver<M>: Send {
    /// The next event for the reader.
    fn poll(
        &mut self,
        call: &mut Call<M>,
        setup: &Setup<M>,
        cx: &mut Context<'_>,
    ) -> Poll<Relayed<M>>;

    /// Starts or advances a hand-over, whether or not the reader is there. Returns when to do so again.
    fn tend(&mut self, call: &mut Call<M>, setup: &mut Setup<M>, cx: &mut Context<'_>) -> Duration;
}

pub(crate) struct Relay<M, I, F> {
    identify: F,
    ids: Ids<I>,
    schedule: Schedule,
    overlap: Option<Overlap<M, I>>,
    /// What has been read ahead of the reader.
    queue: VecDeque<Relayed<M>>,
}

impl<M: 'static, I: Hash + Eq + Clone, F: Fn(&M) -> Option<I>> Relay<M, I, F> {
    pub(crate) fn new(identify: F) -> Self {
        Self {
            identify,
            ids: Ids::new(),
            schedule: Schedule::default(),
            overlap: None,
            queue: VecDeque::new(),
        }
    }

    /// Returns false for a repeat.
    #[inline]
    fn admit(&mut self, message: &M) -> bool {
        (self.identify)(message).is_none_or(|id| self.ids.admit(id))
    }

    /// Reads both calls as far as the limit allows, and switches if it is time.
    fn advance(&mut self, old: &mut Call<M>, setup: &Setup<M>, cx: &mut Context<'_>) {
        let Some(mut overlap) = self.overlap.take() else { return };
        let limit = setup.policy.hand_over_limit;
        let (mut had_messages, mut stalled, mut ended) = (false, true, None);
        for _ in self.queue.len()..limit {
            match old.poll_event(setup, cx) {
                Poll::Ready(Event::Message(message)) => {
                    had_messages = true;
                    if self.admit(&message) {
                        self.queue.push_back(Relayed::Event(Event::Message(message)));
                    }
                }
                Poll::Ready(Event::Headers) => self.queue.push_back(Relayed::Event(Event::Headers)),
                Poll::Ready(Event::End(ending)) => {
                    (stalled, ended) = (false, Some(ending));
                    break;
                }
                Poll::Pending => {
                    stalled = false;
                    break;
                }
            }
        }
        if stalled && self.queue.len() < limit {
            cx.waker().wake_by_ref();
        }
        let is_known = |id: &I| self.ids.contains(id);
        overlap.on_old(had_messages, stalled, is_known);
        let new = overlap.read(setup, &self.identify, is_known, limit, cx);
        match (ended, new) {
            (None, Ok(())) if overlap.is_complete() => {
                self.switch(old, overlap, Relayed::HandedOver)
            }
            (None, Ok(())) => self.overlap = Some(overlap),
            (None, Err(ending)) => self.abandon(&overlap, &ending),
            (Some(ending), Ok(())) if old.connection().would_reconnect(&ending, &setup.policy) => {
                // A connection that breaks takes the messages on their way with it.
                let whole = overlap.is_complete()
                    || (overlap.covers_end() && !ending.is_broken_connection());
                self.switch(
                    old,
                    overlap,
                    if whole { Relayed::HandedOver } else { Relayed::Replaced(ending.status()) },
                );
            }
            (Some(ending), _) => {
                self.reset();
                self.queue.push_back(Relayed::Event(Event::End(ending)));
            }
        }
    }

    fn switch(&mut self, old: &mut Call<M>, overlap: Overlap<M, I>, how: Relayed<M>) {
        telemetry::hand_over(if matches!(how, Relayed::HandedOver) { "done" } else { "late" });
        let (mut new, held) = overlap.finish();
        new.connection_mut().continue_from(old.connection());
        *old = new;
        self.schedule = Schedule::default();
        self.ids.end_overlap();
        self.queue.push_back(how);
        if old.connection().has_headers() {
            self.queue.push_back(Relayed::Event(Event::Headers));
        }
        for message in held {
            if self.admit(&message) {
                self.queue.push_back(Relayed::Event(Event::Message(message)));
            }
        }
    }

    /// Gives up on the new call. The old one goes on.
    fn abandon(&mut self, overlap: &Overlap<M, I>, ending: &Ending) {
        tracing::debug!(code = ?ending.status().code(), "hand-over failed; the old call goes on");
        telemetry::hand_over("failed");
        let connection = overlap.call().connection();
        if let Some(sent) =
            connection.scope().last_sent().filter(|_| connection.was_rejected(ending))
        {
            Retry::new(sent.route, None)
                .without_replay(&sent.attempt, TokenRefreshReason::StreamUnauthenticated);
        }
        self.schedule.note_failure(overlap.timing());
        self.ids.abandon_overlap();
    }

    /// Forgets the call that has ended.
    fn reset(&mut self) {
        self.schedule = Schedule::default();
        self.ids.relax();
    }
}

impl<M, I, F> HandOver<M> for Relay<M, I, F>
where
    M: Send + 'static,
    I: Hash + Eq + Clone + Send,
    F: Fn(&M) -> Option<I> + Send,
{
    fn poll(
        &mut self,
        call: &mut Call<M>,
        setup: &Setup<M>,
        cx: &mut Context<'_>,
    ) -> Poll<Relayed<M>> {
        if self.overlap.is_some() {
            self.advance(call, setup, cx);
        }
        if let Some(relayed) = self.queue.pop_front() {
            if self.queue.is_empty() && self.overlap.is_none() {
                self.queue.shrink_to_fit();
            }
            return Poll::Ready(relayed);
        }
        if self.overlap.is_some() {
            return Poll::Pending;
        }
        loop {
            let event = ready!(call.poll_event(setup, cx));
            match &event {
                Event::Message(message) if !self.admit(message) => continue,
                Event::End(_) => self.reset(),
                _ => {}
            }
            return Poll::Ready(Relayed::Event(event));
        }
    }

    fn tend(&mut self, call: &mut Call<M>, setup: &mut Setup<M>, cx: &mut Context<'_>) -> Duration {
        let has_ended = matches!(self.queue.back(), Some(Relayed::Event(Event::End(_))));
        let sent = call.connection().scope().last_sent().filter(|_| !has_ended);
        // A call that still waits for its token will soon have one.
        let Some(sent) = sent else { return AWAITING_TOKEN };
        if self.overlap.is_none() {
            let attempt = match self.schedule.check(&sent) {
                Due::Now(attempt) => attempt,
                Due::In(wait) => return wait,
            };
            // The new call can lag behind the old one by all that is read ahead, and as much again.
            self.ids.begin_overlap(setup.policy.hand_over_limit.saturating_mul(2));
            let subscriptions = setup.opener.subscriptions();
            self.overlap = Some(Overlap::new(
                Call::open(setup, Some(attempt)),
                time_left(&sent),
                subscriptions,
            ));
        }
        self.advance(call, setup, cx);
        time_left(&sent).check()
    }
}
