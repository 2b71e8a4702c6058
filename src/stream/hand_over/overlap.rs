//! The second call, from its opening until it can take the first one's place.
//!
//! The server is assumed to put a call's subscriptions into effect within the time to settle, and then
//! to send it every message. So a message that the new call gets after that time, and that the old call
//! has too, shows that the old call has nothing more that the new one lacks.

use std::collections::VecDeque;
use std::hash::Hash;
use std::task::{Context, Poll};

use tokio::time::Instant;

use super::ids::Ids;
use crate::recovery::TimeLeft;
use crate::stream::call::{Call, Event, Setup};
use crate::stream::connection::Ending;

pub(super) struct Overlap<M, I> {
    call: Call<M>,
    timing: TimeLeft,
    /// What the new call has brought and the old one has not, as yet.
    held: VecDeque<Held<M, I>>,
    /// Since when the new call has not been read to its end. What it brings may be that old.
    unread_since: Option<Instant>,
    /// Since when the server has had the call.
    since: Instant,
    /// Keeps the topics of both calls the same, and since when.
    hold: Option<(Box<dyn Send>, Instant)>,
    /// The count of changes of topics, and when it last grew.
    subscriptions: (u64, Instant),
    /// When the new call got the latest message that both calls have had.
    met: Option<Instant>,
    /// Whether the new call has had the old one's latest message.
    caught_up: bool,
    /// Whether the topics changed while both calls were open.
    topics_changed: bool,
    /// When each call last had a message with an id.
    last_on_old: Option<Instant>,
    last_on_new: Option<Instant>,
    /// Whether the old call waits for the reader now, and whether it ever has. It may then have ended
    /// long before we see that.
    is_stalled: bool,
    was_stalled: bool,
}

struct Held<M, I> {
    message: M,
    id: Option<I>,
    at: Instant,
    /// The old call has had a message that came after this one.
    overtaken: bool,
}

/// What a round of reading the old call has found.
#[derive(Default)]
pub(super) struct OldCall {
    pub(super) had_ids: bool,
    /// It may have more, for which there is no room.
    pub(super) stalled: bool,
}

/// Whether the new call can take over.
pub(super) enum Readiness {
    NotYet,
    Ready,
    /// The old call has fallen silent while the new one delivers, so it may have missed messages.
    OldCallIsDead,
}

