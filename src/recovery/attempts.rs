//! What one call or stream does next: which token, after what pause, or nothing more.

use std::time::Duration;

use super::backoff::Backoff;
use super::tokens::{LASTING, YOUTH};
use super::trouble::Trouble;
use crate::token::Standing;

/// With [`FREE_MOVES`], this allows a call at most 7 attempts in its first second.
const PAUSES: Backoff =
    Backoff { first: Duration::from_millis(100), max: Duration::from_millis(333), jitter: 0.2 };

/// How often a call moves on to another token with no pause.
const FREE_MOVES: u32 = 2;

/// No pause ends closer to the deadline than this, so that the last attempt can still be answered.
const LAST_ATTEMPT: Duration = Duration::from_millis(25);

/// How many long attempts do not count toward the patience. A server that is slow to refuse must not
/// keep a call trying for ever.
const EXCUSED_ATTEMPTS: u32 = 2;

/// What the user allows one call.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) patience: Duration,
    /// `None` leaves the number to the patience.
    pub(crate) max_retries: Option<u32>,
}

impl Default for Limits {
    fn default() -> Self {
        Self { patience: Duration::from_secs(5), max_retries: None }
    }
}

/// The time of a decision.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    /// Since the call's first trouble.
    pub(crate) elapsed: Duration,
    pub(crate) until_deadline: Option<Duration>,
    /// A random number from 0 to 1.
    pub(crate) chance: f64,
}

/// The tokens that a call could send.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Candidates<'a> {
    /// The newest token first, and then older ones that may still work.
    pub(crate) standings: &'a [Standing],
    /// Which of them the last attempt carried.
    pub(crate) sent: Option<usize>,
    /// The age of the newest, if that is known.
    pub(crate) age: Option<Duration>,
    /// Whether the provider has moved on from the newest.
    pub(crate) superseded: bool,
}

impl Candidates<'_> {
    /// Whether a rejection that cannot be replayed should start a refresh for the next call. A token that
    /// was issued `after_rejection` gets time first, or a late server would cause one refresh after another.
    pub(crate) fn need_replacing(&self, after_rejection: bool) -> bool {
        let may_be_late = after_rejection
            && self.is_young()
            && self.standings.first() == Some(&Standing::Unknown);
        !may_be_late && self.usable().next().is_none()
    }

    fn is_young(&self) -> bool {
        self.age.is_some_and(|age| age < YOUTH)
    }

    fn usable(&self) -> impl Iterator<Item = usize> {
        (0..self.standings.len()).filter(|&index| self.standings[index].is_usable())
    }

    /// The unknown token whose turn it is.
    fn next_unknown(&self) -> Option<usize> {
        let (count, first) = (self.standings.len(), self.sent.map_or(0, |sent| sent + 1));
        let mut in_turn = (first..first + count).map(|index| index % count);
        in_turn.find(|&index| self.standings[index] == Standing::Unknown)
    }
}

/// Why the provider gave no new token.
#[derive(Clone, Copy, Debug)]
pub(crate) enum NoToken {
    /// It has no other, and expects none.
    NoOther,
    /// It is backing off, because its last tokens were rejected too.
    NotYet,
    /// Its source or store is down, and must be left alone for `wait`.
    Outage { wait: Duration },
}

/// A decision.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    /// Send the candidate with this index, after the pause.
    Send {
        candidate: usize,
        pause: Duration,
    },
    /// Ask the provider for another token, after the pause.
    Ask {
        pause: Duration,
    },
    GiveUp,
}

/// What one call has tried.
#[derive(Clone, Debug)]
pub(crate) struct Attempts {
    limits: Limits,
    /// The troubles that were hopeless when the call first met one. It does not wait for those.
    hopeless: Vec<Trouble>,
    retries: u32,
    /// Whether a retry had a token that was not issued for it, which earns the call one more.
    adopted: bool,
    moves: u32,
    pauses: u32,
    excused: u32,
    /// Until this much time has elapsed, the provider wants to be left alone.
    ask_after: Duration,
    replaced_unknown: bool,
}

impl Attempts {
    pub(crate) fn new(limits: Limits, hopeless: Vec<Trouble>) -> Self {
        let (adopted, replaced_unknown) = (false, false);
        Self {
            limits,
            hopeless,
            retries: 0,
            adopted,
            moves: 0,
            pauses: 0,
            excused: 0,
            ask_after: Duration::ZERO,
            replaced_unknown,
        }
    }

    pub(crate) fn is_patient(&self, trouble: Trouble, at: Moment) -> bool {
        at.elapsed < self.limits.patience && !self.hopeless.contains(&trouble)
    }

    pub(crate) fn retries(&self) -> u32 {
        self.retries
    }

    /// Counts an attempt that follows a rejection.
    pub(crate) fn count_retry(&mut self) {
        self.retries = self.retries.saturating_add(1);
    }

    /// Notes that the provider's answer was a token that it had already.
    pub(crate) fn note_adopted(&mut self) {
        self.adopted = true;
    }

    /// Whether an attempt that was `open` for this long was at work, and so used no patience up.
    pub(crate) fn excuses(&mut self, open: Duration, token_was_accepted: bool) -> bool {
        let at_work = open >= LASTING && (token_was_accepted || open >= self.limits.patience);
        let excused = at_work && self.excused < EXCUSED_ATTEMPTS;
        self.excused += u32::from(excused);
        excused
    }

