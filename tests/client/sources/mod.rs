#[cfg(feature = "oauth2")]
mod assertions;
#[cfg(feature = "oauth2")]
mod browser;
#[cfg(feature = "oauth2")]
mod claims;
#[cfg(feature = "cognito")]
mod cognito;
#[cfg(feature = "cognito")]
mod cognito_refresh;
#[cfg(all(feature = "cognito", feature = "oauth2"))]
mod cognito_replies;
#[cfg(all(feature = "command", unix))]
mod command;
#[cfg(all(feature = "command", unix))]
mod command_children;
#[cfg(feature = "oauth2")]
mod device;
#[cfg(all(feature = "file", unix))]
mod file;
#[cfg(feature = "oauth2")]
mod http;
#[cfg(feature = "oauth2")]
mod oauth2;
#[cfg(feature = "cognito")]
mod pool;
#[cfg(feature = "oauth2")]
mod purposes;
#[cfg(feature = "oauth2")]
mod refresh;
#[cfg(feature = "oauth2")]
mod script;
