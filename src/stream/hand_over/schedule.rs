//! When to open the second call, and with which tokens.

use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use crate::challenge::ClaimsChallenge;
use crate::provider::Need;
use crate::recovery::{Demand, LATEST, Rejection, TimeLeft, Urgency};
use crate::retry::{Attempt, Stop};
use crate::rt::{BoxFuture, wall_clock};
use crate::stream::searches::Searches;
use crate::stream_scope::{Planned, Sent};
use crate::token::{Token, TokenError, Verdict};
use crate::turns::{Places, Turn};

/// The way from one call to the next.
pub(super) struct Schedule {
    /// This stream's place in the spread, from 0 to 1.
    chance: f64,
    /// Set once a provider has been seen to have a new token.
    due: Option<Instant>,
    failures: u32,
    paused_until: Option<Instant>,
    /// The token that the last second call was to replace.
    leaving: Option<Token>,
    /// The recovery from rejections of the second call. One or the other has it.
    searches: Searches,
    searching: Option<BoxFuture<'static, Result<Searches, Stop>>>,
    places: Option<Places>,
    waiting: Option<BoxFuture<'static, Turn>>,
}

pub(super) enum Due {
    Now(Vec<Planned>, TimeLeft, Turn),
    In(Duration),
}

/// What `token` has left, by whichever clock says less. The wall clock can jump, and the steady one can stop
/// during a suspend.
fn time_left(token: &Token) -> TimeLeft {
    let by_wall = token.expires_at().and_then(|at| at.duration_since(wall_clock()).ok());
    let steady = token
        .origin(|origin| origin.expires)
        .and_then(|at| at.checked_duration_since(Instant::now()));
    TimeLeft(by_wall.into_iter().chain(steady).min())
}

/// The provider's token, if that is another than the one that was `sent`. Fails if the login has ended.
fn successor(Sent { route, attempt, .. }: &Sent) -> Result<Option<Token>, TokenError> {
    route.membership.check()?;
    let demand = Demand { urgency: Urgency::HandOver, ..Demand::default() };
    let need = Need { membership: route.membership.clone(), demand, ..Need::default() };
    let newest = need.tell_now(|| route.account.current_token());
    newest
        .filter(|own| own != attempt.token())
        .map(|own| route.admit(&own).map(|()| own))
        .transpose()
}

/// Whether the `second` call would end about when the `first` does, by a token of one layer that both carry
/// and that has been replaced since.
pub(super) fn is_outdated(first: &[Sent], second: &[Sent]) -> bool {
    let left = |own: &Sent| time_left(own.attempt.token()).0;
    let ends_soon = |own| left(own) <= first.iter().filter_map(left).min().map(|end| end + LATEST);
    first.iter().zip(second).any(|(old, new)| {
        let is_shared = old.attempt.token() == new.attempt.newest();
        is_shared && left(old).is_some() && ends_soon(old) && matches!(successor(old), Ok(Some(_)))
    })
}

impl Schedule {
    pub(super) fn new() -> Self {
        let (due, failures, paused_until, leaving, searches, searching, places, waiting) =
            Default::default();
        Self {
            chance: fastrand::f64(),
            due,
            failures,
            paused_until,
            leaving,
            searches,
            searching,
            places,
            waiting,
        }
    }

    /// `sent` is what the current call carries. Fails if its login has ended.
    pub(super) fn poll(&mut self, sent: &[Sent], cx: &mut Context<'_>) -> Result<Due, TokenError> {
        let (now, mut check, mut moves) = (Instant::now(), Duration::MAX, Vec::new());
        for own in sent {
            let left = time_left(own.attempt.token());
            check = check.min(left.check());
            moves.extend(successor(own)?.map(|newest| (left, own, newest)));
        }
        // The token that ends first sets the pace. Those that end about then move with it, or the stream would
        // have to move again at once. Another layer sends the token that it would for any call.
        moves.sort_by_key(|(left, ..)| left.0.unwrap_or(Duration::MAX));
        if let Some(search) = &mut self.searching {
            let Poll::Ready(end) = search.as_mut().poll(cx) else { return Ok(Due::In(check)) };
            // The search has made its own pauses, and may have brought a newer token than was seen above.
            self.paused_until.take_if(|_| end.is_ok());
            (self.searches, self.searching) = (end.unwrap_or_default(), None);
            return self.poll(sent, cx);
        }
        // A turn that is given to a stream which does not take it would hold up the others.
        let waiting = self.waiting.take();
        let Some(&(left, old, ref newest)) = moves.first() else {
            self.places = None;
            return Ok(Due::In(check));
        };
        let places = self.places.get_or_insert_with(|| {
            let of_token = newest.origin(|origin| origin.turns.get_or_insert_default().clone());
            // Whichever token moves, the innermost layer is the one that has the connection.
            let of_service = sent.last().and_then(|own| own.turns.clone());
            Places::join(of_service.into_iter().chain([of_token]))
        });
        let spread = now + left.spread(self.chance);
        let due = *self.due.insert(self.due.map_or(spread, |due| due.min(spread)));
        let wait = self.paused_until.unwrap_or(due).saturating_duration_since(now);
        if !wait.is_zero() {
            return Ok(Due::In(wait.min(check)));
        }
        let mut waiting = waiting.unwrap_or_else(|| Box::pin(places.turn()));
        let turn = match waiting.as_mut().poll(cx) {
            Poll::Ready(turn) => turn,
            Poll::Pending if left.cannot_wait() => Turn::new(),
            Poll::Pending => {
                self.waiting = Some(waiting);
                return Ok(Due::In(check));
            }
        };
        self.leaving = Some(old.attempt.token().clone());
        let mut planned = self.searches.planned();
        let ends_too =
            |own: TimeLeft| own.0.zip(left.0).is_some_and(|(own, end)| own <= end + LATEST);
        let moving =
            moves.into_iter().filter(|&(left, own, _)| own.layer == old.layer || ends_too(left));
        planned.extend(
            moving.map(|(_, own, new)| Planned { layer: own.layer, attempt: Attempt::new(new) }),
        );
        Ok(Due::Now(planned, left, turn))
    }

    /// Notes that the second call has failed, and which of its tokens was `rejected`, if one was.
    pub(super) fn note_failure(&mut self, rejected: Option<Sent>, claims: Option<ClaimsChallenge>) {
        let Some(leaving) = self.leaving.take() else { return };
        let (left, now) = (time_left(&leaving), Instant::now());
        self.failures = self.failures.saturating_add(1);
        self.paused_until = Some(now + left.retry(self.failures, fastrand::f64()));
        let searches = std::mem::take(&mut self.searches);
        let Some(rejected) = rejected else { return };
        rejected.attempt.token().note(Verdict::Doubted);
        if !left.is_running_out(leaving.snapshot(now, wall_clock()).age) {
            return;
        }
        let how = Rejection { claims, ..Rejection::default() };
        let search = async move { searches.after(&rejected, how, None, Some(leaving)).await };
        self.searching = Some(Box::pin(search));
    }

    /// How many hand-overs must follow each other before all that wait have moved. This one is the first.
    pub(super) fn rounds(&self) -> u32 {
        self.places.as_ref().map_or(1, Places::rounds)
    }

    pub(super) fn failures(&self) -> u32 {
        self.failures
    }
}
