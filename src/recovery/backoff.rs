//! Exponential back-off with jitter.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Backoff {
    pub(crate) first: Duration,
    pub(crate) max: Duration,
    /// The largest share of a delay that chance takes off it, from 0 to 1.
    pub(crate) jitter: f64,
}

impl Backoff {
    /// The wait after `failures` failures in a row, counted from 1.
    pub(crate) fn delay(&self, failures: u32) -> Duration {
        self.delay_with(failures, fastrand::f64())
    }

    /// The same, with `chance`, from 0 to 1, in place of a random number.
    pub(super) fn delay_with(&self, failures: u32, chance: f64) -> Duration {
        let factor = 2u32.saturating_pow(failures.saturating_sub(1));
        let full = self.first.saturating_mul(factor).min(self.max);
        let cut = Duration::try_from_secs_f64(full.as_secs_f64() * self.jitter * chance);
        full.saturating_sub(cut.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BACKOFF: Backoff =
        Backoff { first: Duration::from_millis(250), max: Duration::from_secs(30), jitter: 0.2 };

    #[test]
    fn doubles_up_to_the_cap() {
        let delays = [1, 2, 3, 7, 8, u32::MAX].map(|n| BACKOFF.delay_with(n, 0.0).as_millis());
        assert_eq!(delays, [250, 500, 1000, 16_000, 30_000, 30_000]);
    }

    #[test]
    fn jitter_only_shortens() {
        assert_eq!(BACKOFF.delay_with(3, 1.0), Duration::from_millis(800));
        assert!((800..=1000).contains(&BACKOFF.delay(3).as_millis()));
    }
}
