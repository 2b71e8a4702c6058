use std::fmt;
use std::future::Future;

use super::{TokenRequest, TokenSource};
use crate::token::{CachedTokens, SourceError};

/// Makes a [`TokenSource`] of a function.
///
/// ```
/// use std::time::Duration;
/// use tonic_reauth::{CachedTokens, SourceError, TokenRequest, source_fn};
///
/// # async fn ask(_: Option<&str>) -> std::io::Result<(String, String)> { Ok(Default::default()) }
/// let source = source_fn(|request: TokenRequest| async move {
///     let (id, refresh) = ask(request.refresh_token()).await.map_err(SourceError::transient)?;
///     Ok(CachedTokens::new(id)
///         .with_refresh_token(refresh)
///         .with_lifetime(Duration::from_secs(3600)))
/// });
/// ```
pub fn source_fn<F, Fut>(fetch: F) -> SourceFn<F>
where
    F: Fn(TokenRequest) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<CachedTokens, SourceError>> + Send,
{
    SourceFn { fetch, interactive: false }
}

/// The source that [`source_fn`] returns.
#[derive(Clone)]
pub struct SourceFn<F> {
    fetch: F,
    interactive: bool,
}

impl<F> SourceFn<F> {
    /// Declares that a login needs a person. See [`TokenSource::is_interactive`].
    #[must_use]
    pub fn interactive(mut self) -> Self {
        self.interactive = true;
        self
    }
}

impl<F, Fut> TokenSource for SourceFn<F>
where
    F: Fn(TokenRequest) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<CachedTokens, SourceError>> + Send,
{
    fn fetch(
        &self,
        request: TokenRequest,
    ) -> impl Future<Output = Result<CachedTokens, SourceError>> + Send {
        (self.fetch)(request)
    }

    fn is_interactive(&self) -> bool {
        self.interactive
    }
}

impl<F> fmt::Debug for SourceFn<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SourceFn").field("interactive", &self.interactive).finish_non_exhaustive()
    }
}