impl<M: 'static, I: Hash + Eq + Clone> Overlap<M, I> {
    pub(super) fn new(call: Call<M>, timing: TimeLeft, setup: &Setup<M>) -> Self {
        let now = Instant::now();
        Self {
            call,
            timing,
            held: VecDeque::new(),
            unread_since: None,
            since: now,
            hold: setup.opener.hold_changes().map(|hold| (hold, now)),
            subscriptions: (setup.opener.subscriptions(), now),
            met: None,
            caught_up: true,
            topics_changed: false,
            last_on_old: None,
            last_on_new: None,
            is_stalled: false,
            was_stalled: false,
        }
    }

    pub(super) fn timing(&self) -> TimeLeft {
        self.timing
    }

    pub(super) fn call(&self) -> &Call<M> {
        &self.call
    }

    pub(super) fn on_old(&mut self, old: &OldCall, ids: &Ids<I>) {
        (self.is_stalled, self.was_stalled) = (old.stalled, self.was_stalled || old.stalled);
        if !old.had_ids {
            return;
        }
        self.last_on_old = Some(Instant::now());
        let is_known = |held: &Held<M, I>| held.id.as_ref().is_some_and(|id| ids.contains(id));
        self.caught_up =
            self.held.iter().any(|held| held.id.as_ref().is_some_and(|id| ids.is_newest(id)));
        if let Some(last) = self.held.iter().rposition(is_known) {
            self.meet(self.held[last].at, last);
            self.held.retain(|held| !is_known(held));
        }
    }

    /// Notes a message that both calls have. It came `at` then, after the first `earlier` of those held.
    fn meet(&mut self, at: Instant, earlier: usize) {
        self.met = self.met.max(Some(at));
        let unmarked = self.held.range_mut(..earlier).rev().take_while(|held| !held.overtaken);
        unmarked.for_each(|held| held.overtaken = true);
    }

    /// Reads the new call, and holds up to `limit` of its messages. Fails if it ends.
    pub(super) fn read(
        &mut self,
        setup: &Setup<M>,
        identify: impl Fn(&M) -> Option<I>,
        ids: &Ids<I>,
        limit: usize,
        cx: &mut Context<'_>,
    ) -> Result<(), Ending> {
        // A busy feed has switched by then. On a quiet one, no message is likely to meet the change.
        self.hold.take_if(|(_, since)| since.elapsed() >= 2 * self.timing.settle());
        let (now, subscriptions) = (Instant::now(), setup.opener.subscriptions());
        if self.subscriptions.0 != subscriptions {
            (self.subscriptions, self.topics_changed) = ((subscriptions, now), true);
        }
        let at = *self.unread_since.get_or_insert(now);
        // The count also bounds the work of one poll.
        for _ in self.held.len()..limit {
            match self.call.poll_event(setup, cx) {
                Poll::Pending => {
                    self.unread_since = None;
                    break;
                }
                Poll::Ready(Event::End(ending, _)) => return Err(ending),
                Poll::Ready(Event::Headers) => self.since = now,
                Poll::Ready(Event::Message(message)) => {
                    let id = identify(&message);
                    self.last_on_new = id.as_ref().map(|_| now).or(self.last_on_new);
                    match id {
                        Some(id) if ids.contains(&id) => {
                            self.caught_up |= ids.is_newest(&id);
                            self.meet(at, self.held.len());
                        }
                        id => self.held.push_back(Held { message, id, at, overtaken: false }),
                    }
                }
            }
        }
        self.drop_passed(now);
        if self.unread_since.is_some() && self.held.len() < limit {
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    /// Drops what the old call has gone past, such as a greeting: delivered now, it would be out of order.
    /// The old call gets a moment first, since a server may interleave its topics otherwise on each call.
    fn drop_passed(&mut self, now: Instant) {
        let had_time =
            |held: &Held<M, I>| !self.is_stalled && now - held.at >= self.timing.settle() / 2;
        if self.held.front().is_some_and(|held| held.overtaken) {
            self.held.retain(|held| !held.overtaken || (held.id.is_some() && !had_time(held)));
        }
    }

    fn is_settled_at(&self, at: Option<Instant>) -> bool {
        at.is_some_and(|at| at >= self.since + self.timing.settle())
    }

    pub(super) fn readiness(&self) -> Readiness {
        // One call may have a new topic before the other does. That is waited for while the old token lasts.
        let in_time = self.since.elapsed() < self.timing.longest_overlap();
        let changed = if in_time { self.since.max(self.subscriptions.1) } else { self.since };
        if self.held.front().is_some_and(|held| held.overtaken) {
            return Readiness::NotYet;
        }
        if self.met.is_some_and(|met| met >= changed + self.timing.settle()) {
            return Readiness::Ready;
        }
        let last =
            [self.last_on_old, self.last_on_new].into_iter().flatten().fold(changed, Instant::max);
        let quiet = self.call.connection().has_headers()
            && !self.is_stalled
            && last.elapsed() >= self.timing.quiet();
        if !quiet || self.old_had_more() {
            Readiness::NotYet
        } else if self
            .held
            .iter()
            .any(|held| held.id.is_some() && self.is_settled_at(Some(held.at)))
        {
            Readiness::OldCallIsDead
        } else {
            Readiness::Ready
        }
    }

    /// Whether the old call has had messages that the new one should have had too, and has not.
    fn old_had_more(&self) -> bool {
        !self.caught_up && self.is_settled_at(self.last_on_old) && !self.is_settled_at(self.met)
    }

    /// Whether the new call has everything that the old one, which has ended like this, had not delivered.
    pub(super) fn covers(&self, ending: &Ending) -> bool {
        // A connection that breaks or falls silent takes the messages on their way with it.
        let orderly = !ending.is_broken_connection() && !matches!(ending, Ending::Silent(_));
        let in_place =
            self.is_settled_at(Some(Instant::now())) && !self.was_stalled && !self.old_had_more();
        self.is_settled_at(self.met) || (orderly && in_place)
    }

    /// The new call, and the messages that it has brought.
    ///
    /// Without a cursor, a new topic starts wherever the server reads the request. What one call got of it
    /// before the other was never promised, and must not come after later messages.
    pub(super) fn finish(self, setup: &Setup<M>) -> (Call<M>, impl Iterator<Item = M> + use<M, I>) {
        let drop_overtaken = self.topics_changed && !setup.opener.has_cursor();
        let kept = self.held.into_iter().filter(move |held| !(held.overtaken && drop_overtaken));
        (self.call, kept.map(|held| held.message))
    }
}
