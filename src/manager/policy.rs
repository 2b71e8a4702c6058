use crate::token::{TokenError, TokenErrorKind, TokenRefreshContext};

/// What to do after a refresh token did not buy new tokens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RefreshFailureAction {
    /// Run the source's login, with no refresh token.
    FallbackToOtp,
    /// Give the error to the callers. A daemon with nobody to ask wants this.
    Raise,
}

/// Decides what follows a failed refresh. It is asked after the failure hook, and before a login that
/// follows another process's logout.
///
/// A function is a policy, and a [`RefreshFailureAction`] is one that always gives that answer.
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

pub(super) fn default_policy(_: TokenRefreshContext, error: &TokenError) -> RefreshFailureAction {
    match error.kind() {
        TokenErrorKind::Refused | TokenErrorKind::LoggedOut => RefreshFailureAction::FallbackToOtp,
        _ => RefreshFailureAction::Raise,
    }
}
