//! Counts a stream's failures, and decides from them what comes before its next call.

use std::time::Duration;

use super::backoff::Backoff;
use super::numbers::LASTING;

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

/// What became of one connection.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Life {
    /// How long the server is known to have served it.
    pub(crate) lasted: Duration,
    pub(crate) delivered: bool,
}

impl Life {
    pub(crate) fn is_brief(self) -> bool {
        self.lasted < LASTING
    }
}

/// How a call, or the search for a token that followed it, ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    /// With something that the stream does not outlast.
    Fatal,
    /// The connection broke, or the server went away.
    Lost,
    /// With anything that an immediate try would meet again: an outage, a quota, a clean end.
    Interrupted,
    /// The server rejected the token. If it says `UNAUTHENTICATED` and new tokens are being tried, that may
    /// pass, as it does at a proxy that cannot fetch its keys. Otherwise the request is probably forbidden.
    Rejected {
        may_pass: bool,
    },
    RejectedByMessage,
    /// The search found no token that works.
    NoneWorked,
    /// The provider has no other token. The same one is not worth a call.
    NoOther,
    /// The provider is down, so the rejection does not count.
    ProviderIsDown,
}

impl End {
    pub(crate) fn is_rejection(self) -> bool {
        matches!(self, Self::Rejected { .. } | Self::RejectedByMessage | Self::NoOther)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reopen {
    /// Wait, and open the next call.
    After(Duration),
    /// Wait, and look for a token in place of the rejected one.
    SearchAfter(Duration),
    Never,
}

#[derive(Debug, Default)]
pub(crate) struct Reconnects {
    /// Reconnects since a healthy connection, and how many of them waited.
    reconnects: u32,
    waits: u32,
    brief: u32,
    rejected: Rejected,
}

/// The rejections since a token last worked.
#[derive(Debug, Default)]
struct Rejected {
    count: u32,
    /// How many searches found nothing.
    searches: u32,
    /// How many tries had no prospect of passing.
    lasting: u32,
    may_pass: bool,
    /// Whether the last was a message at the start of a call.
    at_once: bool,
}

impl Reconnects {
    pub(crate) fn rejections(&self) -> u32 {
        self.rejected.count
    }

    /// Notes the life of a call that has ended, and returns whether its token worked.
    pub(crate) fn note_life(&mut self, limits: &StreamLimits, life: Life, end: End) -> bool {
        if life.lasted >= limits.healthy_after {
            (self.reconnects, self.waits) = (0, 0);
        }
        // A server that refuses one topic of several may have answered for the others first.
        let refused_again = end == End::RejectedByMessage && self.rejected.count > 0;
        let worked = !life.is_brief() || (life.delivered && !refused_again);
        if worked {
            self.rejected = Rejected::default();
        }
        self.rejected.at_once = end == End::RejectedByMessage && life.is_brief();
        worked
    }

    /// `can_search` says whether the stream knows its provider. `chance` is a random number from 0 to 1.
    pub(crate) fn after(
        &mut self,
        limits: &StreamLimits,
        life: Life,
        end: End,
        can_search: bool,
        chance: f64,
    ) -> Reopen {
        let own = &mut self.rejected;
        let paced = limits.backoff_is_set || limits.max_rejections.is_some();
        // A layer that the stream cannot see shows only now and then that it tries new tokens.
        own.may_pass = match end {
            End::Rejected { may_pass } => may_pass || (own.may_pass && !can_search),
            End::RejectedByMessage | End::NoOther => false,
            _ => own.may_pass,
        };
        let max = if own.may_pass && !paced { LONGEST_AFTER_REJECTION } else { limits.backoff.max };
        let delay = |count| Backoff { max, ..limits.backoff }.delay_with(count, chance);
        let next = match end {
            End::Fatal => Reopen::Never,
            End::Lost | End::Interrupted | End::ProviderIsDown => {
                own.count -= u32::from(end == End::ProviderIsDown).min(own.count);
                return self.interrupted(limits, end == End::Lost && !life.is_brief(), chance);
            }
            End::NoneWorked => {
                // A refusal by message has been counted already.
                own.lasting += u32::from(!own.may_pass && !own.at_once);
                own.searches = own.searches.saturating_add(1);
                Reopen::After(if paced && own.count > 1 {
                    Duration::ZERO
                } else {
                    delay(own.searches)
                })
            }
            End::Rejected { .. } | End::RejectedByMessage | End::NoOther => {
                // A search goes at the pace of a call, and counts as one try.
                let in_search = can_search && !own.at_once && end != End::NoOther;
                own.count = own.count.saturating_add(1);
                own.lasting += u32::from(!own.may_pass && !in_search);
                self.brief = if life.lasted < BRIEF { self.brief.saturating_add(1) } else { 0 };
                let wait = match own.count {
                    1 if self.brief > FREE_BRIEF => {
                        BRIEF.min(limits.backoff.first).saturating_sub(life.lasted)
                    }
                    count if count == 1 || (in_search && !paced) => Duration::ZERO,
                    count => delay(count - 1),
                };
                if can_search { Reopen::SearchAfter(wait) } else { Reopen::After(wait) }
            }
        };
        if self.is_over(limits) { Reopen::Never } else { next }
    }

    fn interrupted(&mut self, limits: &StreamLimits, had_served: bool, chance: f64) -> Reopen {
        (self.brief, self.reconnects) = (0, self.reconnects.saturating_add(1));
        if limits.max_reconnects.is_some_and(|max| self.reconnects > max) {
            return Reopen::Never;
        }
        if had_served && !limits.backoff_is_set {
            return Reopen::After(REOPEN_JITTER.mul_f64(if limits.backoff.jitter > 0.0 {
                chance
            } else {
                0.0
            }));
        }
        self.waits = self.waits.saturating_add(1);
        Reopen::After(limits.backoff.delay_with(self.waits, chance))
    }

    /// A user's limit counts every rejection. The default one counts only those that are not likely to pass.
    fn is_over(&self, limits: &StreamLimits) -> bool {
        let Rejected { count, lasting, .. } = self.rejected;
        limits.max_rejections.map_or(lasting >= DEFAULT_MAX_REJECTIONS, |max| count >= max)
    }

    /// Whether the default limit on refusals by message has just ended the stream.
    pub(crate) fn has_given_up_on_refusals(&self, limits: &StreamLimits) -> bool {
        self.rejected.at_once && limits.max_rejections.is_none() && self.is_over(limits)
    }
}
#[cfg(test)]
mod tests {
    use super::*;

    /// The wait in milliseconds after each end of a call that lasted so long, until the stream ends.
    fn waits(limits: StreamLimits, can_search: bool, ends: &[(End, u64)]) -> Vec<u128> {
        let (mut reconnects, limits) = (Reconnects::default(), &limits);
        let waits = ends.iter().map_while(|&(end, millis)| {
            let life = Life { lasted: Duration::from_millis(millis), delivered: millis > 0 };
            if !matches!(end, End::NoneWorked | End::NoOther | End::ProviderIsDown) {
                reconnects.note_life(limits, life, end);
            }
            match reconnects.after(limits, life, end, can_search, 0.5) {
                Reopen::After(wait) | Reopen::SearchAfter(wait) => Some(wait.as_millis()),
                Reopen::Never => None,
            }
        });
        waits.collect()
    }

    fn rejected(may_pass: bool) -> (End, u64) {
        (End::Rejected { may_pass }, 0)
    }

    #[test]
    fn a_connection_that_served_reopens_at_once_and_the_next_failure_backs_off() {
        let ends =
            [(End::Lost, 1000), (End::Lost, 999), (End::Interrupted, 1000), (End::Lost, 1500)];
        let default = StreamLimits::default();
        assert_eq!(waits(default, true, &ends), [50, 900, 1800, 50]);
        assert_eq!(
            waits(StreamLimits { backoff_is_set: true, ..default }, true, &ends),
            [900, 1800, 3600, 7200]
        );
        assert_eq!(
            waits(StreamLimits { max_reconnects: Some(3), ..default }, true, &ends).len(),
            3
        );
        assert_eq!(
            waits(default, true, &[(End::Lost, 1), (End::Lost, 30_000), (End::Lost, 1)]),
            [900, 50, 900]
        );
    }

    #[test]
    fn by_default_only_rejections_that_will_not_pass_end_a_stream() {
        let searches = |may_pass| {
            let ends = [rejected(may_pass), (End::NoneWorked, 0)].repeat(6);
            waits(StreamLimits::default(), true, &ends)
                .into_iter()
                .skip(1)
                .step_by(2)
                .collect::<Vec<_>>()
        };
        assert_eq!(searches(true), [900, 1800, 3600, 4500, 4500, 4500]);
        assert_eq!(searches(false), [900, 1800, 3600, 7200]);
        let no_other = [[rejected(true)].as_slice(), &[(End::NoOther, 0); 9]].concat();
        assert_eq!(waits(StreamLimits::default(), true, &no_other), [0, 900, 1800, 3600, 7200]);
        let unseen = [[rejected(true)].as_slice(), &[rejected(false); 9]].concat();
        assert_eq!(waits(StreamLimits::default(), false, &unseen).len(), 10);
    }

    #[test]
    fn a_search_is_paced_and_counted_only_by_a_users_settings() {
        let (default, ends) = (
            StreamLimits::default(),
            [[rejected(true); 4].as_slice(), &[(End::NoneWorked, 0)]].concat(),
        );
        assert_eq!(waits(default, true, &ends), [0, 0, 0, 0, 900]);
        assert_eq!(
            waits(StreamLimits { backoff_is_set: true, ..default }, true, &ends),
            [0, 900, 1800, 3600, 0]
        );
        let two = StreamLimits { max_rejections: Some(2), ..default };
        assert_eq!(waits(two, true, &ends), [0]);
        assert_eq!(waits(two, true, &[rejected(true), (End::NoneWorked, 0)]), [0, 900]);
        assert_eq!(
            waits(two, true, &[rejected(true), (End::ProviderIsDown, 0), rejected(true)]),
            [0, 900, 0]
        );
    }

    #[test]
    fn only_the_default_limit_on_messages_counts_as_giving_up_on_refusals() {
        for (end, count, max_rejections, expected) in [
            (End::RejectedByMessage, 5, None, true),
            (End::RejectedByMessage, 4, None, false),
            (End::RejectedByMessage, 5, Some(5), false),
            (End::Rejected { may_pass: false }, 5, None, false),
        ] {
            let limits = StreamLimits { max_rejections, ..StreamLimits::default() };
            let mut reconnects = Reconnects::default();
            for _ in 0..count {
                reconnects.note_life(&limits, Life::default(), end);
                reconnects.after(&limits, Life::default(), end, false, 0.0);
            }
            assert_eq!(reconnects.has_given_up_on_refusals(&limits), expected, "{end:?} {count}");
            assert!(end.is_rejection() && !End::ProviderIsDown.is_rejection());
        }
    }

    #[test]
    fn calls_that_are_cut_at_once_are_spaced_out_and_refusals_by_message_end_the_stream() {
        let (default, cut) =
            (StreamLimits::default(), |millis| (End::Rejected { may_pass: true }, millis));
        assert_eq!(
            waits(default, true, &[50, 50, 50, 50, 50, 250, 50].map(cut)),
            [0, 0, 0, 0, 200, 0, 0]
        );
        assert_eq!(waits(default, true, &[(End::RejectedByMessage, 50); 9]), [0, 900, 1800, 3600]);
        assert_eq!(waits(default, true, &[(End::RejectedByMessage, 1000); 9]), [0; 9]);
    }
}
