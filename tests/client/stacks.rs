//! The layer with TLS, compression, other channels and other middleware.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tokio::net::TcpListener;
use tokio_stream::wrappers::TcpListenerStream;
use tonic::codec::CompressionEncoding::Gzip;
use tonic::service::InterceptorLayer;
use tonic::transport::*;
use tonic::{Request, Response, Status, Streaming};
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::proto::echo_server::{Echo, EchoServer};
use tonic_reauth::testing::proto::{EchoReply, EchoRequest};
use tonic_reauth::testing::{MockAuth, RejectionShape};
use tonic_reauth::{AuthLayer, TokenManager};
use tower::{Layer, ServiceBuilder};

use crate::common::*;

/// A user's own service.
struct Own;

type Reply<T> = Result<Response<T>, Status>;
type Replies = BoxStream<'static, Result<EchoReply, Status>>;

fn reply(text: String) -> EchoReply {
    EchoReply { text, index: 0 }
}

#[tonic::async_trait]
impl Echo for Own {
    type ServerStreamStream = Replies;
    type BidiStream = Replies;

    async fn unary(&self, request: Request<EchoRequest>) -> Reply<EchoReply> {
        assert_eq!(request.metadata().get("grpc-encoding").unwrap(), "gzip");
        Ok(Response::new(reply(request.into_inner().text)))
    }

    async fn server_stream(&self, request: Request<EchoRequest>) -> Reply<Replies> {
        Ok(Response::new(stream::repeat(Ok(reply(request.into_inner().text))).take(3).boxed()))
    }

    async fn client_stream(&self, request: Request<Streaming<EchoRequest>>) -> Reply<EchoReply> {
        Ok(Response::new(reply(request.into_inner().map_ok(|part| part.text).try_collect().await?)))
    }

    async fn bidi(&self, request: Request<Streaming<EchoRequest>>) -> Reply<Replies> {
        Ok(Response::new(request.into_inner().map_ok(|part| reply(part.text)).boxed()))
    }
}

#[tokio::test]
async fn a_users_service_behind_the_gate_with_tls_and_compression() {
    let own = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let identity = Identity::from_pem(own.cert.pem(), own.signing_key.serialize_pem());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let auth = MockAuth::new();
    let server = Server::builder().tls_config(ServerTlsConfig::new().identity(identity)).unwrap();
    let service = EchoServer::new(Own).accept_compressed(Gzip).send_compressed(Gzip);
    let router = server.layer(auth.gate()).add_service(service);
    tokio::spawn(router.serve_with_incoming(TcpListenerStream::new(listener)));

    let tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(own.cert.pem()));
    let endpoint = Endpoint::from_shared(format!("https://{address}")).unwrap();
    let endpoint = endpoint.tls_config(tls.domain_name("localhost")).unwrap();
    let layer = AuthLayer::new(TokenManager::builder(auth.source()).build());
    let client = EchoClient::new(layer.connect(endpoint).await.unwrap());
    let mut client = client.send_compressed(Gzip).accept_compressed(Gzip);
    Kind::Unary.call(&mut client).await.unwrap();
    for kind in Kind::ALL {
        auth.revoke_tokens();
        kind.call(&mut client).await.unwrap();
    }
    auth.set_rejection_shape(RejectionShape::AfterHeaders);
    for kind in [Kind::Unary, Kind::ServerStream] {
        auth.revoke_tokens();
        kind.call(&mut client).await.unwrap();
    }
    assert_eq!(auth.refreshes().len(), 7);
}

