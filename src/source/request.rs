use std::any::type_name;
use std::fmt;
use std::sync::Arc;

use crate::challenge::ClaimsChallenge;
use crate::token::{CachedTokens, SourceError, TokenRefreshContext};

/// What a source is told when it is asked for tokens, or to revoke them.
#[derive(Clone)]
pub struct TokenRequest {
    pub(crate) context: TokenRefreshContext,
    pub(crate) account: Arc<str>,
    /// Has no refresh token when the source is to log in.
    pub(crate) previous: Option<CachedTokens>,
    pub(crate) credentials: Credentials,
    pub(crate) claims: Option<ClaimsChallenge>,
}

impl TokenRequest {
    /// Why tokens are needed.
    pub fn context(&self) -> TokenRefreshContext {
        self.context
    }

    /// The manager's account: `"default"` unless it was given one.
    pub fn account(&self) -> &str {
        &self.account
    }

    /// The id token that is being replaced, if there is one.
    pub fn previous_token(&self) -> Option<&str> {
        self.previous.as_ref().map(CachedTokens::id_token).filter(|token| !token.is_empty())
    }

    /// The refresh token to spend. `None` asks for a login.
    pub fn refresh_token(&self) -> Option<&str> {
        self.previous.as_ref()?.refresh_token()
    }

    /// The `claims` that a server has asked for in its `WWW-Authenticate` challenge, as the text of
    /// a JSON object of at most 4 KiB. Send it to the provider as the parameter `claims`.
    ///
    /// If the source refuses a request that has claims, the manager keeps the refresh token. It tries
    /// a login with the claims if its policy allows, and then a refresh without them.
    pub fn claims_challenge(&self) -> Option<&str> {
        self.claims.as_deref()
    }

    /// The credentials of type `T` that the manager was given, if any.
    pub fn credentials<T: Send + Sync + 'static>(&self) -> Option<&T> {
        self.credentials.get()
    }

    /// The credentials of type `T` that the manager was given.
    ///
    /// # Errors
    ///
    /// An error that names the type, if there are none.
    pub fn required_credentials<T: Send + Sync + 'static>(&self) -> Result<&T, SourceError> {
        self.credentials().ok_or_else(|| {
            SourceError::misconfigured(format!(
                "credentials of type `{}` are missing; give them to `TokenManager::set_credentials`",
                type_name::<T>()
            ))
        })
    }

    pub(crate) fn secrets(&self) -> Vec<&str> {
        self.previous.as_ref().map(CachedTokens::secrets).unwrap_or_default()
    }
}

impl fmt::Debug for TokenRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenRequest")
            .field("context", &self.context)
            .field("account", &self.account)
            .field("previous", &self.previous)
            .finish_non_exhaustive()
    }
}

/// One value of each type.
#[derive(Clone, Default)]
pub(crate) struct Credentials(http::Extensions);

impl Credentials {
    pub(crate) fn get<T: Send + Sync + 'static>(&self) -> Option<&T> {
        self.0.get::<Arc<T>>().map(|value| &**value)
    }

    pub(crate) fn set<T: Send + Sync + 'static>(&mut self, value: T) {
        self.0.insert(Arc::new(value));
    }
}
