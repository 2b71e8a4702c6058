//! A real gRPC server whose tokens a test can expire and revoke.
//!
//! ```
//! use tonic_reauth::testing::MockServer;
//! use tonic_reauth::testing::proto::{EchoRequest, echo_client::EchoClient};
//! use tonic_reauth::{AuthLayer, TokenManager, TokenRefreshReason};
//!
//! # #[tokio::main] async fn main() -> Result<(), tonic_reauth::BoxError> {
//! let server = MockServer::start().await?;
//! let tokens = TokenManager::builder(server.auth().source()).build();
//! let mut client = EchoClient::new(AuthLayer::new(tokens).connect_lazy(server.endpoint())?);
//!
//! client.unary(EchoRequest::default()).await?;
//! server.auth().revoke_tokens();
//! client.unary(EchoRequest::default()).await?;
//!
//! let last = server.auth().refreshes().pop().unwrap();
//! assert_eq!(last.reason(), TokenRefreshReason::TransportUnauthenticated);
//! # Ok(()) }
//! ```
//!
//! To test a client of your own service, put that behind the same gate with
//! [`MockServer::start_with`], or add [`MockAuth::gate`] to a server that you run.
//!
//! In this module, the *gate* is the layer that checks tokens. An *id token* is the token that a call
//! sends, which the manual calls the access token.

mod auth;
mod cut;
mod echo;
mod gate;
mod notifier;
mod server;
mod source;
mod suite;

pub use self::auth::{MockAuth, RejectionShape, SeenCall};
pub use self::gate::{Gate, GateLayer};
pub use self::notifier::MockNotifier;
pub use self::server::MockServer;
pub use self::source::MockSource;
pub use self::suite::StoreSuite;

/// The mock server's services, generated from `proto/testing.proto`.
#[allow(missing_docs, unreachable_pub)]
pub mod proto {
    tonic::include_proto!("tonic_reauth.testing.v1");
}
