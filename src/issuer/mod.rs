//! The server's half: issue, rotate, revoke and verify tokens.
//!
//! ```
//! # #[cfg(feature = "issuer")] {
//! use tonic_reauth::issuer::{IssuerError, Verifier, VerifyLayer, VerifyingKey};
//!
//! // A layer for a tonic or axum server that lets only callers with a valid JWT in.
//! fn layer(jwks: &str) -> Result<VerifyLayer, IssuerError> {
//!     let verifier = Verifier::new(VerifyingKey::from_jwks(jwks)?);
//!     Ok(VerifyLayer::new(verifier.issuer("https://login.example.com").audience("api")))
//! }
//! # }
//! ```
//!
//! | feature | what it adds |
//! |---|---|
//! | `issuer-client` | `IssuerSource`, with none of the server's dependencies |
//! | `issuer` | `SigningKey`, `Verifier` and `VerifyLayer`, with no database |
//! | `jwks` | `issuer`, and `JwksUrl`, from which a verifier fetches its keys |
//! | `issuer-sqlite`, `issuer-postgres` | `issuer`, `issuer-client`, and `Issuer` with its services |

#[cfg(feature = "issuer")]
mod error;
#[cfg(feature = "issuer")]
mod jwt;

#[cfg(any(feature = "issuer-sqlite", feature = "issuer-postgres"))]
mod database;
#[cfg(any(feature = "issuer-sqlite", feature = "issuer-postgres"))]
mod lifecycle;
#[cfg(any(feature = "issuer-sqlite", feature = "issuer-postgres"))]
mod serve;

#[cfg(feature = "issuer")]
mod verify;

#[cfg(feature = "issuer-client")]
mod source;
#[cfg(feature = "issuer-client")]
mod wire;

#[cfg(feature = "jwks")]
pub use self::jwt::JwksUrl;
#[cfg(any(feature = "issuer-sqlite", feature = "issuer-postgres"))]
pub use self::{
    database::{Database, RevocationReason, Session},
    lifecycle::{Credentials, IssuedTokens, Issuer, IssuerBuilder, Reuse, User, Users},
    serve::RoutePaths,
};
#[cfg(feature = "issuer")]
pub use self::{
    error::{IssuerError, IssuerErrorKind},
    jwt::{Algorithm, Claims, SigningKey, Verifier, VerifyingKey},
    verify::{
        ExpiryBody, ExpiryFuture, ExpiryLayer, ExpiryService, VerifyFuture, VerifyLayer,
        VerifyService,
    },
};
#[cfg(feature = "issuer-client")]
pub use self::{source::IssuerSource, wire::GRPC_PATH};
