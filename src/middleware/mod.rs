//! Authenticates plain HTTP requests, as a middleware for `reqwest-middleware`.
//!
//! [`builder`] sets it up with its [`client`]. [`handler`] follows a request's [`redirect`]s, so that the token
//! stays with the [`origins`] that the user named. [`exchange`] sends each request of that chain, and replays
//! it from its [`spare`] after a rejection or a [`failure`].

mod builder;
mod client;
mod exchange;
mod failure;
mod handler;
mod origins;
mod redirect;
mod settings;
mod spare;

pub use self::builder::AuthMiddlewareBuilder;
pub use self::handler::AuthMiddleware;
