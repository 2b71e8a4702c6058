//! Keeps a [tonic](https://docs.rs/tonic) gRPC client authenticated: a token that expires or is
//! revoked does not cost the caller a call, a stream or a login.
//!
//! [`AuthLayer`] wraps a channel. It puts the token on each call, and when the server rejects it,
//! gets a new one and sends the call again. By default a call keeps trying for up to 5 seconds, its
//! [patience](AuthLayer::patience). Generated clients work on the wrapped channel unchanged.
//!
//! ```
//! use std::time::Duration;
//! use tonic::transport::Endpoint;
//! use tonic_reauth::{AuthLayer, CachedTokens, SourceError, TokenManager, source_fn};
//!
//! # struct Reply { id_token: String, refresh_token: String, expires_in: Duration }
//! # async fn ask(_: Option<&str>) -> std::io::Result<Reply> { Err(std::io::ErrorKind::Other.into()) }
//! # #[tokio::main] async fn main() -> Result<(), tonic_reauth::BoxError> {
//! let source = source_fn(|request| async move {
//!     // With no refresh token, log in.
//!     let reply = ask(request.refresh_token()).await.map_err(SourceError::transient)?;
//!     Ok(CachedTokens::new(reply.id_token)
//!         .with_refresh_token(reply.refresh_token)
//!         .with_lifetime(reply.expires_in))
//! });
//! let tokens = TokenManager::builder(source).build();
//! let endpoint = Endpoint::new("http://localhost:50051")?;
//! let channel = AuthLayer::new(tokens).connect_lazy(endpoint)?;
//! // let client = GreeterClient::new(channel);
//! # Ok(()) }
//! ```
//!
//! A [`TokenSource`] makes tokens, a [`store`] keeps them, the [`TokenManager`] decides when to
//! replace them, and the layer asks any [`CurrentTokenProvider`] for the current one. A
//! [`stream`] that has delivered messages cannot be replayed, and reconnects instead.
//!
//! # Common tasks
#![cfg_attr(doc, doc = include_str!(concat!(env!("OUT_DIR"), "/manual/Common tasks.md")))]
//!
//! The [manual] has the other tasks, the guarantees and the limits.
//!
//! # Features
#![cfg_attr(doc, doc = include_str!(concat!(env!("OUT_DIR"), "/manual/Features.md")))]
#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]

mod challenge;
mod date;
mod loopback;
mod rt;
mod telemetry;
#[cfg(any(feature = "file", feature = "command", feature = "_http", feature = "issuer"))]
mod text;
mod turns;

mod token;

mod recovery;

mod provider;
mod retry;
mod stream_scope;

pub mod source;
// The file locks of the features `file` and `keyring` need a newer Rust than the rest.
#[clippy::msrv = "1.89"]
pub mod store;

mod manager;

mod layer;

#[cfg(feature = "reqwest-middleware")]
mod middleware;

pub mod stream;

#[cfg(any(feature = "issuer", feature = "issuer-client"))]
pub mod issuer;

#[cfg(feature = "testing")]
pub mod testing;

/// The tonic whose `Status`, `Code` and `Response` are in this crate's API, for a program that has another.
#[cfg(feature = "adapt")]
#[doc(no_inline)]
pub use tonic;

#[cfg(feature = "adapt")]
pub use self::layer::{AdaptedBody, AdaptedFuture, AdaptedService};
pub use self::layer::{
    AuthLayer, AuthService, ConnectError, HeaderFormat, ResponseBody, ResponseFuture,
};
pub use self::manager::{
    RefreshFailureAction, StatusSubscription, TokenManager, TokenManagerBuilder, TokenRefreshHooks,
    TokenRefreshPolicy, TokenStatus,
};
#[cfg(feature = "reqwest-middleware")]
pub use self::middleware::{AuthMiddleware, AuthMiddlewareBuilder};
pub use self::provider::{CurrentTokenProvider, Replacement};
pub use self::recovery::IfNoLogin;
pub use self::retry::{CallProvider, NoReplay};
pub use self::source::function::{SourceFn, source_fn};
pub use self::source::request::TokenRequest;
pub use self::source::traits::TokenSource;
pub use self::token::{
    BoxError, CachedTokens, SourceError, Token, TokenError, TokenErrorKind, TokenPurpose,
    TokenRefreshContext, TokenRefreshReason, TokenRefreshSource,
};

#[cfg(doc)]
pub mod manual;

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    proptest::test_runner::Config {
        rng_seed: proptest::test_runner::RngSeed::Fixed(16),
        failure_persistence: None,
        ..Default::default()
    }
}
