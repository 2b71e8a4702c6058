//! How a refresh ends, and how callers wait for that.

use std::sync::Arc;

use tokio::sync::SetOnce;

use crate::provider::{Need, Replacement};
use crate::token::TokenError;

/// How a refresh ended, for those who waited.
#[derive(Clone)]
pub(crate) enum Outcome {
    Done(Result<Replacement, TokenError>),
    /// It settled nothing for them, so they decide again.
    Undecided,
    /// Only a login would help, and this refresh could not ask a person.
    NeedsLogin,
    /// It has tried for the claims of a challenge, in vain. That says nothing of a refresh without them.
    Unmet(Option<TokenError>),
    /// The store could not say whether anyone is logged in. A caller who would log in need not know.
    Unread(TokenError),
}

pub(crate) struct Ending {
    pub(crate) outcome: Outcome,
    /// Whether the refresh asked a person to log in.
    pub(crate) prompted: bool,
}

/// Empty while the refresh is under way.
pub(crate) type SharedOutcome = Arc<SetOnce<Ending>>;

/// One caller's wait for the refresh under way.
pub(crate) enum Waiter {
    ForAnswer(SharedOutcome),
    /// The refresh had already published its token, and the caller needs a newer one.
    ForEnd(SharedOutcome),
}

impl Waiter {
    pub(crate) async fn wait(self, need: &Need) -> Outcome {
        let (Self::ForAnswer(outcome) | Self::ForEnd(outcome)) = &self;
        let Ending { outcome, prompted } = outcome.wait().await;
        let was_for_others =
            matches!(outcome, Outcome::Unmet(_)) && need.demand.challenge.is_none();
        need.membership.terms(|terms| terms.prompted |= *prompted && !was_for_others);
        if matches!(self, Self::ForAnswer(_)) { outcome.clone() } else { Outcome::Undecided }
    }
}
