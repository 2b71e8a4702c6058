//! A server of the older tonic, behind the mock's gate.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt as _, TryStreamExt as _};
use tokio::net::TcpSocket;
use tokio::runtime::Runtime;
use tonic::transport::Channel;
use tonic::{Request, Response, Status, Streaming};
use tonic_reauth::testing::MockAuth;

use crate::proto::{EchoReply, EchoRequest, echo_server};

type Reply<T> = Result<Response<T>, Status>;
type Replies = BoxStream<'static, Result<EchoReply, Status>>;

/// It keeps its port while it is down.
pub(crate) struct Server {
    pub(crate) auth: MockAuth,
    address: SocketAddr,
    socket: Option<TcpSocket>,
    /// Its own, so that to stop it cuts every connection.
    runtime: Option<Runtime>,
}

fn bound(address: SocketAddr) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address).unwrap();
    socket
}

impl Server {
    pub(crate) fn down() -> Self {
        let socket = bound(([127, 0, 0, 1], 0).into());
        let address = socket.local_addr().unwrap();
        Self { auth: MockAuth::new(), address, socket: Some(socket), runtime: None }
    }

    pub(crate) fn start(&mut self) {
        let runtime = Runtime::new().unwrap();
        let listener = {
            let _inside = runtime.enter();
            self.socket.take().unwrap().listen(128).unwrap()
        };
        let incoming =
            stream::poll_fn(move |cx| listener.poll_accept(cx).map_ok(|own| own.0).map(Some));
        let mut server = tonic::transport::Server::builder().layer(self.auth.gate());
        runtime.spawn(
            server.add_service(echo_server::EchoServer::new(Echo)).serve_with_incoming(incoming),
        );
        self.runtime = Some(runtime);
    }

    pub(crate) async fn stop(&mut self) {
        let runtime = self.runtime.take();
        tokio::task::spawn_blocking(|| drop(runtime)).await.unwrap();
        self.socket = Some(bound(self.address));
    }

    pub(crate) fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.address)).unwrap().connect_lazy()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

struct Echo;

async fn echo(request: EchoRequest, index: u32) -> Result<EchoReply, Status> {
    tokio::time::sleep(Duration::from_millis(request.delay_ms.into())).await;
    Ok(EchoReply { text: request.text, index })
}

#[tonic::async_trait]
impl echo_server::Echo for Echo {
    type ServerStreamStream = Replies;
    type BidiStream = Replies;

    async fn unary(&self, request: Request<EchoRequest>) -> Reply<EchoReply> {
        if request.get_ref().text.is_empty() {
            let mut status =
                Status::with_details(tonic::Code::NotFound, "no text", "details".into());
            status.metadata_mut().insert("x-hint", 1.into());
            return Err(status);
        }
        echo(request.into_inner(), 0).await.map(Response::new)
    }

    /// If the text is a number, it starts from there.
    async fn server_stream(&self, request: Request<EchoRequest>) -> Reply<Replies> {
        let request = request.into_inner();
        let indexes = stream::iter(request.text.parse().unwrap_or(0)..request.repeat);
        Ok(Response::new(indexes.then(move |index| echo(request.clone(), index)).boxed()))
    }

    async fn client_stream(&self, request: Request<Streaming<EchoRequest>>) -> Reply<EchoReply> {
        let text = request.into_inner().map_ok(|own| own.text).try_collect().await?;
        Ok(Response::new(EchoReply { text, index: 0 }))
    }

    async fn bidi(&self, request: Request<Streaming<EchoRequest>>) -> Reply<Replies> {
        Ok(Response::new(request.into_inner().and_then(|own| echo(own, 0)).boxed()))
    }
}
