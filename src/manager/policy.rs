use crate::token::{TokenError, TokenErrorKind, TokenRefreshContext};

/// What the manager does after it has failed to get new tokens with the refresh token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RefreshFailureAction {
    /// Run the source's login, with no refresh token.
    FallbackToOtp,
    /// Give the error to the callers. Use this in a daemon, where nobody can answer a login prompt.
    ///
    /// After a refusal, calls fail until another process stores a new login, or you call
    /// `set_tokens` or `logout`. The policy is not asked about a first login, so this does not
    /// prevent one.
    Raise,
}

/// Decides whether the manager logs in after a failed refresh. The manager asks it after the
/// failure hook has run. It also asks before it logs in again after another process's logout.
///
/// You can use a closure as a policy, or a [`RefreshFailureAction`] to always give that answer.
///
/// ```
/// use tonic_reauth::{RefreshFailureAction, TokenManager, TokenSource};
///
/// fn for_a_daemon(source: impl TokenSource) -> TokenManager {
///     TokenManager::builder(source).policy(RefreshFailureAction::Raise).build()
/// }
/// ```
pub trait TokenRefreshPolicy: Send + Sync + 'static {
    /// Chooses the next step.
    fn decide(&self, context: TokenRefreshContext, error: &TokenError) -> RefreshFailureAction;
}

impl TokenRefreshPolicy for RefreshFailureAction {
    fn decide(&self, _: TokenRefreshContext, _: &TokenError) -> RefreshFailureAction {
        *self
    }
}

impl<F> TokenRefreshPolicy for F
where
    F: Fn(TokenRefreshContext, &TokenError) -> RefreshFailureAction + Send + Sync + 'static,
{
    fn decide(&self, context: TokenRefreshContext, error: &TokenError) -> RefreshFailureAction {
        self(context, error)
    }
}

pub(crate) fn default_policy(_: TokenRefreshContext, error: &TokenError) -> RefreshFailureAction {
    match error.kind() {
        TokenErrorKind::Refused | TokenErrorKind::LoggedOut => RefreshFailureAction::FallbackToOtp,
        _ => RefreshFailureAction::Raise,
    }
}
