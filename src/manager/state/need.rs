use super::backoffs::Urgency;
use crate::token::{Token, TokenRefreshContext};

/// What a caller is asking for.
#[derive(Clone, Copy)]
pub(crate) enum Need<'a> {
    Any(Urgency),
    /// Any token, for a call that has been waiting since a refresh failed.
    StillAny(Urgency),
    /// Any token but this one, which a server rejected.
    Other(&'a Token, TokenRefreshContext),
    New,
}

impl<'a> Need<'a> {
    pub(crate) fn of_transport(rejected: Option<&'a Token>, context: TokenRefreshContext) -> Self {
        match rejected {
            Some(token) => Self::Other(token, context),
            None if context.attempt() > 1 => Self::StillAny(urgency(context)),
            None => Self::Any(urgency(context)),
        }
    }

    pub(crate) fn urgency(self) -> Urgency {
        match self {
            Self::Any(urgency) | Self::StillAny(urgency) => urgency,
            Self::Other(_, context) => urgency(context),
            Self::New => Urgency::Normal,
        }
    }

    pub(crate) fn is_met_by(self, token: &Token) -> bool {
        match self {
            Self::Any(_) | Self::StillAny(_) => true,
            Self::Other(rejected, _) => rejected != token,
            Self::New => false,
        }
    }
}

fn urgency(context: TokenRefreshContext) -> Urgency {
    if context.is_for_waiting_call() { Urgency::CallWaits } else { Urgency::Normal }
}
