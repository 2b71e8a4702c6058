//! The second call, from its opening until it can take the first one's place.
//!
//! The server is assumed to put a call's subscriptions into effect within the time to settle, and then
//! to send it every message. What is left to show is that the old call has sent all that came before. A call
//! can send some messages after later ones. So once they have met, each must bring all that the other got in
//! a *trial*, which lasts the time to settle. No trial shows a message that is late only now and then, so the
//! old call is also kept for as long as a silent one would be.

use std::hash::Hash;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use super::held::{Arrival, Held};
use super::ids::Ids;
use super::trials::Trials;
use crate::recovery::{LATEST, TimeLeft};
use crate::stream::call::{Call, Event, HeldChanges, Setup};
use crate::stream::connection::{Connection, Ending};
use crate::turns::Turn;

/// The length of a turn, in times of silence: more than a hand-over takes with any server that it suits.
const TURN: u32 = 4;

pub(super) struct Overlap<M, I> {
    pub(super) call: Call<M>,
    pub(super) timing: TimeLeft,
    quiet: Duration,
    turn: Turn,
    /// Since when the new call has not been read to its end. What it brings may be that old.
    unread_since: Option<Instant>,
    /// Since when the server has had the call.
    since: Instant,
    /// Keeps the topics of both calls the same, and since when.
    hold: Option<(HeldChanges, Instant)>,
    /// The count of changes of topics, and when both calls were last sent one.
    subscriptions: u64,
    changed: Option<Instant>,
    /// When the new call got the first and the latest message that both calls have had.
    met: Option<(Instant, Instant)>,
    trials: Option<Trials<I>>,
    /// Whether the new call has had the old one's latest message.
    caught_up: bool,
    /// When each call last had a message with an id.
    last_on_old: Option<Instant>,
    last_on_new: Option<Instant>,
    /// Whether the old call waits for the reader now, and whether it ever has. It may then have ended
    /// long before we see that.
    is_stalled: bool,
    was_stalled: bool,
}

/// Whether the new call can take over.
pub(super) enum Readiness {
    NotYet,
    Ready,
    /// The calls do not bring the same messages, so the old one may still owe some.
    CallsDiffer,
    /// It has shown nothing in its turn, and other streams wait for theirs.
    TurnIsOver,
}

