//! `grpc-timeout`, which spans the wait for a token and every attempt.

use std::future::Future;
use std::time::Duration;

use futures_util::FutureExt as _;
use http::{HeaderMap, HeaderName, HeaderValue};
use tokio::time::Instant;
use tonic::Status;

use crate::rt;

pub(super) static GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

/// The header's units, each with its length in nanoseconds.
const UNITS: [(u8, u128); 6] = [
    (b'n', 1),
    (b'u', 1_000),
    (b'm', 1_000_000),
    (b'S', 1_000_000_000),
    (b'M', 60_000_000_000),
    (b'H', 3_600_000_000_000),
];

/// The header allows eight digits.
const MAX_VALUE: u128 = 99_999_999;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    /// A malformed timeout is no deadline, as it is for tonic, and the header is left as it is.
    pub(super) fn after(start: Instant, timeout: Option<impl AsRef<[u8]>>) -> Self {
        Self(timeout.and_then(|value| start.checked_add(parse(value.as_ref())?)))
    }

    pub(super) fn limit<T>(
        self,
        what: &'static str,
        work: impl Future<Output = T>,
    ) -> impl Future<Output = Result<T, Status>> {
        rt::before(self.0, work).map(move |output| {
            self.check(what)?;
            output.ok_or_else(|| passed(what))
        })
    }

    /// Fails if the deadline has passed.
    pub(super) fn check(self, what: &str) -> Result<(), Status> {
        if self.0.is_some_and(|deadline| deadline <= Instant::now()) {
            Err(passed(what))
        } else {
            Ok(())
        }
    }

    pub(super) fn at(self) -> Option<Instant> {
        self.0
    }

    /// Writes the time that is left into `headers`.
    pub(super) fn write(self, headers: &mut HeaderMap) {
        if let Some(deadline) = self.0 {
            headers
                .insert(&GRPC_TIMEOUT, format(deadline.saturating_duration_since(Instant::now())));
        }
    }
}

fn passed(what: &str) -> Status {
    Status::deadline_exceeded(format!("deadline passed while waiting for {what}"))
}

fn parse(text: &[u8]) -> Option<Duration> {
    let (unit, digits) = text.split_last()?;
    let (_, nanos) = UNITS.iter().find(|(name, _)| name == unit)?;
    if digits.len() > 8 || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    Duration::from_nanos(*nanos as u64).checked_mul(str::from_utf8(digits).ok()?.parse().ok()?)
}

/// Rounds down, in the finest unit that fits.
fn format(timeout: Duration) -> HeaderValue {
    let (value, unit) = UNITS
        .iter()
        .map(|&(unit, nanos)| (timeout.as_nanos() / nanos, unit))
        .find(|&(value, _)| value <= MAX_VALUE)
        .unwrap_or((MAX_VALUE, b'H'));
    HeaderValue::try_from(format!("{value}{}", char::from(unit))).expect("digits and a letter")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn reads_every_unit_and_nothing_else() {
        let millis = |text: &str| parse(text.as_bytes()).map(|timeout| timeout.as_millis());
        let read = ["2H", "2M", "2S", "2m", "2000u", "02000000n"].map(|text| millis(text).unwrap());
        assert_eq!(read, [7_200_000, 120_000, 2000, 2, 2, 2]);
        for text in ["", "S", "5", "5s", "+5S", "-5S", " 5S", "123456789n"] {
            assert_eq!(millis(text), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn formatting_never_lengthens_a_timeout(nanos: u64) {
            let timeout = Duration::from_nanos(nanos);
            let sent = parse(format(timeout).as_bytes()).unwrap();
            prop_assert!(sent <= timeout && timeout - sent <= timeout / 100_000);
        }

        #[test]
        fn any_header_is_read_within_bounds(text in "[0-9]{0,10}[HMSmun+ ]?|\\PC{0,12}") {
            let longest = Duration::from_secs(3600 * 99_999_999);
            prop_assert!(parse(text.as_bytes()).is_none_or(|timeout| timeout <= longest));
        }
    }
}
