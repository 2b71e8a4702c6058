//! Counts a stream's failures, and decides from them how long it waits. `None` means give up.

use std::time::Duration;

use super::backoff::Backoff;
use super::tokens::LASTING;

/// A server that greets every token and then rejects it looks like progress each time. After
/// [`FREE_BRIEF`] such connections in a row, they are spaced this far apart.
const BRIEF: Duration = Duration::from_millis(250);
const FREE_BRIEF: u32 = 4;

/// Spreads out the streams that one lost connection carried.
const REOPEN_JITTER: Duration = Duration::from_millis(100);

/// By default a stream ends at this many rejections that waiting is not likely to mend.
const DEFAULT_MAX_REJECTIONS: u32 = 5;

/// By default, a stream whose tokens are all rejected tries again at least this often.
const LONGEST_AFTER_REJECTION: Duration = Duration::from_secs(5);

/// What the user allows one stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StreamLimits {
    pub(crate) backoff: Backoff,
    /// Whether the user chose the back-off. It then holds for every reconnect.
    pub(crate) backoff_is_set: bool,
    pub(crate) healthy_after: Duration,
    pub(crate) max_reconnects: Option<u32>,
    pub(crate) max_rejections: Option<u32>,
}

impl Default for StreamLimits {
    fn default() -> Self {
        let (first, max) = (Duration::from_secs(1), Duration::from_secs(60));
        Self {
            backoff: Backoff { first, max, jitter: 0.2 },
            backoff_is_set: false,
            healthy_after: Duration::from_secs(30),
            max_reconnects: None,
            max_rejections: None,
        }
    }
}

impl StreamLimits {
    fn after_rejection(&self, outlook: Outlook) -> Backoff {
        let capped = outlook == Outlook::MayPass && !self.paces_rejections();
        Backoff {
            max: if capped { LONGEST_AFTER_REJECTION } else { self.backoff.max },
            ..self.backoff
        }
    }

    /// Whether the user's settings ask for the back-off between all rejections.
    fn paces_rejections(&self) -> bool {
        self.backoff_is_set || self.max_rejections.is_some()
    }
}

/// What became of one connection.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Life {
    /// How long the server is known to have served it.
    pub(crate) lasted: Duration,
    pub(crate) delivered: bool,
}

impl Life {
    pub(crate) fn proves_token(self) -> bool {
        self.delivered || self.lasted >= LASTING
    }
}

/// Why a stream reconnects, if not for a rejection.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Interruption {
    /// The connection broke, or the server went away.
    Lost(Life),
    /// Anything that an immediate try would meet again: an outage, a quota, a clean end.
    Other,
}

/// What a stream can do about a rejection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recovery {
    /// It looks for another token, at the pace of a call.
    Search,
    /// So it does, and the rejection is no surprise, for the token was not newly issued.
    SearchAgain,
    /// It backs off. It has no provider or no other token, or a message has refused a call that had only
    /// just opened.
    Wait,
}

/// Whether rejections that go on and on may still end by themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outlook {
    /// The server says `UNAUTHENTICATED` to new tokens, as a proxy does that cannot fetch its keys.
    MayPass,
    /// The request is probably forbidden, or the token cannot be replaced.
    Lasting,
}

#[derive(Debug, Default)]
pub(crate) struct Reconnects {
    /// Reconnects since a healthy connection, and how many of them waited.
    reconnects: u32,
    waits: u32,
    /// Rejections since a token last worked, and how many of them it waited or gave up on.
    rejections: u32,
    rounds: u32,
    /// How many of those rounds had no prospect of passing.
    lasting: u32,
    brief: u32,
}

impl Reconnects {
    pub(crate) fn rejections(&self) -> u32 {
        self.rejections
    }

    pub(crate) fn connection_ended(&mut self, limits: &StreamLimits, life: Life) {
        if life.lasted >= limits.healthy_after {
            (self.reconnects, self.waits) = (0, 0);
        }
        if life.proves_token() {
            (self.rejections, self.rounds, self.lasting) = (0, 0, 0);
        }
    }

    /// The wait before reconnecting. `chance` is a random number from 0 to 1.
    pub(crate) fn interrupted(
        &mut self,
        limits: &StreamLimits,
        why: Interruption,
        chance: f64,
    ) -> Option<Duration> {
        self.brief = 0;
        self.reconnects = self.reconnects.saturating_add(1);
        if limits.max_reconnects.is_some_and(|max| self.reconnects > max) {
            return None;
        }
        if matches!(why, Interruption::Lost(life) if life.lasted >= LASTING)
            && !limits.backoff_is_set
        {
            return Some(REOPEN_JITTER.mul_f64(if limits.backoff.jitter > 0.0 {
                chance
            } else {
                0.0
            }));
        }
        self.waits = self.waits.saturating_add(1);
        Some(limits.backoff.delay_with(self.waits, chance))
    }

