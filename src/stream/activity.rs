//! Which messages get the time of their delivery noted.
//!
//! Reading the clock costs a tenth as much as a small message does. So while messages come in a rush,
//! it is read only for some of them.

use std::time::{Duration, Instant};

/// Messages are in a rush if a whole stride of them takes less than this.
const RUSH: Duration = Duration::from_micros(200);
const MAX_STRIDE: u32 = 256;

#[derive(Default)]
pub(super) struct Activity {
    /// How many messages pass between two readings of the clock, and how many of those are left.
    stride: u32,
    left: u32,
    last: Option<Instant>,
}

impl Activity {
    /// Whether the next message may pass without its time being noted.
    #[inline(always)]
    pub(super) fn may_skip(&self) -> bool {
        self.left > 0
    }

    #[inline(always)]
    pub(super) fn skip(&mut self) {
        self.left -= 1;
    }

    /// Whether a message has passed since the last reading.
    pub(super) fn is_behind(&self) -> bool {
        self.left < self.stride
    }

    pub(super) fn note(&mut self, now: Instant) {
        let rush = self.last.replace(now).is_some_and(|last| now - last < RUSH) && self.left == 0;
        self.stride = if rush { (2 * self.stride + 1).min(MAX_STRIDE) } else { 0 };
        self.left = self.stride;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_rush_of_messages_skips_the_clock() {
        let readings = |apart: Duration| {
            let (mut activity, start) = (Activity::default(), Instant::now());
            let mut readings = 0;
            for n in 0..10_000 {
                if activity.may_skip() {
                    activity.skip();
                } else {
                    activity.note(start + apart * n);
                    readings += 1;
                }
            }
            readings
        };
        assert_eq!(readings(Duration::from_millis(1)), 10_000);
        assert!(readings(Duration::from_nanos(200)) < 50);
    }
}
