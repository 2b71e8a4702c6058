//! The layer that lets only callers with a valid access token through.

mod body;
mod denial;
mod future;
mod layer;
mod rules;
mod service;

pub use self::body::ExpiringBody;
pub use self::future::VerifyFuture;
pub use self::layer::VerifyLayer;
pub use self::service::VerifyService;
