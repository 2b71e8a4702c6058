//! How a refresh ends, and how callers wait for that.

use tokio::sync::watch;

use crate::provider::Replacement;
use crate::token::TokenError;

/// How a refresh ended, for those who waited.
#[derive(Clone)]
pub(crate) enum Outcome {
    Done(Result<Replacement, TokenError>),
    /// It settled nothing for them, so they decide again.
    Undecided,
}

/// Holds `None` while the refresh is under way.
pub(crate) type OutcomeReceiver = watch::Receiver<Option<Outcome>>;

/// One caller's wait for the refresh under way.
pub(crate) enum Waiter {
    ForAnswer(OutcomeReceiver),
    /// The refresh had already published its token, and the caller needs a newer one.
    ForEnd(OutcomeReceiver),
}

impl Waiter {
    pub(crate) async fn wait(mut self) -> Outcome {
        let (Self::ForAnswer(receiver) | Self::ForEnd(receiver)) = &mut self;
        let outcome = receiver.wait_for(Option::is_some).await.ok().and_then(|seen| seen.clone());
        match (self, outcome) {
            (Self::ForAnswer(_), Some(outcome)) => outcome,
            _ => Outcome::Undecided,
        }
    }
}
