use crate::token::{Token, TokenRefreshContext};

/// Which token a caller is asking for.
#[derive(Clone, Copy)]
pub(crate) enum Want<'a> {
    Any,
    /// Any token but this one, which a server rejected.
    Other(&'a Token, TokenRefreshContext),
    New,
}

impl Want<'_> {
    pub(crate) fn is_met_by(self, token: &Token) -> bool {
        match self {
            Self::Any => true,
            Self::Other(rejected, _) => rejected != token,
            Self::New => false,
        }
    }
}