    /// How long a further refresh may take, if only the patience lets the call have one.
    pub(crate) fn time_for_refresh(&self, at: Moment) -> Option<Duration> {
        let patient = self.limits.max_retries.is_none() && self.is_patient(Trouble::Rejection, at);
        patient.then(|| self.limits.patience - at.elapsed)
    }

    pub(crate) fn after_rejection(&mut self, tokens: Candidates<'_>, at: Moment) -> Next {
        if self.retries_left(at) == 0 {
            return Next::GiveUp;
        }
        let choice = self.choose(tokens, at);
        let moves_on = choice
            .is_none_or(|index| tokens.standings[index].is_usable() && tokens.sent != Some(index));
        let free = moves_on && self.moves < FREE_MOVES;
        self.moves += u32::from(free);
        let pause = if free || !self.is_patient(Trouble::Rejection, at) {
            Some(Duration::ZERO)
        } else {
            self.pause(Duration::ZERO, at)
        };
        match (choice, pause) {
            (_, None) => Next::GiveUp,
            (Some(candidate), Some(pause)) => Next::Send { candidate, pause },
            (None, Some(pause)) => {
                self.replaced_unknown |= tokens.standings.first() == Some(&Standing::Unknown);
                Next::Ask { pause }
            }
        }
    }

    pub(crate) fn without_token(
        &mut self,
        why: NoToken,
        tokens: Candidates<'_>,
        at: Moment,
    ) -> Next {
        let (trouble, wait) = match why {
            NoToken::Outage { wait } => (Trouble::Outage, wait),
            NoToken::NoOther | NoToken::NotYet => (Trouble::Rejection, Duration::ZERO),
        };
        self.ask_after = at.elapsed.saturating_add(wait);
        // A token that was never seen to be issued is most likely old, and so not merely unknown.
        let may_be_late = tokens.age.is_some() && self.may_repeat(at);
        let candidate = tokens.usable().next().or(tokens.next_unknown()).filter(|_| may_be_late);
        if !self.is_patient(trouble, at) || matches!((why, candidate), (NoToken::NoOther, None)) {
            return Next::GiveUp;
        }
        match (candidate, self.pause(if candidate.is_some() { Duration::ZERO } else { wait }, at)) {
            (_, None) => Next::GiveUp,
            (Some(candidate), Some(pause)) => Next::Send { candidate, pause },
            (None, Some(pause)) => Next::Ask { pause },
        }
    }

    /// The pause before an attempt that never left is sent again, or `None` to give up.
    pub(crate) fn after_unsent(&mut self, at: Moment) -> Option<Duration> {
        if !self.is_patient(Trouble::Unsent, at) {
            return None;
        }
        let free = self.moves < FREE_MOVES;
        self.moves += u32::from(free);
        if free { Some(Duration::ZERO) } else { self.pause(Duration::ZERO, at) }
    }

    /// The candidate to send, or `None` if the provider should be asked.
    fn choose(&self, tokens: Candidates<'_>, at: Moment) -> Option<usize> {
        let newest = *tokens.standings.first()?;
        if self.limits.patience.is_zero() || tokens.superseded || newest == Standing::Rejected {
            return None;
        }
        let may_repeat = self.may_repeat(at);
        let usable = tokens.usable().find(|&index| may_repeat || tokens.sent != Some(index));
        if may_repeat && at.elapsed < self.ask_after {
            return usable.or(tokens.next_unknown());
        }
        // A call that cannot wait for the token's youth to pass tries a replacement while it can.
        let hurried = !self.replaced_unknown
            && self.time_left(at) <= at.elapsed + 2 * PAUSES.delay_with(self.pauses + 1, 0.0);
        usable.or_else(|| {
            tokens.next_unknown().filter(|_| may_repeat && tokens.is_young() && !hurried)
        })
    }

    /// Whether a token that has been rejected may be sent again. The last retry is kept for a new one.
    fn may_repeat(&self, at: Moment) -> bool {
        self.is_patient(Trouble::Rejection, at) && self.retries_left(at) > 1
    }

    fn retries_left(&self, at: Moment) -> u32 {
        let default = if self.is_patient(Trouble::Rejection, at) { u32::MAX } else { 1 };
        let allowed = self.limits.max_retries.unwrap_or(default);
        allowed.saturating_add(self.adopted.into()).saturating_sub(self.retries)
    }

    fn time_left(&self, at: Moment) -> Duration {
        let patience = self.limits.patience.saturating_sub(at.elapsed);
        at.until_deadline.map_or(patience, |left| left.saturating_sub(LAST_ATTEMPT).min(patience))
    }

    /// The next pause, cut short for a last try, or `None` if there is no time for `at_least`.
    fn pause(&mut self, at_least: Duration, at: Moment) -> Option<Duration> {
        let left = self.time_left(at);
        self.pauses = self.pauses.saturating_add(1);
        let pause = PAUSES.delay_with(self.pauses, at.chance).max(at_least);
        (left > at_least).then_some(pause.min(left))
    }
}

#[cfg(test)]
mod tests;
