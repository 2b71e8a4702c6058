//! The pause after a prompt that led to no login, so that a program which polls does not pester.

use std::time::Duration;

use tokio::time::Instant;

use crate::recovery::Backoff;
use crate::token::{TokenError, cause_of};

pub(super) const PAUSES: Backoff =
    Backoff { first: Duration::from_secs(60), max: Duration::from_secs(60 * 60), jitter: 0.0 };

#[derive(Default)]
pub(crate) struct Prompts {
    failed_in_a_row: u32,
    pause: Option<Box<(Instant, TokenError)>>,
}

impl Prompts {
    pub(crate) fn record_failure(&mut self, error: TokenError, now: Instant) {
        self.failed_in_a_row = self.failed_in_a_row.saturating_add(1);
        self.pause = Some(Box::new((now + PAUSES.delay(self.failed_in_a_row), error)));
    }

    /// Fails during the pause, with the error of the last prompt.
    pub(crate) fn check(&self, now: Instant) -> Result<(), TokenError> {
        let Some((end, error)) = self.pause.as_deref().filter(|(end, _)| now < *end) else {
            return Ok(());
        };
        let cause = cause_of(error);
        let why =
            format!("{cause}; the next prompt is put off, unless the program asks for a refresh");
        Err(TokenError::new(error.kind(), why).with_wait(*end - now))
    }

    /// Ends the pause. True if there was one.
    pub(crate) fn resume(&mut self) -> bool {
        self.pause.take().is_some()
    }
}
