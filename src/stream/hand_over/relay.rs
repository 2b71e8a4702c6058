//! Stands between the driver and its call, and swaps that call for another.

use std::collections::VecDeque;
use std::hash::Hash;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt as _;
use tonic::Status;

use super::ids::Ids;
use super::overlap::{OldCall, Overlap, Readiness};
use super::schedule::{Due, Schedule, time_left};
use crate::recovery::Rejection;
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
        let limit = setup.policy.hand_over_buffer;
        let (found, ended) = self.read_ahead(old, setup, cx);
        overlap.on_old(&found, &self.ids);
        match (ended, overlap.read(setup, &self.identify, &self.ids, limit, cx)) {
            (None, Ok(())) => match overlap.readiness() {
                Readiness::NotYet => self.overlap = Some(overlap),
                Readiness::Ready => self.switch(old, overlap, setup, Relayed::HandedOver),
                Readiness::OldCallIsDead => {
                    let silent =
                        Status::unavailable("the call fell silent while a new one delivered");
                    self.switch(old, overlap, setup, Relayed::Replaced(silent));
                }
            },
            (None, Err(ending)) => self.abandon(&overlap, &ending),
            // The second call may be why the server ended the first. If not, it will meet the same end.
            (Some(ending), second) => {
                let how = if second.is_ok() && overlap.covers(&ending) {
                    Relayed::HandedOver
                } else {
                    Relayed::Replaced(ending.status())
                };
                self.switch(old, overlap, setup, how);
                if let Err(ending) = second {
                    self.reset();
                    self.queue.push_back(Relayed::Event(Event::End(ending, None)));
                }
            }
        }
    }

    /// Moves what the old call has into the queue. Also returns its ending, if it has come.
    fn read_ahead(
        &mut self,
        old: &mut Call<M>,
        setup: &Setup<M>,
        cx: &mut Context<'_>,
    ) -> (OldCall, Option<Ending>) {
        let (mut found, limit) = (OldCall::default(), setup.policy.hand_over_buffer);
        for _ in self.queue.len()..limit {
            let event = match old.poll_event(setup, cx) {
                Poll::Pending => return (found, None),
                Poll::Ready(Event::End(ending, _)) => return (found, Some(ending)),
                Poll::Ready(event) => event,
            };
            if let Event::Message(message) = &event
                && let Some(id) = (self.identify)(message)
            {
                found.had_ids = true;
                if !self.ids.admit(id) {
                    continue;
                }
            }
            self.queue.push_back(Relayed::Event(event));
        }
        if self.queue.len() < limit {
            cx.waker().wake_by_ref();
        }
        (OldCall { stalled: true, ..found }, None)
    }

    fn switch(
        &mut self,
        old: &mut Call<M>,
        overlap: Overlap<M, I>,
        setup: &Setup<M>,
        how: Relayed<M>,
    ) {
        telemetry::hand_over(if matches!(how, Relayed::HandedOver) { "done" } else { "late" });
        let (mut new, held) = overlap.finish(setup);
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
            let (mut retry, how) =
                (Retry::new(sent.route, None), Rejection { is_final: true, cut: false });
            retry
                .after_rejection(&sent.attempt, TokenRefreshReason::StreamUnauthenticated, how)
                .now_or_never();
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
        // Until now, a call that opened from the reader's cursor would have repeated the queue.
        self.ids.relax_if_done();
        loop {
            let event = ready!(call.poll_event(setup, cx));
            match &event {
                Event::Message(message) if !self.admit(message) => continue,
                Event::End(..) => self.reset(),
                _ => {}
            }
            return Poll::Ready(Relayed::Event(event));
        }
    }

    fn tend(&mut self, call: &mut Call<M>, setup: &mut Setup<M>, cx: &mut Context<'_>) -> Duration {
        let has_ended = matches!(self.queue.back(), Some(Relayed::Event(Event::End(..))));
        let sent = call.connection().scope().last_sent().filter(|_| !has_ended);
        // A call that still waits for its token will soon have one.
        let Some(sent) = sent else { return AWAITING_TOKEN };
        if self.overlap.is_none() {
            let attempt = match self.schedule.check(&sent) {
                Ok(Due::Now(attempt)) => attempt,
                Ok(Due::In(wait)) => return wait,
                Err(ended) => {
                    self.queue
                        .push_back(Relayed::Event(Event::End(Ending::Error(ended.into()), None)));
                    return AWAITING_TOKEN;
                }
            };
            // The new call can lag behind the old one by all that is read ahead, and as much again.
            self.ids.begin_overlap(setup.policy.hand_over_buffer.saturating_mul(2));
            self.overlap =
                Some(Overlap::new(Call::open(setup, Some(attempt)), time_left(&sent), setup));
        }
        self.advance(call, setup, cx);
        // After a switch, the new call's token is looked at soon.
        self.overlap.as_ref().map_or(AWAITING_TOKEN, |overlap| overlap.timing().check())
    }
}
