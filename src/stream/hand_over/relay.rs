//! Stands between the driver and its call, and swaps that call for another.

use std::collections::VecDeque;
use std::hash::Hash;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tonic::Status;

use super::held::{Arrival, Held};
use super::ids::Ids;
use super::overlap::{Overlap, Readiness};
use super::schedule::{Due, Schedule, is_outdated};
use crate::challenge;
use crate::recovery::{LATEST, TimeLeft};
use crate::stream::call::{Call, Event, Setup};
use crate::stream::connection::Ending;
use crate::telemetry;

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

    /// Whether the call's next message goes straight to the reader, who then only has to [`note`](Self::note) it.
    fn is_idle(&self) -> bool;

    fn note(&mut self, message: &M);

    /// Starts or advances a hand-over, whether or not the reader is there. Returns when to do so again.
    fn tend(&mut self, call: &mut Call<M>, setup: &mut Setup<M>, cx: &mut Context<'_>) -> Duration;
}

pub(crate) struct Relay<M, I, F> {
    identify: F,
    ids: Ids<I>,
    schedule: Schedule,
    overlap: Option<Overlap<M, I>>,
    /// It outlasts a second call that fails.
    held: Held<M, I>,
    /// What has been read ahead of the reader.
    queue: VecDeque<Relayed<M>>,
}

