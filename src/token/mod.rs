//! The vocabulary that every other module shares.

mod cached;
mod context;
mod error;
mod extras;
mod facts;
mod history;
mod jwt;
mod login;
mod membership;
mod purpose;
mod value;

pub use self::cached::CachedTokens;
pub(crate) use self::cached::EXPIRY_BUFFER;
pub use self::context::{TokenRefreshContext, TokenRefreshReason, TokenRefreshSource};
pub use self::error::{BoxError, SourceError, TokenError, TokenErrorKind};
pub(crate) use self::error::{cause_of, redact, rejected_again};
pub(crate) use self::facts::{Facts, fingerprint};
pub(crate) use self::history::{Standing, Verdict};
pub(crate) use self::jwt::JwtTimes;
#[cfg(any(feature = "cognito", feature = "oauth2"))]
pub(crate) use self::jwt::unverified_claims;
pub(crate) use self::login::Login;
pub(crate) use self::membership::Membership;
pub use self::purpose::TokenPurpose;
pub(crate) use self::purpose::{Address, Names, Owner, Target};
pub(crate) use self::value::Snapshot;
pub use self::value::Token;