impl<M: 'static, I: Hash + Eq + Clone> Overlap<M, I> {
    pub(super) fn new(call: Call<M>, timing: TimeLeft, turn: Turn, setup: &Setup<M>) -> Self {
        let now = Instant::now();
        Self {
            call,
            timing,
            quiet: timing.quiet(1),
            turn,
            unread_since: None,
            since: now,
            hold: setup.opener.hold_changes().map(|hold| (hold, now)),
            subscriptions: setup.opener.subscriptions(),
            changed: None,
            met: None,
            trials: None,
            caught_up: true,
            last_on_old: None,
            last_on_new: None,
            is_stalled: false,
            was_stalled: false,
        }
    }

    /// `stalled` says whether the old call may have more, for which there is no room.
    pub(super) fn note_stall(&mut self, stalled: bool) {
        (self.is_stalled, self.was_stalled) = (stalled, self.was_stalled || stalled);
    }

    pub(super) fn on_old(&mut self, id: &I, limit: usize) {
        (self.last_on_old, self.caught_up) = (Some(Instant::now()), false);
        if self.have_same_topics(Instant::now()) {
            self.trials.iter_mut().for_each(|trials| trials.on_first_call(id.clone(), limit));
        }
    }

    /// Notes a message that both calls have. An earlier second call may have brought it, `at` its own time.
    pub(super) fn meet(&mut self, id: &I, at: Instant, ids: &Ids<I>) {
        if at >= self.since {
            let (first, last) = self.met.unwrap_or((at, at));
            self.met = Some((first.min(at), last.max(at)));
            self.caught_up |= ids.is_newest(id);
            if self.have_same_topics(Instant::now()) || !self.is_in_time() {
                self.trials.get_or_insert_with(|| Trials::start(self.timing.settle())).on_both(id);
            }
        }
    }

    pub(super) fn has_met(&self) -> bool {
        self.met.is_some()
    }

    /// Reads the new call until `held` is full. Fails if the call ends.
    pub(super) fn read(
        &mut self,
        setup: &Setup<M>,
        identify: impl Fn(&M) -> Option<I>,
        (ids, held): (&Ids<I>, &mut Held<M, I>),
        cx: &mut Context<'_>,
    ) -> Result<(), Ending> {
        let (now, subscriptions) = (Instant::now(), setup.opener.subscriptions());
        if self.subscriptions != subscriptions {
            (self.subscriptions, self.changed) = (subscriptions, Some(now));
            self.trials = self.trials.take().filter(|_| !self.is_in_time());
        }
        let (at, limit) = (*self.unread_since.get_or_insert(now), setup.policy.hand_over_buffer);
        // The count also bounds the work of one poll.
        for _ in held.len()..limit {
            match self.call.poll_event(setup, cx) {
                Poll::Pending => {
                    self.unread_since = None;
                    break;
                }
                Poll::Ready(Event::End(ending, _)) => return Err(ending),
                Poll::Ready(Event::Headers) => self.since = now,
                Poll::Ready(Event::Message(message)) => {
                    let (id, at) = (identify(&message), at.max(self.since));
                    self.last_on_new = id.as_ref().map(|_| now).or(self.last_on_new);
                    match id {
                        Some(id) if ids.contains(&id) => self.meet(&id, at, ids),
                        id => held.push(Arrival { message, id, at }),
                    }
                }
            }
        }
        if self.unread_since.is_some() && held.len() < limit {
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    /// A busy feed may need two trials, for its topics take effect one by one. On a quiet one, no message is
    /// likely to meet a change.
    pub(super) fn release_overdue_changes(&mut self) {
        let longest = self.timing.settle() * if self.has_met() { 3 } else { 2 };
        self.hold.take_if(|(waits, since)| since.elapsed() >= longest && waits());
    }

    /// Whether the old call has had its time to send what is late. A change of topics does not wait for that.
    fn has_lingered(&self) -> bool {
        let topics_change = self.changed.is_some() || self.hold.iter().any(|(waits, _)| waits());
        // One that has waited for the reader may be read only as far as the two have met.
        let read_to =
            self.met.filter(|_| self.was_stalled).map_or(Instant::now(), |(_, last)| last);
        topics_change || read_to >= self.since + self.quiet
    }

    fn is_settled_at(&self, at: Instant) -> bool {
        at >= self.since + self.timing.settle()
    }

    /// Since when the topics have been the same. One call may have a new topic before the other does, which
    /// is waited for while the old token lasts.
    fn steady_since(&self) -> Instant {
        self.changed.filter(|_| self.is_in_time()).map_or(self.since, |at| at.max(self.since))
    }

    fn is_in_time(&self) -> bool {
        self.since.elapsed() < self.timing.longest_overlap()
    }

    /// When the messages came that the old call should bring too, and has not.
    fn owed(&self, held: &Held<M, I>) -> impl Iterator<Item = Instant> {
        held.times().filter(|&at| self.have_same_topics(at))
    }

    fn have_same_topics(&self, at: Instant) -> bool {
        self.changed.is_none_or(|changed| at >= changed + self.timing.settle())
    }

    /// The old token's time must do for so many `rounds` of hand-overs. Others can join the line at any time.
    pub(super) fn readiness(
        &mut self,
        old: &Connection,
        held: &Held<M, I>,
        rounds: u32,
    ) -> Readiness {
        self.quiet = self.quiet.min(self.timing.quiet(rounds));
        let others_wait = rounds > 1;
        // Only headers show that the server has the call. If they may not come, it is safest to keep both
        // calls for as long as the server does, but that cannot be while others wait.
        let is_open = self.call.connection().has_headers() || (others_wait && self.seems_open(old));
        let progress = self.met.map_or(self.since, |(first, _)| first);
        match self
            .differ_when_busy(held)
            .filter(|&differ| differ || self.has_lingered())
            .or_else(|| self.differ_when_quiet(held).filter(|_| is_open))
            .or_else(|| self.old_hangs(held).then_some(true))
        {
            None if others_wait && progress.elapsed() >= TURN * self.quiet => Readiness::TurnIsOver,
            Some(false) => Readiness::Ready,
            Some(true) => Readiness::CallsDiffer,
            None => Readiness::NotYet,
        }
    }

    /// Without headers, the new call may wait for room on the connection. That is likely if it went out of turn.
    fn seems_open(&self, old: &Connection) -> bool {
        self.call.connection().has_headers() || !(old.headers_come_early() || self.turn.is_empty())
    }

    /// Whether the calls differ, if their messages have shown that.
    fn differ_when_busy(&self, held: &Held<M, I>) -> Option<bool> {
        let ((first, last), trials) = self.met.zip(self.trials.as_ref())?;
        let (settle, quiet) = (self.timing.settle(), self.quiet);
        let end = Some(first.max(self.steady_since()) + settle).filter(|&end| end <= last)?;
        let passed = trials.one_is_passed();
        if passed && self.owed(held).next().is_none_or(|at| at > end) {
            return Some(false);
        }
        // What came before the new call had settled may be its own, such as a greeting.
        let is_skipped = |at| self.is_settled_at(at) && at + settle <= last;
        (!self.is_stalled && end.elapsed() >= quiet && (passed || trials.tried_for() >= quiet))
            .then(|| !passed || self.owed(held).any(is_skipped))
    }

    /// Whether the calls differ, if both have been silent for long enough to tell.
    fn differ_when_quiet(&self, held: &Held<M, I>) -> Option<bool> {
        (self.is_quiet() && !self.is_stalled && !self.old_had_more())
            .then(|| self.owed(held).any(|at| self.is_settled_at(at)))
    }

    /// Whether the old call is silent, though it has long owed a message.
    fn old_hangs(&self, held: &Held<M, I>) -> bool {
        let is_overdue = |at: Instant| at.elapsed() >= LATEST;
        (!self.is_stalled && self.last_on_old.is_none_or(is_overdue))
            && self.owed(held).find(|&at| self.is_settled_at(at)).is_some_and(is_overdue)
    }

    fn is_quiet(&self) -> bool {
        let messages = [self.last_on_old, self.last_on_new].into_iter().flatten();
        messages.fold(self.steady_since(), Instant::max).elapsed() >= self.quiet
    }

    fn has_met_since_settling(&self) -> bool {
        self.met.is_some_and(|(_, last)| self.is_settled_at(last))
    }

    /// Whether the old call has had messages that the new one should have had too, and has not.
    fn old_had_more(&self) -> bool {
        !self.caught_up
            && self.last_on_old.is_some_and(|at| self.is_settled_at(at))
            && !self.has_met_since_settling()
    }

    /// Whether the new call has everything that the old one, which has ended like this, had not delivered.
    pub(super) fn covers(&self, old: &Connection, ending: &Ending, held: &Held<M, I>) -> bool {
        // A connection that breaks or falls silent takes the messages on their way with it.
        let orderly = !ending.is_broken_connection() && !matches!(ending, Ending::Silent(_));
        let in_place = self.seems_open(old)
            && self.is_settled_at(Instant::now())
            && !self.was_stalled
            && !self.old_had_more();
        let skipped = |(first, last)| self.owed(held).any(|at| first < at && at < last);
        let is_late = self.met.is_some_and(skipped)
            || self.trials.as_ref().is_some_and(Trials::show_stragglers);
        let has_met = self.has_met_since_settling() && (orderly || self.has_lingered());
        (has_met || (orderly && in_place)) && !is_late
    }
}
