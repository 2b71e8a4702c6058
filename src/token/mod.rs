//! The vocabulary that every other module shares.

mod cached;
mod context;
mod error;
mod history;
mod jwt;
mod value;

pub use self::cached::CachedTokens;
pub(crate) use self::cached::EXPIRY_BUFFER;
pub use self::context::{TokenRefreshContext, TokenRefreshReason, TokenRefreshSource};
#[cfg(any(feature = "_http", feature = "issuer-client"))]
pub(crate) use self::error::redact;
pub(crate) use self::error::rejected_again;
pub use self::error::{BoxError, SourceError, TokenError, TokenErrorKind};
pub(crate) use self::history::{Standing, Verdict};
pub(crate) use self::jwt::JwtTimes;
#[cfg(feature = "cognito")]
pub(crate) use self::jwt::unverified_claims;
pub use self::value::Token;
