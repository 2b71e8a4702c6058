use std::fmt;

/// Why a token is being replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TokenRefreshReason {
    /// There is no token yet, in memory or in the store.
    FirstLogin,
    /// The token has expired, or is about to.
    ExpiredCachedToken,
    /// A server rejected the token on a call that is not known to be a stream.
    TransportUnauthenticated,
    /// A server rejected the token on a stream.
    StreamUnauthenticated,
    /// The application asked for it.
    Manual,
    /// The interval of [`TokenManager::refresh_every`](crate::TokenManager::refresh_every) passed.
    Periodic,
}

impl TokenRefreshReason {
    /// The name in snake case, as logs and metrics show it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::FirstLogin => "first_login",
            Self::ExpiredCachedToken => "expired_cached_token",
            Self::TransportUnauthenticated => "transport_unauthenticated",
            Self::StreamUnauthenticated => "stream_unauthenticated",
            Self::Manual => "manual",
            Self::Periodic => "periodic",
        }
    }

    pub(crate) fn is_rejection(self) -> bool {
        matches!(self, Self::TransportUnauthenticated | Self::StreamUnauthenticated)
    }
}

impl fmt::Display for TokenRefreshReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// The part of the client that found that a token is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TokenRefreshSource {
    /// No server rejected a token: it was missing or about to expire, or the application asked for
    /// a new one.
    Authenticate,
    /// A call whose token was rejected.
    Transport,
    /// A stream whose token was rejected.
    Streaming,
}

impl TokenRefreshSource {
    /// The name in lower case, as logs show it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Authenticate => "authenticate",
            Self::Transport => "transport",
            Self::Streaming => "streaming",
        }
    }
}

impl fmt::Display for TokenRefreshSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// The circumstances of a refresh, as sources, hooks and the policy see them.
///
/// The refresh's `token_refresh` span has them as the fields `reason`, `source` and `attempt`,
/// beside `account`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TokenRefreshContext {
    reason: TokenRefreshReason,
    attempt: u32,
}

impl TokenRefreshContext {
    /// The context of a first attempt.
    pub fn new(reason: TokenRefreshReason) -> Self {
        Self { reason, attempt: 1 }
    }

    /// Sets the attempt. Zero counts as 1.
    #[must_use]
    pub fn with_attempt(self, attempt: u32) -> Self {
        Self { attempt: attempt.max(1), ..self }
    }

    /// Why the token is being replaced.
    pub fn reason(&self) -> TokenRefreshReason {
        self.reason
    }

    /// The part of the client that asked.
    pub fn source(&self) -> TokenRefreshSource {
        match self.reason {
            TokenRefreshReason::TransportUnauthenticated => TokenRefreshSource::Transport,
            TokenRefreshReason::StreamUnauthenticated => TokenRefreshSource::Streaming,
            _ => TokenRefreshSource::Authenticate,
        }
    }

    /// The number of this try, counted from 1. If a rejection caused the refresh, this is how many
    /// times in a row that call or stream has been rejected. Otherwise it counts the refreshes
    /// since the last one that worked.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }
}

#[cfg(test)]
mod tests {
    use super::TokenRefreshReason::*;
    use super::*;

    #[test]
    fn names_are_fixed() {
        let shown = |reason| format!("{reason} {}", TokenRefreshContext::new(reason).source());
        assert_eq!(shown(ExpiredCachedToken), "expired_cached_token authenticate");
        assert_eq!(shown(TransportUnauthenticated), "transport_unauthenticated transport");
        assert_eq!(shown(StreamUnauthenticated), "stream_unauthenticated streaming");
        assert_eq!(shown(FirstLogin), "first_login authenticate");
        assert_eq!(shown(Manual), "manual authenticate");
        assert_eq!(shown(Periodic), "periodic authenticate");
    }
}
