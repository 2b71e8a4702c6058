//! Ready-made [`TokenSource`]s, each behind a feature: `oauth2`, `cognito`, `file` and `command`.
//!
//! ```
//! # #[cfg(feature = "oauth2")] {
//! use tonic_reauth::{SourceError, TokenManager, source::OAuth2Source};
//!
//! fn tokens(secret: &str) -> Result<TokenManager, SourceError> {
//!     let source = OAuth2Source::builder("my-service")
//!         .issuer("https://login.example.com")
//!         .client_secret(secret)
//!         .client_credentials()
//!         .build()?;
//!     Ok(TokenManager::builder(source).build())
//! }
//! # }
//! ```
//!
//! To make a source of your own, use [`source_fn`](crate::source_fn).
//!
//! # What a command or a file may hold
//!
//! `CommandSource` and `FileSource` read up to 256 KiB of UTF-8, UTF-16 or UTF-32. They drop a
//! byte-order mark and surrounding white space. The text may be the token alone, the token as a JSON
//! string, or a JSON object. In an object, the case of a key and any `_` or `-` in it do not matter.
//!
//! - The token is the first of `access_token`, `token`, `id_token`, `bearer_token` and
//!   `authorization_token` that has a value: at the top, or else under `status` or `credential`. To send
//!   another field, pick it with the tool's own options.
//! - The expiry stands in the same object as the token. `expires_in` is a number of seconds. These keys
//!   hold Unix seconds or milliseconds, or a date with its zone: `expires_at`, `expires_on`,
//!   `expires_on_timestamp`, `expire_time`, `expiry`, `token_expiry`, `expiration`, `expiration_time`
//!   and `expiration_timestamp`.
//! - Of several expiries, a JWT's `exp` included, the source takes the earliest. It ignores one that is
//!   past or that it cannot read. Before version 2.54, the Azure CLI prints only a date with no zone, so
//!   the JWT's `exp` counts there.
//! - Other JSON is an error, and is never sent. That includes `null`, and JSON that is cut short or has
//!   other text around it. A text of digits alone counts as a token.

#[cfg(feature = "cognito")]
mod cognito;
#[cfg(feature = "command")]
mod command;
#[cfg(feature = "jwks")]
pub(crate) mod document;
#[cfg(feature = "file")]
mod file;
pub(crate) mod function;
#[cfg(any(feature = "oauth2", feature = "cognito", feature = "jwks"))]
mod http;
#[cfg(any(feature = "file", feature = "command"))]
mod json_token;
#[cfg(feature = "oauth2")]
mod oauth2;
#[cfg(any(feature = "file", feature = "command"))]
mod plain;
#[cfg(any(feature = "oauth2", feature = "cognito", feature = "jwks"))]
#[cfg_attr(not(any(feature = "oauth2", feature = "cognito")), allow(dead_code))]
mod reply;
pub(crate) mod request;
pub(crate) mod traits;

#[cfg(feature = "cognito")]
pub use self::cognito::{CodePrompt, CognitoSource, CognitoSourceBuilder};
#[cfg(feature = "command")]
pub use self::command::CommandSource;
#[cfg(feature = "file")]
pub use self::file::FileSource;
#[cfg(any(feature = "oauth2", feature = "cognito", feature = "jwks"))]
pub use self::http::HttpClient;
#[cfg(feature = "oauth2-jwt")]
pub use self::oauth2::PrivateKey;
#[cfg(feature = "oauth2")]
pub use self::oauth2::{Assertion, DevicePrompt, OAuth2Source, OAuth2SourceBuilder};
pub(crate) use self::request::{Credentials, TokenRequest};
pub(crate) use self::traits::{DynSource, TokenSource};
