//! Puts the token on each call, and sends a rejected call again.
//!
//! [`service`] sends a call, and [`future`] and [`body`] watch its response. When that is a rejection,
//! [`call`] makes the next attempt from the copy that [`replay`] keeps. Only this slow path is boxed.

#[cfg(feature = "adapt")]
mod adapt;
mod body;
mod builder;
mod call;
#[cfg(feature = "channel")]
mod channel;
mod connect;
mod deadline;
mod future;
mod header;
mod lookup;
mod methods;
mod rejection;
mod replay;
mod service;
mod settings;
mod shared;
#[cfg(any(feature = "adapt", feature = "channel"))]
mod trailers;
mod transport;

#[cfg(feature = "adapt")]
pub use self::adapt::{AdaptedBody, AdaptedFuture, AdaptedService};
pub use self::body::ResponseBody;
pub use self::builder::AuthLayer;
pub use self::connect::ConnectError;
pub use self::future::ResponseFuture;
pub use self::header::HeaderFormat;
pub use self::service::AuthService;
#[cfg(feature = "reqwest-middleware")]
pub(crate) use self::{header::Owner, replay::Limit, replay::Tape, transport::Unsent};
