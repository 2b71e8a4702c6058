//! Puts the token on each call, and sends a rejected call again with a new one.
//!
//! [`service`] sends a call, [`future`] and [`body`] watch its response, and [`call`] holds what a
//! retry needs: the [`head`] and the [`recording`] of the request. Only the slow path is boxed.

mod body;
mod builder;
mod call;
mod connect;
mod deadline;
mod frames;
mod framing;
mod future;
mod head;
mod header;
mod lookup;
mod methods;
mod recording;
mod rejection;
mod rules;
mod service;
mod tape;

pub use self::body::ResponseBody;
pub use self::builder::AuthLayer;
pub use self::connect::ConnectError;
pub use self::future::ResponseFuture;
pub use self::header::HeaderFormat;
pub use self::service::{AuthService, NoReplay};
