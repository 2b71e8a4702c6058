//! When to open the second call.

use std::time::Duration;

use tokio::time::Instant;

use crate::provider::Need;
use crate::recovery::{Demand, TimeLeft, Urgency};
use crate::retry::Attempt;
use crate::rt::wall_clock;
use crate::stream_scope::Sent;
use crate::token::TokenError;

#[derive(Default)]
pub(super) struct Schedule {
    /// Set once the provider has been seen to have a new token.
    due: Option<Instant>,
    failures: u32,
}

pub(super) enum Due {
    Now(Attempt),
    In(Duration),
}

/// What the token of a call has left, by whichever clock says less. The wall clock can jump, and the steady
/// one can stop during a suspend.
pub(super) fn time_left(sent: &Sent) -> TimeLeft {
    let token = sent.attempt.token();
    let by_wall = token.expires_at().and_then(|at| at.duration_since(wall_clock()).ok());
    let steady = token
        .origin(|origin| origin.expires)
        .and_then(|at| at.checked_duration_since(Instant::now()));
    TimeLeft(by_wall.into_iter().chain(steady).min())
}

impl Schedule {
    /// `sent` is what the current call carries. Fails if its login has ended.
    pub(super) fn check(&mut self, sent: &Sent) -> Result<Due, TokenError> {
        let (left, now, membership) = (time_left(sent), Instant::now(), &sent.route.membership);
        membership.check()?;
        let demand = Demand { urgency: Urgency::HandOver, ..Demand::default() };
        let need = Need { membership: membership.clone(), demand };
        let newest = need.tell_now(|| sent.route.account.current_token());
        let Some(newest) = newest.filter(|own| own != sent.attempt.token()) else {
            return Ok(Due::In(left.check()));
        };
        sent.route.admit(&newest)?;
        let due = *self.due.get_or_insert_with(|| now + left.spread(fastrand::f64()));
        Ok(if due <= now { Due::Now(Attempt::new(newest)) } else { Due::In(due - now) })
    }

    pub(super) fn note_failure(&mut self, left: TimeLeft) {
        self.failures = self.failures.saturating_add(1);
        self.due = Some(Instant::now() + left.retry(self.failures, fastrand::f64()));
    }
}
