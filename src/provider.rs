//! The seam between the transport and the token's lifecycle.

use std::future::Future;
use std::sync::Arc;

use crate::recovery::{Answer, Demand};
use crate::rt::BoxFuture;
use crate::token::{Membership, Token, TokenError, TokenRefreshContext};

/// Where the layer gets its tokens.
///
/// [`TokenManager`](crate::TokenManager) is the provider for most programs. A [`Token`] is a
/// provider whose token never changes. A closure that returns a `Token`, a `String` or a `&'static
/// str` is a provider too: the layer calls it for each call, and again after a rejection.
///
/// If a server rejects a token that the provider has just [issued](Replacement::issued), the layer
/// tries that token again for a moment, because the server may be slow to learn of it.
///
/// A provider that wraps a manager should call it from the task that called the provider. From a
/// spawned task, the manager cannot tell which call is asking, or how urgently.
///
/// ```
/// use tokio::sync::watch;
/// use tonic_reauth::{
///     CurrentTokenProvider, Replacement, SourceError, Token, TokenError, TokenRefreshContext,
/// };
///
/// /// Tokens that another part of the program pushes to us.
/// struct Pushed(watch::Receiver<Token>);
///
/// impl CurrentTokenProvider for Pushed {
///     fn current_token(&self) -> Option<Token> {
///         Some(self.0.borrow().clone())
///     }
///
///     async fn replace_token(
///         &self,
///         rejected: Option<&Token>,
///         _: TokenRefreshContext,
///     ) -> Result<Replacement, TokenError> {
///         let mut tokens = self.0.clone();
///         let next = tokens.wait_for(|token| Some(token) != rejected).await;
///         Ok(Replacement::issued(next.map_err(SourceError::transient)?.clone()))
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot provide tokens",
    note = "use a `TokenManager`, a fixed `Token::new(text)?`, or a closure that returns a token",
    note = "to use a `TokenSource`, wrap it: `TokenManager::builder(source).build()`"
)]
pub trait CurrentTokenProvider: Send + Sync + 'static {
    /// The token to send now, or `None` if the call must wait for [`replace_token`].
    ///
    /// This runs for every call, so it should not block.
    ///
    /// [`replace_token`]: Self::replace_token
    fn current_token(&self) -> Option<Token>;

    /// Gets a token in place of `rejected`, or a first one if that is `None`.
    ///
    /// Many calls can ask at once, and a caller that gives up drops the future. If you have no
    /// other token, return `rejected` itself. The caller then gets the server's rejection.
    ///
    /// To say that nobody is logged in, fail with [`SourceError::rejected`](crate::SourceError::rejected).
    /// A call that [may go without a login](crate::AuthLayer::if_no_login) then does. If it is
    /// rejected and asks again, the `context` has that as its reason.
    ///
    /// A manager fails with [`LoggedOut`](crate::TokenErrorKind::LoggedOut) if `rejected` is a token of
    /// a login that has ended. That holds when you call this method yourself too.
    fn replace_token(
        &self,
        rejected: Option<&Token>,
        context: TokenRefreshContext,
    ) -> impl Future<Output = Result<Replacement, TokenError>> + Send;
}

/// The answer of [`CurrentTokenProvider::replace_token`].
#[derive(Clone, Debug)]
pub struct Replacement {
    token: Token,
    answer: Answer,
}

impl Replacement {
    /// A token that was issued in answer to the rejection.
    pub fn issued(token: Token) -> Self {
        Self { token, answer: Answer::Issued }
    }

    /// A token that existed before the rejection, such as one that another call has fetched. It may
    /// be stale too, so the call gets one retry beyond
    /// [`max_retries`](crate::AuthLayer::max_retries).
    pub fn adopted(token: Token) -> Self {
        Self { token, answer: Answer::Adopted }
    }

    /// A rejected token that must serve for now. Unlike a provider that has no other, this one may get one.
    pub(crate) fn not_yet(token: Token) -> Self {
        Self { token, answer: Answer::NotYet }
    }

    pub(crate) fn answer(&self) -> Answer {
        self.answer
    }

    /// Whether this was made with [`Replacement::issued`].
    pub fn is_issued(&self) -> bool {
        self.answer == Answer::Issued
    }

    /// The token.
    pub fn token(&self) -> &Token {
        &self.token
    }

    /// The token, by value.
    pub fn into_token(self) -> Token {
        self.token
    }
}

impl CurrentTokenProvider for Token {
    fn current_token(&self) -> Option<Token> {
        Some(self.clone())
    }

    async fn replace_token(
        &self,
        _: Option<&Token>,
        _: TokenRefreshContext,
    ) -> Result<Replacement, TokenError> {
        Ok(Replacement::adopted(self.clone()))
    }
}

#[diagnostic::do_not_recommend]
impl<F, T> CurrentTokenProvider for F
where
    F: Fn() -> T + Send + Sync + 'static,
    T: TryInto<Token, Error: Into<TokenError>>,
{
    fn current_token(&self) -> Option<Token> {
        self().try_into().ok()
    }

    async fn replace_token(
        &self,
        _: Option<&Token>,
        _: TokenRefreshContext,
    ) -> Result<Replacement, TokenError> {
        self().try_into().map(Replacement::issued).map_err(Into::into)
    }
}

impl<P: CurrentTokenProvider> CurrentTokenProvider for Arc<P> {
    fn current_token(&self) -> Option<Token> {
        P::current_token(self)
    }

    fn replace_token(
        &self,
        rejected: Option<&Token>,
        context: TokenRefreshContext,
    ) -> impl Future<Output = Result<Replacement, TokenError>> + Send {
        P::replace_token(self, rejected, context)
    }
}

tokio::task_local! {
    static NEED: Need;
}

/// What a call tells the manager. It is the scope of the call to the provider, and not an argument, so that
/// it passes through a provider of the user's own that wraps a manager.
#[derive(Clone, Default)]
pub(crate) struct Need {
    pub(crate) membership: Membership,
    pub(crate) demand: Demand,
    /// If nobody is logged in, it would rather hear that than start a login.
    pub(crate) may_go_without: bool,
}

impl Need {
    pub(crate) fn current() -> Option<Self> {
        NEED.try_with(Self::clone).ok()
    }

    pub(crate) fn tell<F: Future>(self, ask: F) -> impl Future<Output = F::Output> {
        NEED.scope(self, ask)
    }

    pub(crate) fn tell_now<T>(self, ask: impl FnOnce() -> T) -> T {
        NEED.sync_scope(self, ask)
    }
}

/// A provider with its type erased.
pub(crate) trait DynProvider: Send + Sync {
    fn current(&self) -> Option<Token>;

    fn replace(
        self: Arc<Self>,
        rejected: Option<Token>,
        context: TokenRefreshContext,
    ) -> BoxFuture<'static, Result<Replacement, TokenError>>;
}

impl<P: CurrentTokenProvider> DynProvider for P {
    fn current(&self) -> Option<Token> {
        self.current_token()
    }

    fn replace(
        self: Arc<Self>,
        rejected: Option<Token>,
        context: TokenRefreshContext,
    ) -> BoxFuture<'static, Result<Replacement, TokenError>> {
        Box::pin(async move { P::replace_token(&self, rejected.as_ref(), context).await })
    }
}
