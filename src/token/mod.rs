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
pub use self::error::{BoxError, SourceError, TokenError, TokenErrorKind};
pub(crate) use self::error::{REJECTED_AGAIN, redact, rejected_again};
pub(crate) use self::history::{Standing, Verdict};
pub(crate) use self::jwt::JwtTimes;
#[cfg(feature = "cognito")]
pub(crate) use self::jwt::unverified_claims;
pub use self::value::Token;
