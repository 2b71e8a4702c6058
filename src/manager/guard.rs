//! Keeps a panic or a hang in a user's code from stopping the manager.

use std::future::Future;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt as _;

use crate::rt;
use crate::token::{BoxError, TokenError, TokenErrorKind};

/// Runs `work` for at most `limit`. A timeout or a panic becomes an error of `kind`.
pub(super) async fn guard<T>(
    kind: TokenErrorKind,
    limit: Duration,
    work: impl Future<Output = T>,
) -> Result<T, TokenError> {
    match rt::unless(rt::time_limit(limit), AssertUnwindSafe(work).catch_unwind()).await {
        Some(Ok(output)) => Ok(output),
        // The panic's message stays out: it may hold a token.
        Some(Err(_)) => Err(TokenError::new(kind, "it panicked")),
        None => Err(TokenError::new(kind, format!("no answer within {limit:?}"))),
    }
}

/// Like [`guard`], and the work's own error becomes one of `kind` too.
pub(super) async fn try_guard<T>(
    kind: TokenErrorKind,
    limit: Duration,
    work: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, TokenError> {
    guard(kind, limit, work).await?.map_err(|cause| TokenError::new(kind, cause))
}
