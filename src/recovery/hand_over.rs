//! The timing of a hand-over. Everything follows from how long the old token has left.

use std::time::Duration;

use super::backoff::Backoff;

const SECOND: Duration = Duration::from_secs(1);
/// The longest that a call is assumed to keep a message back.
pub(crate) const LATEST: Duration = Duration::from_secs(5);
const SHORTEST: Duration = Duration::from_millis(5);

/// A second call that has had less time than this may have missed messages, however little time there was.
const LEAST_TO_SETTLE: Duration = Duration::from_millis(200);

/// A message can be on its way for this long from any server, so haste stops here while the old token lasts.
const LEAST_QUIET: Duration = Duration::from_millis(400);

/// A token with more than this left was not replaced on schedule, and may be about to be revoked.
const AHEAD_OF_SCHEDULE: Duration = Duration::from_secs(10 * 60);

/// Enough for a few searches for a token, and for a crowd of streams to move.
const LAST_STRETCH: Duration = Duration::from_secs(60);

const RETRIES: Backoff =
    Backoff { first: Duration::from_millis(100), max: Duration::from_secs(5), jitter: 0.2 };

/// What is left of the old token. `None` if it has no known expiry, or the call has outlived it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TimeLeft(pub(crate) Option<Duration>);

impl TimeLeft {
    fn share(self, parts: u32, max: Duration) -> Duration {
        self.0.map_or(max, |left| (left / parts).clamp(SHORTEST, max))
    }

    /// The time between two looks at the provider's token.
    pub(crate) fn check(self) -> Duration {
        self.share(20, SECOND)
    }

    /// The wait between seeing a new token and opening a call with it. `chance` is from 0 to 1.
    pub(crate) fn spread(self, chance: f64) -> Duration {
        let on_schedule = self.0.is_some_and(|left| left <= AHEAD_OF_SCHEDULE);
        self.share(4, if on_schedule { 30 * SECOND } else { SECOND }).mul_f64(chance)
    }

    /// How long the server is given to put all of a new call's subscriptions into effect.
    pub(crate) fn settle(self) -> Duration {
        self.share(4, SECOND).max(LEAST_TO_SETTLE)
    }

    /// How long both calls must be silent for the old one to count as read to its end, if the time must do
    /// for so many `rounds` of hand-overs.
    pub(crate) fn quiet(self, rounds: u32) -> Duration {
        self.share(2 * rounds, LATEST).max(self.share(1, LEAST_QUIET)).max(self.settle())
    }

    /// For how long new subscriptions can put the switch off.
    pub(crate) fn longest_overlap(self) -> Duration {
        self.share(1, AHEAD_OF_SCHEDULE)
    }

    /// Whether a new token that is rejected is to be replaced, and no longer just waited for. An old token
    /// of this `age` is not left in its first half: where servers learn late, one refresh would chase another.
    pub(crate) fn is_running_out(self, age: Option<Duration>) -> bool {
        self.0.unwrap_or(LAST_STRETCH) <= age.unwrap_or(LAST_STRETCH).min(LAST_STRETCH)
    }

    /// Whether a stream goes out of turn. If its call takes the place of another, it does so for under a second.
    pub(crate) fn cannot_wait(self) -> bool {
        self.0.is_some_and(|left| left < SECOND - LEAST_TO_SETTLE)
    }

    /// The wait before another try, after `failures` in a row.
    pub(crate) fn retry(self, failures: u32, chance: f64) -> Duration {
        RETRIES.delay_with(failures, chance).min(self.share(4, RETRIES.max).max(4 * SHORTEST))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn with_the_default_margin_hand_overs_are_spread_over_half_a_minute() {
        let spread = |left: u32| TimeLeft(Some(left * SECOND)).spread(1.0).as_secs();
        assert_eq!([300, 8, 3000].map(spread), [30, 2, 1]);
    }

    #[test]
    fn an_overlap_may_last_until_the_expiry_and_ten_minutes_at_most() {
        let longest = |left: u32| TimeLeft(Some(left * SECOND)).longest_overlap().as_secs();
        assert_eq!([8, 3000].map(longest), [8, 600]);
    }

    #[test]
    fn a_token_runs_out_in_its_last_minute_and_its_second_half() {
        let runs_out = |left: Option<u32>, age: Option<u32>| {
            TimeLeft(left.map(|left| left * SECOND)).is_running_out(age.map(|age| age * SECOND))
        };
        for (left, age) in
            [(Some(60), Some(900)), (Some(10), Some(10)), (None, Some(60)), (None, None)]
        {
            assert!(runs_out(left, age), "{left:?} {age:?}");
        }
        for (left, age) in
            [(Some(61), Some(900)), (Some(10), Some(9)), (None, Some(59)), (Some(61), None)]
        {
            assert!(!runs_out(left, age), "{left:?} {age:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_hand_over_ends_before_the_token_does(millis in 600..4_000_000u64, chance in 0.0..1.0) {
            let left = Duration::from_millis(millis);
            let seen = left - TimeLeft(Some(left)).check();
            let opened = seen - TimeLeft(Some(seen)).spread(chance);
            let timing = TimeLeft(Some(opened));
            prop_assert!(timing.settle() <= timing.quiet(10) && timing.quiet(1) <= opened);
        }
    }
}
