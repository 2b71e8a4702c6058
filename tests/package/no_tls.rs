//! Without a TLS feature, tonic speaks plain text to an `https` address. This crate's own tests have
//! TLS on, so `scripts/package` runs this one outside.

use tonic::transport::Endpoint;
use tonic_reauth::{AuthLayer, ConnectError, Token};

#[tokio::main]
async fn main() {
    let layer = AuthLayer::new(Token::new("token").unwrap());
    let refused = layer.connect_lazy(Endpoint::from_static("https://server.test")).unwrap_err();
    assert!(matches!(refused, ConnectError::NoTls), "{refused}");
}