    /// The wait before the stream looks for another token.
    pub(crate) fn rejected(
        &mut self,
        limits: &StreamLimits,
        life: Life,
        recovery: Recovery,
        outlook: Outlook,
        chance: f64,
    ) -> Option<Duration> {
        self.rejections = self.rejections.saturating_add(1);
        if recovery == Recovery::Wait {
            self.count_round(outlook);
        }
        self.brief = if life.lasted < BRIEF { self.brief.saturating_add(1) } else { 0 };
        if self.is_over(limits) {
            return None;
        }
        Some(match self.rejections {
            1 if self.brief > FREE_BRIEF => {
                BRIEF.min(limits.backoff.first).saturating_sub(life.lasted)
            }
            1 => Duration::ZERO,
            2 if recovery == Recovery::SearchAgain => Duration::ZERO,
            _ if recovery != Recovery::Wait && !limits.paces_rejections() => Duration::ZERO,
            count => limits.after_rejection(outlook).delay_with(count - 1, chance),
        })
    }

    /// The wait before the next call, after a search for a token has given up.
    pub(crate) fn gave_up(
        &mut self,
        limits: &StreamLimits,
        outlook: Outlook,
        chance: f64,
    ) -> Option<Duration> {
        self.count_round(outlook);
        let waited = limits.paces_rejections() && self.rejections > 1;
        let wait = if waited {
            Duration::ZERO
        } else {
            limits.after_rejection(outlook).delay_with(self.rounds, chance)
        };
        (!self.is_over(limits)).then_some(wait)
    }

    fn count_round(&mut self, outlook: Outlook) {
        self.rounds = self.rounds.saturating_add(1);
        self.lasting = self.lasting.saturating_add((outlook == Outlook::Lasting).into());
    }

    /// A user's limit counts every rejection. The default one counts a whole search as one, and only if
    /// waiting is not likely to help.
    pub(crate) fn is_over(&self, limits: &StreamLimits) -> bool {
        limits
            .max_rejections
            .map_or(self.lasting >= DEFAULT_MAX_REJECTIONS, |max| self.rejections >= max)
    }

    /// Takes back a rejection for which no other token could be tried, because the provider is down.
    pub(crate) fn excuse_rejection(&mut self) {
        self.rejections = self.rejections.saturating_sub(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lost(millis: u64) -> Interruption {
        Interruption::Lost(Life { lasted: Duration::from_millis(millis), delivered: true })
    }

    #[test]
    fn a_connection_that_served_reopens_at_once_and_the_next_failure_backs_off() {
        let waits = |limits: StreamLimits| {
            let mut reconnects = Reconnects::default();
            [lost(1000), lost(999), Interruption::Other, lost(1500)]
                .map(|why| reconnects.interrupted(&limits, why, 0.5).map(|wait| wait.as_millis()))
        };
        let default = StreamLimits::default();
        assert_eq!(waits(default), [50, 900, 1800, 50].map(Some));
        let chosen = StreamLimits { backoff_is_set: true, ..default };
        assert_eq!(waits(chosen), [900, 1800, 3600, 7200].map(Some));
        assert_eq!(waits(StreamLimits { max_reconnects: Some(3), ..default })[3], None);
    }

    #[test]
    fn by_default_only_rejections_that_will_not_pass_end_a_stream() {
        let waits = |outlook| {
            let mut reconnects = Reconnects::default();
            let rounds =
                (0..7).map_while(|_| reconnects.gave_up(&StreamLimits::default(), outlook, 0.0));
            rounds.map(|wait| wait.as_secs()).collect::<Vec<_>>()
        };
        assert_eq!(waits(Outlook::MayPass), [1, 2, 4, 5, 5, 5, 5]);
        assert_eq!(waits(Outlook::Lasting), [1, 2, 4, 8]);
    }

    #[test]
    fn a_search_is_paced_and_counted_only_by_a_users_settings() {
        let waits = |limits: StreamLimits| {
            let mut reconnects = Reconnects::default();
            let searches = [Recovery::Search; 6].map(|recovery| {
                reconnects.rejected(&limits, Life::default(), recovery, Outlook::MayPass, 0.0)
            });
            let waits =
                searches.into_iter().chain([reconnects.gave_up(&limits, Outlook::MayPass, 0.0)]);
            waits.flatten().map(|wait| wait.as_secs()).collect::<Vec<_>>()
        };
        let default = StreamLimits::default();
        assert_eq!(waits(default), [0, 0, 0, 0, 0, 0, 1]);
        assert_eq!(waits(StreamLimits { backoff_is_set: true, ..default }), [0, 1, 2, 4, 8, 16, 0]);
        assert_eq!(waits(StreamLimits { max_rejections: Some(4), ..default }), [0, 1, 2]);
    }
}
