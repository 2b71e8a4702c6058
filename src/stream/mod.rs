//! Streams that outlive token expiry, server restarts and lost connections.
//!
//! The layer cannot replay a stream that has delivered messages, because only the application knows
//! where to go on. Here it says so, with a cursor and a closure that opens the call:
//!
//! ```
//! use futures_util::TryStreamExt;
//! use tonic_reauth::stream::ReconnectingStream;
//! # use tonic_reauth::testing::proto::{Subscription, notifier_client::NotifierClient};
//! # use tonic_reauth::{AuthLayer, TokenManager, testing::MockServer};
//!
//! # #[tokio::main] async fn main() -> Result<(), tonic_reauth::BoxError> {
//! # let server = MockServer::start().await?;
//! # server.notifier().publish("news", 1);
//! # let tokens = TokenManager::builder(server.auth().source()).build();
//! # let client = NotifierClient::new(AuthLayer::new(tokens).connect_lazy(server.endpoint())?);
//! let mut events = ReconnectingStream::resuming(
//!     0,
//!     move |after| {
//!         let mut client = client.clone();
//!         async move { client.watch(Subscription { topic: "news".into(), after }).await }
//!     },
//!     |after, event| *after = event.sequence,
//! );
//! while let Some(event) = events.try_next().await? {
//!     println!("{event:?}");
//! #   break;
//! }
//! # Ok(()) }
//! ```
//!
//! The client's channel has an [`AuthLayer`](crate::AuthLayer), and the stream refreshes through that
//! layer's provider. [`NotifierStream`] is the same for a bidirectional subscription.

mod activity;
mod call;
mod connection;
mod driver;
mod hand_over;
mod handle;
mod keeper;
mod notifier;
mod notifier_builder;
mod policy;
mod reader;
mod reconnecting;
mod reopen;
mod searches;
mod subscriptions;
mod transient;

pub use self::handle::{StreamHandle, StreamState};
pub use self::notifier::{NotifierRequests, NotifierStream};
pub use self::notifier_builder::NotifierStreamBuilder;
pub use self::policy::ReconnectPolicy;
pub use self::reader::StreamEvent;
pub use self::reconnecting::{ReconnectingStream, WithEvents};
pub use self::subscriptions::Subscriptions;
