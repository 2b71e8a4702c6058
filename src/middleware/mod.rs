//! Authenticates plain HTTP requests, as a middleware for `reqwest-middleware`.
//!
//! [`builder`] sets it up with its client, [`handler`] sends a request and replays it after a 401, and
//! [`redirect`] follows redirects so that the token stays with the [`origins`] that the user named.

mod builder;
mod handler;
mod origins;
mod redirect;

pub use self::builder::AuthMiddlewareBuilder;
pub use self::handler::AuthMiddleware;
