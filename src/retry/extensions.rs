//! What a caller can say about one call, with request extensions.

use std::fmt;
use std::sync::Arc;

use super::account::Account;
use crate::provider::CurrentTokenProvider;

/// A request extension that switches replay off for one call.
///
/// See [`AuthLayer::no_replay`](crate::AuthLayer::no_replay) for when that is needed.
///
/// ```
/// let mut request = tonic::Request::new(());
/// request.extensions_mut().insert(tonic_reauth::NoReplay);
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct NoReplay;

/// A request extension that names the provider for one call, in place of the layer's own. With it,
/// one channel can serve many logins.
///
/// Make one for each login, and clone it for each call. Calls that use the clones share what they
/// have learnt, for example that a method always rejects this login and is not worth waiting for.
/// The layer keeps nothing of a provider once its calls have ended.
///
/// ```
/// use tonic_reauth::{CallProvider, Token};
///
/// let tenant = CallProvider::new(Token::new("the tenant's token")?); // or its `TokenManager`
/// let mut request = tonic::Request::new(());
/// request.extensions_mut().insert(tenant.clone());
/// # Ok::<(), tonic_reauth::TokenError>(())
/// ```
#[derive(Clone)]
pub struct CallProvider(Arc<Account>);

impl CallProvider {
    /// An extension for calls that take their tokens from `provider`.
    pub fn new(provider: impl CurrentTokenProvider) -> Self {
        Self(Account::new(Arc::new(provider)))
    }

    pub(crate) fn account(&self) -> &Arc<Account> {
        &self.0
    }
}

impl fmt::Debug for CallProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallProvider").finish_non_exhaustive()
    }
}
