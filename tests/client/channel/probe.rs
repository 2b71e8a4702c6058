//! A server behind the mock's gate that shows what reaches it, and that can flood or stall its caller.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use futures_util::stream::{self, BoxStream, StreamExt as _};
use tonic::body::Body;
use tonic::codec::CompressionEncoding::Gzip;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Endpoint, Server};
use tonic::{Request, Response, Status, Streaming};
use tonic_reauth::testing::MockAuth;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::proto::echo_server::{Echo, EchoServer};
use tonic_reauth::testing::proto::{EchoReply, EchoRequest};
use tonic_reauth::{AuthLayer, AuthService, TokenManager};
use tower::util::MapRequestLayer;

use crate::common::say;

const LARGE: u32 = 1 << 20;

type Reply<T> = Result<Response<T>, Status>;
type Replies = BoxStream<'static, Result<EchoReply, Status>>;

#[derive(Default)]
pub(super) struct Seen {
    pub(super) heads: Mutex<Vec<(http::Uri, http::HeaderMap)>>,
    /// Bytes of text that `ServerStream` has made.
    pub(super) produced: Arc<AtomicUsize>,
    /// Each running handler holds a clone.
    running: Arc<()>,
}

impl Seen {
    pub(super) fn running(&self) -> usize {
        Arc::strong_count(&self.running) - 1
    }
}

pub(super) struct Probe {
    pub(super) auth: MockAuth,
    pub(super) seen: Arc<Seen>,
    pub(super) plain: AuthService<Channel>,
    pub(super) client: EchoClient<Channel>,
}

impl Probe {
    /// The real connection has room for all its streams, so that only the bridge can hold a call up.
    pub(super) async fn start() -> Self {
        let (auth, seen) = (MockAuth::new(), Arc::<Seen>::default());
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let endpoint = Endpoint::new(format!("http://{}", incoming.local_addr().unwrap()))
            .and_then(|endpoint| endpoint.user_agent("real"))
            .unwrap()
            .initial_stream_window_size(65_535)
            .initial_connection_window_size(1 << 30)
            .http2_max_header_list_size(LARGE);
        let heads = seen.clone();
        let note = move |request: http::Request<Body>| {
            heads.heads.lock().unwrap().push((request.uri().clone(), request.headers().clone()));
            request
        };
        let echo = EchoServer::from_arc(seen.clone()).max_decoding_message_size(usize::MAX);
        let server = Server::builder()
            .initial_stream_window_size(65_535)
            .initial_connection_window_size(1 << 30)
            .max_concurrent_streams(10_000)
            .http2_max_header_list_size(LARGE)
            .layer(MapRequestLayer::new(note))
            .layer(auth.gate())
            .add_service(echo.accept_compressed(Gzip).send_compressed(Gzip));
        tokio::spawn(server.serve_with_incoming(incoming.with_nodelay(Some(true))));

        let tokens = TokenManager::builder(auth.source()).build();
        let plain = AuthLayer::new(tokens).connect(endpoint).await.unwrap();
        let mut client = EchoClient::new(plain.clone().into_channel());
        client.unary(say("a")).await.unwrap();
        auth.clear_history();
        Self { auth, seen, plain, client }
    }

    pub(super) fn last_head(&self) -> (http::Uri, http::HeaderMap) {
        self.seen.heads.lock().unwrap().last().unwrap().clone()
    }
}

#[tonic::async_trait]
impl Echo for Seen {
    type ServerStreamStream = Replies;
    type BidiStream = Replies;

    /// Answers with the text's length and the request's metadata. It never answers `stall`.
    async fn unary(&self, request: Request<EchoRequest>) -> Reply<EchoReply> {
        let _running = self.running.clone();
        let (metadata, extensions, request) = request.into_parts();
        if request.text == "stall" {
            std::future::pending::<()>().await;
        }
        let reply = EchoReply { text: String::new(), index: request.text.len() as u32 };
        Ok(Response::from_parts(metadata, reply, extensions))
    }

    /// Repeats the text for ever.
    async fn server_stream(&self, request: Request<EchoRequest>) -> Reply<Replies> {
        let (text, running) = (request.into_inner().text, self.running.clone());
        let produced = self.produced.clone();
        let replies = stream::repeat_with(move || {
            let _running = &running;
            produced.fetch_add(text.len(), SeqCst);
            Ok(EchoReply { text: text.clone(), index: 0 })
        });
        Ok(Response::new(replies.boxed()))
    }

    /// Never reads.
    async fn client_stream(&self, _request: Request<Streaming<EchoRequest>>) -> Reply<EchoReply> {
        let _running = self.running.clone();
        std::future::pending().await
    }

    /// Sends one message, and then fails with the request's metadata in the trailers.
    async fn bidi(&self, request: Request<Streaming<EchoRequest>>) -> Reply<Replies> {
        let (details, metadata) = (vec![0, 255].into(), request.metadata().clone());
        let status =
            Status::with_details_and_metadata(tonic::Code::Internal, "zäh 100%", details, metadata);
        Ok(Response::new(stream::iter([Ok(EchoReply::default()), Err(status)]).boxed()))
    }
}