#[tokio::test]
async fn a_users_service_on_the_mock_server() {
    // The same service under another name, since the mock server has an `Echo` of its own.
    #[derive(Clone)]
    struct Renamed(EchoServer<Own>);
    impl tonic::server::NamedService for Renamed {
        const NAME: &str = "own.Service";
    }
    impl tower::Service<http::Request<tonic::body::Body>> for Renamed {
        type Response = http::Response<tonic::body::Body>;
        type Error = std::convert::Infallible;
        type Future = tonic::codegen::BoxFuture<Self::Response, Self::Error>;

        fn poll_ready(
            &mut self,
            _: &mut std::task::Context<'_>,
        ) -> std::task::Poll<Result<(), Self::Error>> {
            Ok(()).into()
        }

        fn call(&mut self, mut request: http::Request<tonic::body::Body>) -> Self::Future {
            *request.uri_mut() = "/tonic_reauth.testing.v1.Echo/ClientStream".parse().unwrap();
            self.0.call(request)
        }
    }
    let routes = tonic::service::Routes::new(Renamed(EchoServer::new(Own)));
    let server = tonic_reauth::testing::MockServer::start_with(routes).await.unwrap();
    let layer = AuthLayer::new(TokenManager::builder(server.auth().source()).build());
    let origin = "http://localhost/own.Service".parse().unwrap();
    let mut client =
        EchoClient::with_origin(layer.connect_lazy(server.endpoint()).unwrap(), origin);
    for _ in 0..2 {
        server.auth().revoke_tokens();
        Kind::ClientStream.call(&mut client).await.unwrap();
    }
    let calls = server.auth().calls();
    assert!(calls.len() == 3 && calls[2].path().starts_with("/own.Service/"), "{calls:?}");
}

#[tokio::test]
async fn a_balanced_channel() {
    let f = Fixture::new().await;
    let other =
        Endpoint::from_shared(format!("http://localhost:{}", f.server.address().port())).unwrap();
    let balanced = Channel::balance_list([f.server.endpoint(), other].into_iter());
    let mut client = EchoClient::new(AuthLayer::new(f.tokens.clone()).layer(balanced));
    for kind in Kind::ALL {
        f.auth.revoke_tokens();
        kind.call(&mut client).await.unwrap();
    }
    assert_eq!(f.reasons().len(), 4);
}

#[tokio::test]
async fn under_and_over_other_layers_and_interceptors() {
    let f = Fixture::new().await;
    let counting = |count: Arc<AtomicUsize>, has_token: bool| {
        InterceptorLayer::new(move |request: Request<()>| {
            assert_eq!(request.metadata().contains_key("authorization"), has_token);
            count.fetch_add(1, SeqCst);
            Ok(request)
        })
    };
    let (above, below) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let stack = ServiceBuilder::new()
        .timeout(Duration::from_secs(20))
        .buffer(4)
        .layer(counting(above.clone(), false))
        .layer(AuthLayer::new(f.tokens.clone()))
        .layer(counting(below.clone(), true))
        .concurrency_limit(1)
        .timeout(Duration::from_secs(20))
        .service(f.server.endpoint().connect_lazy());
    let mut client = EchoClient::new(stack);
    for kind in Kind::ALL {
        f.auth.revoke_tokens();
        kind.call(&mut client).await.unwrap();
    }
    assert_eq!((above.load(SeqCst), below.load(SeqCst)), (4, 8));

    f.auth.revoke_tokens();
    Kind::Unary.call(&mut EchoClient::with_interceptor(f.channel.clone(), Ok)).await.unwrap();
}

#[tokio::test]
async fn a_request_stream_may_own_its_response() {
    let f = Fixture::new().await;
    let (hand, take) = tokio::sync::oneshot::channel::<Streaming<EchoReply>>();
    let (done, finished) = tokio::sync::oneshot::channel();
    let answers = stream::once(async move {
        let reply = take.await.unwrap().message().await.unwrap().unwrap();
        done.send(reply.text).unwrap();
        say("b")
    });
    let replies = f.client().bidi(stream::iter([say("a")]).chain(answers)).await.unwrap();
    hand.send(replies.into_inner()).unwrap();
    assert_eq!(promptly(finished).await.unwrap(), "a");
}
