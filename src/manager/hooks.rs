use std::future::Future;

use crate::rt::BoxFuture;
use crate::token::{BoxError, CachedTokens, TokenError, TokenRefreshContext};

/// Code that runs around each refresh. Every method does nothing by default.
///
/// If a hook returns an error, the callers that wait for that refresh get it. Tokens that the
/// source has already issued are still saved and used. No hook runs when the manager takes another
/// process's tokens from the store.
///
/// ```
/// use tonic_reauth::{BoxError, TokenError, TokenRefreshContext, TokenRefreshHooks};
///
/// struct Alert;
///
/// impl TokenRefreshHooks for Alert {
///     async fn on_refresh_failure(
///         &self,
///         context: TokenRefreshContext,
///         error: &TokenError,
///     ) -> Result<(), BoxError> {
///         eprintln!("refresh for {} failed: {error}", context.reason());
///         Ok(())
///     }
/// }
/// ```
#[allow(unused_variables)]
pub trait TokenRefreshHooks: Send + Sync + 'static {
    /// Runs before the manager asks the source. If this fails, the source is not asked.
    fn on_refresh_start(
        &self,
        context: TokenRefreshContext,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Ok(()) }
    }

    /// Runs once the new tokens are in use, after the manager has tried to save them.
    fn on_refresh_success(
        &self,
        context: TokenRefreshContext,
        tokens: &CachedTokens,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Ok(()) }
    }

    /// Runs when the source has failed, or when the manager did not ask it because the store
    /// failed. It runs before the manager consults its
    /// [`TokenRefreshPolicy`](crate::TokenRefreshPolicy).
    fn on_refresh_failure(
        &self,
        context: TokenRefreshContext,
        error: &TokenError,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        async { Ok(()) }
    }

    /// Runs each time a write to the store fails. The write is tried again later.
    fn on_save_failure(&self, error: &TokenError) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// Runs when the manager has waited a moment for the store's lock, and still waits. The other
    /// program may have a login prompt open. `notice` says so, in a sentence that a CLI can print.
    fn on_lock_wait(&self, notice: &str) -> impl Future<Output = ()> + Send {
        async {}
    }
}

pub(super) struct NoHooks;

impl TokenRefreshHooks for NoHooks {}

#[derive(Clone, Copy)]
pub(super) enum Event<'a> {
    Start(TokenRefreshContext),
    Success(TokenRefreshContext, &'a CachedTokens),
    Failure(TokenRefreshContext, &'a TokenError),
    SaveFailure(&'a TokenError),
    LockWait(&'a str),
}

pub(super) trait DynHooks: Send + Sync {
    fn on<'a>(&'a self, event: Event<'a>) -> BoxFuture<'a, Result<(), BoxError>>;
}

impl<H: TokenRefreshHooks> DynHooks for H {
    fn on<'a>(&'a self, event: Event<'a>) -> BoxFuture<'a, Result<(), BoxError>> {
        Box::pin(async move {
            match event {
                Event::Start(context) => self.on_refresh_start(context).await,
                Event::Success(context, tokens) => self.on_refresh_success(context, tokens).await,
                Event::Failure(context, error) => self.on_refresh_failure(context, error).await,
                Event::SaveFailure(error) => {
                    self.on_save_failure(error).await;
                    Ok(())
                }
                Event::LockWait(notice) => {
                    self.on_lock_wait(notice).await;
                    Ok(())
                }
            }
        })
    }
}
