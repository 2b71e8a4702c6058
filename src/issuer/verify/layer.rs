use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use tower::Layer;

use super::paths::{Exempt, Guarded};
use super::rules::Rules;
use super::service::VerifyService;
use crate::issuer::Verifier;

/// Checks the access token of each request to a tonic or axum server.
///
/// A handler finds [`Claims<C>`](crate::issuer::Claims) and the [`Token`](crate::Token) in its
/// request's extensions. A bad token gets `UNAUTHENTICATED` or 401, and a missing scope
/// `PERMISSION_DENIED` or 403. A token that cannot be checked now gets `UNAVAILABLE` or 503.
///
/// With a 403, `WWW-Authenticate` names the scopes that the path needs. The caller is not told what is
/// wrong with a token, except that it has expired. The layer logs the cause at debug level.
///
/// Paths are those that the layer sees: inside axum's `nest`, they lack its prefix.
///
/// ```
/// use tonic::transport::Server;
/// use tonic_reauth::issuer::{Verifier, VerifyLayer};
///
/// # let verifier = Verifier::new([]);
/// let layer = VerifyLayer::new(verifier)
///     .exempt("/grpc.health.v1.Health/")
///     .require_scope("/bank.Payments/Transfer", "payments");
/// let server = Server::builder().layer(layer);
/// ```
#[must_use]
pub struct VerifyLayer<C = ()> {
    rules: Rules,
    claims: PhantomData<fn() -> C>,
}

impl VerifyLayer {
    /// Demands a token that `verifier` accepts, in `authorization: Bearer`.
    pub fn new(verifier: Verifier) -> Self {
        Self { rules: Rules::new(verifier), claims: PhantomData }
    }

    /// Reads the application's claims as a `C`, and refuses a token whose claims do not deserialize
    /// as that type.
    ///
    /// A handler must then ask the request's extensions for `Claims<C>`, and not for plain `Claims`.
    pub fn claims<C: DeserializeOwned + Clone + Send + Sync + 'static>(self) -> VerifyLayer<C> {
        VerifyLayer { rules: self.rules, claims: PhantomData }
    }
}

impl<C> VerifyLayer<C> {
    /// Lets a request with no token through, without claims. A bad token is still refused, so that
    /// its client refreshes.
    pub fn optional(mut self) -> Self {
        self.rules.optional = true;
        self
    }

    /// Does not look at requests for `path`, or for all below it if it ends in `/`. `/` alone is the
    /// root page, not everything. A whole gRPC service is `/package.Service/`.
    pub fn exempt(mut self, path: &str) -> Self {
        self.rules.exempt.push(Exempt::new(path));
        self
    }

    /// Demands `scope` for `path` and every path below it, even if the path is exempt or tokens are
    /// optional. A segment such as `{id}` matches any one segment.
    ///
    /// The rule holds however the URL is encoded. If the provider writes scopes in a claim other than
    /// `scope`, set [`Verifier::scopes_from`].
    pub fn require_scope(mut self, path: &str, scope: &str) -> Self {
        // A blank scope is one that no token has.
        let scopes = scope.split_ascii_whitespace().chain(scope.trim().is_empty().then_some(""));
        self.rules.scopes.extend(scopes.map(|scope| (Guarded::new(path), scope.to_owned())));
        self
    }

    /// Reads the token from `?token=` if a request has no header, as a browser's WebSocket needs.
    /// Use it with care, because URLs end up in logs.
    pub fn query_token(mut self) -> Self {
        self.rules.query = true;
        self
    }

    /// Asks `database` on each request whether the token's session has ended. Without this, an
    /// access token works until it expires.
    ///
    /// This needs tokens from this crate's issuer. An open stream is not checked again.
    #[cfg(any(feature = "issuer-sqlite", feature = "issuer-postgres"))]
    pub fn check_revocation(mut self, database: crate::issuer::Database) -> Self {
        self.rules.revocation = Some(Arc::new(move |id| {
            let database = database.clone();
            Box::pin(async move {
                database.check_access(id.as_deref()).await?;
                Ok(http::Extensions::new())
            })
        }));
        self
    }
}

impl<S, C> Layer<S> for VerifyLayer<C> {
    type Service = VerifyService<S, C>;

    fn layer(&self, inner: S) -> Self::Service {
        VerifyService::new(inner, Arc::new(self.rules.clone()))
    }
}

impl<C> Clone for VerifyLayer<C> {
    fn clone(&self) -> Self {
        Self { rules: self.rules.clone(), claims: PhantomData }
    }
}

impl<C> fmt::Debug for VerifyLayer<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VerifyLayer")
            .field("verifier", &self.rules.verifier)
            .finish_non_exhaustive()
    }
}
