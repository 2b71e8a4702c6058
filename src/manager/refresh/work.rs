//! What the manager's one task is started for.

use super::Trigger;
use crate::challenge::ClaimsChallenge;
use crate::manager::state::State;
use crate::provider::Need;
use crate::token::{TokenRefreshContext, TokenRefreshReason};

pub(crate) enum Work {
    Refresh { context: TokenRefreshContext, trigger: Trigger, claims: Option<ClaimsChallenge> },
    Look(Look),
}

/// A look for a login in the store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Look {
    /// Callers have an answer if it finds none, so it is brief and cannot fail.
    InPassing,
    /// Without it, nobody knows whether anyone is logged in.
    First,
}

impl Work {
    /// A refresh, or with no `context` a look, for a call that may have been `prompted` already.
    pub(crate) fn for_call(
        state: &mut State,
        context: Option<TokenRefreshContext>,
        need: &Need,
        prompted: bool,
    ) -> Self {
        let Some(context) = context else {
            let is_first = need.may_go_without && !state.store_was_read();
            return Self::Look(if is_first { Look::First } else { Look::InPassing });
        };
        let claims = state.challenges().begin_refresh();
        // The one prompt that a call gets is not spent on the claims of another.
        let is_for_others = claims.is_some() && need.demand.challenge.is_none();
        let trigger = if prompted || is_for_others { Trigger::Silent } else { Trigger::Caller };
        Self::Refresh { context, trigger, claims }
    }

    pub(crate) fn reason(&self) -> Option<TokenRefreshReason> {
        match self {
            Self::Refresh { context, .. } => Some(context.reason()),
            Self::Look(_) => None,
        }
    }
}