impl<M: 'static, I: Hash + Eq + Clone, F: Fn(&M) -> Option<I>> Relay<M, I, F> {
    pub(crate) fn new(identify: F) -> Self {
        Self {
            identify,
            ids: Ids::new(),
            schedule: Schedule::new(),
            overlap: None,
            held: Held::new(),
            queue: VecDeque::new(),
        }
    }

    /// Returns false for a repeat.
    #[inline]
    fn admit(&mut self, message: &M) -> bool {
        (self.identify)(message).is_none_or(|id| self.ids.admit(id))
    }

    fn pass_on(&mut self, message: M) {
        if self.admit(&message) {
            self.queue.push_back(Relayed::Event(Event::Message(message)));
        }
    }

    /// Whether there is more than the one call to read.
    #[inline]
    fn is_moving(&self) -> bool {
        self.overlap.is_some() || !self.held.is_empty()
    }

    /// Reads both calls as far as the limit allows, and switches if it is time.
    fn advance(&mut self, old: &mut Call<M>, setup: &Setup<M>, cx: &mut Context<'_>) {
        let ended = self.read_ahead(old, setup, cx);
        let (overlap, limit) = (self.overlap.take(), setup.policy.hand_over_buffer);
        let is_due = |own: &Arrival<M, I>| match &overlap {
            // The reader has all that came before it.
            Some(overlap) => own.id.is_none() && overlap.has_met(),
            // Its call has failed, and the old one will not bring it any more.
            None => own.at.elapsed() >= LATEST,
        };
        while self.queue.len() < limit
            && let Some(message) = self.held.pop_if(is_due)
        {
            self.pass_on(message);
        }
        let Some(mut overlap) = overlap else {
            return ended.map_or((), |ending| self.end(ending));
        };

        let second = overlap.read(setup, &self.identify, (&self.ids, &mut self.held), cx);
        let how = match (ended, &second) {
            (None, Err(ending)) => return self.abandon(&overlap, ending),
            (None, Ok(())) => {
                match overlap.readiness(old.connection(), &self.held, self.schedule.rounds()) {
                    Readiness::NotYet => {
                        overlap.release_overdue_changes();
                        return self.overlap = Some(overlap);
                    }
                    Readiness::TurnIsOver => {
                        let late = Status::deadline_exceeded("other streams wait for their turn");
                        return self.abandon(&overlap, &Ending::Error(late));
                    }
                    Readiness::Ready => Relayed::HandedOver,
                    Readiness::CallsDiffer => Relayed::Replaced(Status::unavailable(
                        "the call and the one that was to replace it brought different messages",
                    )),
                }
            }
            // The second call may be why the server ended the first. If not, it will meet the same end.
            (Some(ending), Ok(())) if overlap.covers(old.connection(), &ending, &self.held) => {
                Relayed::HandedOver
            }
            (Some(ending), Err(other))
                if self.held.is_empty() && ending.status().code() == other.status().code() =>
            {
                return self.end(ending);
            }
            (Some(ending), _) => Relayed::Replaced(ending.status()),
        };
        self.switch(old, overlap, setup, how);
        if let Err(ending) = second {
            self.end(ending);
        }
    }

    /// Moves what the old call has into the queue. Also returns its ending, if it has come.
    fn read_ahead(
        &mut self,
        old: &mut Call<M>,
        setup: &Setup<M>,
        cx: &mut Context<'_>,
    ) -> Option<Ending> {
        let limit = setup.policy.hand_over_buffer;
        let mut turns = self.queue.len()..limit;
        let (stalled, ended) = loop {
            let event = match turns.next().map(|_| old.poll_event(setup, cx)) {
                None => break (true, None),
                Some(Poll::Pending) => break (false, None),
                Some(Poll::Ready(Event::End(ending, _))) => break (false, Some(ending)),
                Some(Poll::Ready(event)) => event,
            };
            if let Event::Message(message) = &event
                && let Some(id) = (self.identify)(message)
            {
                if !self.ids.admit(id.clone()) {
                    continue;
                }
                let on_new = self.held.drop_repeat(&id);
                if let Some(overlap) = &mut self.overlap {
                    overlap.on_old(&id, limit.saturating_mul(2));
                    on_new.inspect(|&at| overlap.meet(&id, at, &self.ids));
                }
            }
            self.queue.push_back(Relayed::Event(event));
        };
        if stalled && self.queue.len() < limit {
            cx.waker().wake_by_ref();
        }
        self.overlap.iter_mut().for_each(|overlap| overlap.note_stall(stalled));
        ended
    }

    fn switch(&mut self, old: &mut Call<M>, new: Overlap<M, I>, setup: &Setup<M>, how: Relayed<M>) {
        telemetry::hand_over(if matches!(how, Relayed::HandedOver) { "done" } else { "late" });
        let before = std::mem::replace(old, new.call);
        old.connection_mut().continue_from(before.connection());
        self.schedule = Schedule::new();
        self.expect_repeats(setup, new.timing);
        self.queue.push_back(how);
        if old.connection().has_headers() {
            self.queue.push_back(Relayed::Event(Event::Headers));
        }
        self.held.take().for_each(|message| self.pass_on(message));
    }

    fn expect_repeats(&mut self, setup: &Setup<M>, timing: TimeLeft) {
        // The new call can lag behind the old one by all that is read ahead, and as much again.
        self.ids.expect_repeats(setup.policy.hand_over_buffer.saturating_mul(2), timing.quiet(1));
    }

    /// Gives up on the new call. The old one goes on.
    fn abandon(&mut self, overlap: &Overlap<M, I>, ending: &Ending) {
        tracing::debug!(code = ?ending.status().code(), "hand-over failed; the old call goes on");
        telemetry::hand_over("failed");
        let connection = overlap.call.connection();
        let suspect = connection.scope().suspect(self.schedule.failures());
        let claims = challenge::claims(ending.status().metadata().as_ref());
        self.schedule.note_failure(suspect.filter(|_| connection.was_rejected(ending)), claims);
    }

    /// Gives the reader all that has come, and then the stream's `ending`.
    fn end(&mut self, ending: Ending) {
        self.held.take().for_each(|message| self.pass_on(message));
        self.reset();
        self.queue.push_back(Relayed::Event(Event::End(ending, None)));
    }

    /// Forgets the call that has ended.
    fn reset(&mut self) {
        self.schedule = Schedule::new();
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
        if self.is_moving() {
            self.advance(call, setup, cx);
        }
        if let Some(relayed) = self.queue.pop_front() {
            if self.queue.is_empty() && self.overlap.is_none() {
                self.queue.shrink_to_fit();
            }
            return Poll::Ready(relayed);
        }
        if self.is_moving() {
            return Poll::Pending;
        }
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

    fn is_idle(&self) -> bool {
        !self.is_moving() && self.queue.is_empty() && !self.ids.expects_repeats()
    }

    fn note(&mut self, message: &M) {
        self.admit(message);
    }

    fn tend(&mut self, call: &mut Call<M>, setup: &mut Setup<M>, cx: &mut Context<'_>) -> Duration {
        let has_ended = matches!(self.queue.back(), Some(Relayed::Event(Event::End(..))));
        let sent = call.connection().scope().sent();
        // A call that still waits for its token will soon have one.
        if has_ended || sent.is_empty() {
            return AWAITING_TOKEN;
        }
        // While there is a queue, a call that opened from the reader's cursor would repeat it.
        if !self.is_moving() && self.queue.is_empty() {
            self.ids.relax_if_done();
        }
        self.overlap.take_if(|own| is_outdated(&sent, &own.call.connection().scope().sent()));
        if self.overlap.is_none() {
            match self.schedule.poll(&sent, cx) {
                Ok(Due::In(wait)) => return wait,
                Ok(Due::Now(planned, left, turn)) => {
                    self.expect_repeats(setup, left);
                    let second = Call::open(setup, planned);
                    self.overlap = Some(Overlap::new(second, left, turn, setup));
                }
                Err(ended) => {
                    self.end(Ending::Error(ended.into()));
                    return AWAITING_TOKEN;
                }
            }
        }
        self.advance(call, setup, cx);
        // After a switch or a failure, the tokens are looked at soon.
        self.overlap.as_ref().map_or(AWAITING_TOKEN, |overlap| overlap.timing.check())
    }
}
