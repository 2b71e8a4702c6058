//! A client of `connectrpc` calls the mock server in gRPC mode.
//!
//! It makes its calls as generated code does. A `StringValue` has the same first field as the mock's messages.

use std::time::Duration;

use buffa_types::google::protobuf::__buffa::view::StringValueView;
use buffa_types::google::protobuf::StringValue;
use connectrpc::client::{
    CallOptions, ClientConfig, Http2Connection, call_client_stream, call_unary,
};
use connectrpc::{ConnectError, ErrorCode, Protocol, Spec, StreamType};
use tonic_reauth::testing::{MockServer, RejectionShape};
use tonic_reauth::{SourceError, TokenManager};

use crate::within_a_minute;

mod recipe {
    include!(concat!(env!("OUT_DIR"), "/connectrpc.rs"));
}

struct Client(recipe::Transport, ClientConfig);

impl Client {
    fn new(server: &MockServer) -> Self {
        let uri = server.endpoint().uri().clone();
        let connection = Http2Connection::lazy_plaintext(uri.clone()).shared(16);
        let tokens = TokenManager::builder(server.auth().source()).build();
        Self(
            recipe::transport(connection, tokens),
            ClientConfig::new(uri).with_protocol(Protocol::Grpc),
        )
    }

    async fn unary(&self) -> Result<String, ConnectError> {
        let spec = Spec::client("/tonic_reauth.testing.v1.Echo/Unary", StreamType::Unary);
        let (request, options) = (StringValue::from("ab"), CallOptions::default());
        let reply = call_unary::<_, _, StringValueView>(&self.0, &self.1, spec, request, options);
        Ok(within_a_minute(reply).await?.view().value.to_owned())
    }

    async fn upload(&self) -> Result<String, ConnectError> {
        let spec =
            Spec::client("/tonic_reauth.testing.v1.Echo/ClientStream", StreamType::ClientStream);
        let parts = futures_util::stream::iter(["a", "b"].map(StringValue::from));
        let reply = call_client_stream::<_, _, StringValueView>(
            &self.0,
            &self.1,
            spec,
            parts,
            CallOptions::default(),
        );
        Ok(within_a_minute(reply).await?.view().value.to_owned())
    }
}

#[tokio::test]
async fn calls_outlast_expiry_revocation_and_a_restart() {
    let server = MockServer::start().await.unwrap();
    let (auth, client) = (server.auth(), Client::new(&server));
    client.unary().await.unwrap();
    for shape in
        [RejectionShape::AfterHeaders, RejectionShape::Http401, RejectionShape::TrailersOnly]
    {
        auth.set_rejection_shape(shape);
        auth.revoke_tokens();
        assert_eq!(client.unary().await.unwrap(), "ab");
    }
    auth.expire_tokens();
    assert_eq!(client.upload().await.unwrap(), "ab");
    assert_eq!(auth.refreshes().len(), 5);

    let (reply, ()) = tokio::join!(
        async {
            tokio::time::sleep(Duration::from_millis(200)).await;
            client.unary().await
        },
        server.restart(Duration::from_millis(700)),
    );
    assert_eq!(reply.unwrap(), "ab");

    auth.set_source_failure(SourceError::misconfigured("wrong secret"));
    auth.revoke_tokens();
    let error = client.unary().await.unwrap_err();
    assert!(
        error.code == ErrorCode::Unauthenticated && error.to_string().contains("wrong secret"),
        "{error}"
    );
}
