//! Ready-made [`TokenSource`]s, each behind a feature: `oauth2`, `cognito`, `file` and `command`.

#[cfg(feature = "cognito")]
mod cognito;
#[cfg(feature = "command")]
mod command;
#[cfg(feature = "jwks")]
pub(crate) mod document;
#[cfg(feature = "file")]
mod file;
pub(crate) mod function;
#[cfg(feature = "_http")]
mod http;
#[cfg(any(feature = "file", feature = "command"))]
mod json_token;
#[cfg(feature = "oauth2")]
mod oauth2;
#[cfg(any(feature = "file", feature = "command"))]
mod plain;
#[cfg(feature = "_http")]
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
#[cfg(feature = "_http")]
pub use self::http::HttpClient;
#[cfg(feature = "oauth2-jwt")]
pub use self::oauth2::PrivateKey;
#[cfg(feature = "oauth2")]
pub use self::oauth2::{Assertion, DevicePrompt, OAuth2Source, OAuth2SourceBuilder};
pub(crate) use self::request::{Credentials, TokenRequest};
pub(crate) use self::traits::{DynSource, TokenSource};
