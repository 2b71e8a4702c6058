//! What a caller can say about one call, with request extensions.

use std::fmt;
use std::sync::Arc;

use super::account::Account;
#[cfg(feature = "channel")]
use super::ticket::{self, Ticket};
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

/// The provider for one call, in place of the layer's own. With it, one channel can serve many logins.
///
/// Make one for each login, and [attach](Self::attach) it to each call. Those calls share what they
/// have learnt, for example that a method always rejects this login and is not worth waiting for.
/// The layer keeps nothing of a provider once its calls have ended.
///
/// If a request is no `tonic::Request` of this crate's version, as with plain HTTP or an adapted client,
/// put a clone of the provider into its extensions.
///
/// ```
/// use tonic_reauth::{CallProvider, Token};
///
/// let tenant = CallProvider::new(Token::new("the tenant's token")?); // or its `TokenManager`
/// let mut request = tonic::Request::new(());
/// tenant.attach(&mut request);
/// # Ok::<(), tonic_reauth::TokenError>(())
/// ```
#[derive(Clone)]
pub struct CallProvider {
    account: Arc<Account>,
    #[cfg(feature = "channel")]
    _ticket: Option<Ticket>,
}

impl CallProvider {
    /// For calls that take their tokens from `provider`.
    pub fn new(provider: impl CurrentTokenProvider) -> Self {
        Self::of(Account::new(Arc::new(provider)))
    }

    fn of(account: Arc<Account>) -> Self {
        Self {
            account,
            #[cfg(feature = "channel")]
            _ticket: None,
        }
    }

    /// Makes `request` a call of this provider's. If layers are stacked, the outermost takes it, even
    /// for a method that it exempts, and the inner layers send their own tokens.
    ///
    /// This adds a request extension. With the feature `channel` it also adds an entry to the metadata,
    /// which takes the provider through `into_channel`, so do not replace the metadata afterwards. The
    /// layer takes that entry off. It is a random number, and no secret of the provider's.
    pub fn attach<T>(&self, request: &mut tonic::Request<T>) {
        let attached = Self {
            account: self.account.clone(),
            #[cfg(feature = "channel")]
            _ticket: Ticket::issue(self.account.clone(), request.metadata_mut()),
        };
        request.extensions_mut().insert(attached);
    }

    /// Takes the provider off `request`, so that no layer or server further on sees any of it.
    pub(crate) fn detach<B>(request: &mut http::Request<B>) -> Option<Self> {
        #[cfg(feature = "channel")]
        request.headers_mut().remove(ticket::HEADER);
        request.extensions_mut().remove()
    }

    /// A call that has this header and no provider has been rebuilt from the metadata of one that had both.
    #[inline(always)]
    pub(crate) fn is_ticket(_name: &str) -> bool {
        #[cfg(feature = "channel")]
        return _name == ticket::HEADER;
        #[cfg(not(feature = "channel"))]
        false
    }

    #[cold]
    pub(crate) fn missing() -> tonic::Status {
        tonic::Status::failed_precondition(
            "the call was not sent: it names no tenant, or has only the metadata of one; call \
             `CallProvider::attach` on each request, after setting its metadata",
        )
    }

    /// Gives a call that has come out of the bridge's pipe the provider that it went in with.
    #[cfg(feature = "channel")]
    pub(crate) fn restore<B>(request: &mut http::Request<B>) {
        let account = ticket::redeem(request.headers());
        account.map(|account| request.extensions_mut().insert(Self::of(account)));
    }

    pub(crate) fn account(&self) -> &Arc<Account> {
        &self.account
    }
}

impl fmt::Debug for CallProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallProvider").finish_non_exhaustive()
    }
}
