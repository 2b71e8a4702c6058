//! The layer that lets only callers with a valid access token through.

mod denial;
mod expiry;
mod future;
mod layer;
mod paths;
mod rules;
mod service;

pub use self::expiry::{ExpiryBody, ExpiryFuture, ExpiryLayer, ExpiryService};
pub use self::future::VerifyFuture;
pub use self::layer::VerifyLayer;
pub use self::service::VerifyService;
