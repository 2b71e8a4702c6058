//! The pause after a prompt that led to no login, so that a program which polls does not pester.

use std::time::Duration;

use tokio::time::Instant;

use crate::challenge::ClaimsChallenge;
use crate::recovery::Backoff;
use crate::token::{TokenError, cause_of};

const PAUSES: Backoff =
    Backoff { first: Duration::from_secs(60), max: Duration::from_secs(60 * 60), jitter: 0.0 };

#[derive(Default)]
pub(crate) struct Prompts {
    any: Pause,
    /// This one outlasts a new token, since that does not end the challenge. It holds up no other prompt.
    for_claims: Pause,
}

#[derive(Default)]
struct Pause {
    failed_in_a_row: u32,
    until: Option<Box<(Instant, TokenError)>>,
}

impl Prompts {
    pub(crate) fn record_failure(
        &mut self,
        error: &TokenError,
        claims: Option<&ClaimsChallenge>,
        now: Instant,
    ) {
        for pause in self.pauses(claims) {
            pause.failed_in_a_row = pause.failed_in_a_row.saturating_add(1);
            pause.until =
                Some(Box::new((now + PAUSES.delay(pause.failed_in_a_row), error.clone())));
        }
    }

    /// Fails during a pause, with the error of the last prompt.
    pub(crate) fn check(
        &mut self,
        claims: Option<&ClaimsChallenge>,
        now: Instant,
    ) -> Result<(), TokenError> {
        let mut pauses = self.pauses(claims).filter_map(|pause| pause.until.as_deref());
        let Some((end, error)) = pauses.find(|(end, _)| now < *end) else { return Ok(()) };
        let cause = cause_of(error);
        let why =
            format!("{cause}; the next prompt is put off, unless the program asks for a refresh");
        Err(TokenError::new(error.kind(), why).with_wait(*end - now))
    }

    pub(crate) fn note_token(&mut self) {
        self.any = Pause::default();
    }

    /// Ends the pauses. True if one held up every prompt.
    pub(crate) fn resume(&mut self) -> bool {
        self.for_claims.until = None;
        self.any.until.take().is_some()
    }

    fn pauses(&mut self, claims: Option<&ClaimsChallenge>) -> impl Iterator<Item = &mut Pause> {
        [&mut self.any].into_iter().chain(claims.map(|_| &mut self.for_claims))
    }
}
