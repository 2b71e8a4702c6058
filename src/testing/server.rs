use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use futures_util::stream;
use tokio::io::{AsyncWriteExt as _, BufReader, DuplexStream, copy_buf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tonic::service::Routes;
use tonic::transport::{Endpoint, Server};

use super::echo::Echo;
use super::notifier::{MockNotifier, Service};
use super::proto::echo_server::EchoServer;
use super::proto::notifier_server::NotifierServer;
use super::{GateLayer, MockAuth};

const BUFFER: usize = 64 * 1024;

/// A tonic server on a free loopback port, behind the gate of a [`MockAuth`]. Dropping it stops it.
#[derive(Debug)]
pub struct MockServer {
    address: SocketAddr,
    auth: MockAuth,
    notifier: MockNotifier,
    interruptions: mpsc::Sender<(Interruption, oneshot::Sender<()>)>,
}

#[derive(Debug)]
enum Interruption {
    GoAway,
    DropConnections,
    Restart { downtime: Duration },
}

impl MockServer {
    /// Starts a server with the services of [`proto`](super::proto).
    ///
    /// # Errors
    ///
    /// If no loopback port can be bound.
    pub async fn start() -> io::Result<Self> {
        Self::start_with(Routes::default()).await
    }

    /// Starts a server that has your services too, behind the same gate:
    /// `MockServer::start_with(Routes::new(GreeterServer::new(greeter)))`.
    ///
    /// # Errors
    ///
    /// If no loopback port can be bound.
    pub async fn start_with(routes: Routes) -> io::Result<Self> {
        let listener = bind((Ipv4Addr::LOCALHOST, 0).into())?.listen(1024)?;
        let address = listener.local_addr()?;
        let auth = MockAuth::new();
        let notifier = MockNotifier::default();
        let routes = notifier.add_services(routes);

        let gate = auth.gate();
        let (interruptions, commands) = mpsc::channel(1);
        tokio::spawn(async move {
            if let Err(error) = relay(listener, gate, routes, commands).await {
                tracing::error!(%error, "the mock server stopped");
            }
        });
        Ok(Self { address, auth, notifier, interruptions })
    }

    /// The controls for tokens, rejections and the source, and the record of what was seen.
    pub fn auth(&self) -> &MockAuth {
        &self.auth
    }

    /// The controls of the `Notifier` service.
    pub fn notifier(&self) -> &MockNotifier {
        &self.notifier
    }

    /// Where the server listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// An endpoint for [`address`](Self::address).
    pub fn endpoint(&self) -> Endpoint {
        Endpoint::from_shared(format!("http://{}", self.address))
            .expect("an address makes a valid URI")
    }

    /// Starts to close every connection gracefully, with a GOAWAY, as a server does before it is
    /// replaced. Open calls go on, and new connections are accepted.
    ///
    /// The GOAWAY may still be on its way to the client when this returns.
    pub async fn go_away(&self) {
        self.interrupt(Interruption::GoAway).await;
    }

    /// Closes every connection, with no GOAWAY. New ones are accepted.
    pub async fn drop_connections(&self) {
        self.interrupt(Interruption::DropConnections).await;
    }

    /// Closes every connection, refuses new ones for `downtime`, and returns once the server listens
    /// on its port again. Tokens stay valid.
    pub async fn restart(&self, downtime: Duration) {
        self.interrupt(Interruption::Restart { downtime }).await;
    }

    async fn interrupt(&self, interruption: Interruption) {
        let (done, finished) = oneshot::channel();
        let _ = self.interruptions.send((interruption, done)).await;
        finished.await.expect("the mock server has stopped");
    }
}

impl MockNotifier {
    /// This notifier's service and `Echo`, with no gate, to serve behind a layer of your choice.
    pub fn routes(&self) -> Routes {
        self.add_services(Routes::default())
    }

    fn add_services(&self, routes: Routes) -> Routes {
        routes
            .add_service(EchoServer::new(Echo).max_decoding_message_size(usize::MAX))
            .add_service(NotifierServer::new(Service(self.clone())))
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

/// A process that is being spawned holds a copy of the old listener for a moment.
async fn rebind(address: SocketAddr) -> io::Result<TcpSocket> {
    for _ in 0..1000 {
        match bind(address) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
            bound => return bound,
        }
    }
    bind(address)
}

/// Serves the connections that are sent to it. When the sender is dropped, each gets a GOAWAY.
fn serve(gate: &GateLayer, routes: &Routes) -> mpsc::UnboundedSender<DuplexStream> {
    let (connections, mut accepted) = mpsc::unbounded_channel();
    let incoming =
        stream::poll_fn(move |cx| accepted.poll_recv(cx).map(|io| io.map(io::Result::Ok)));
    let mut server = Server::builder().max_concurrent_streams(None).layer(gate.clone());
    // tonic shuts down gracefully at the end of `incoming` only if it was given a signal.
    let never = std::future::pending();
    tokio::spawn(server.add_routes(routes.clone()).serve_with_incoming_shutdown(incoming, never));
    connections
}

/// Copies between each socket and the server, which offers no way to cut a connection of its own.
async fn relay(
    mut listener: TcpListener,
    gate: GateLayer,
    routes: Routes,
    mut interruptions: mpsc::Receiver<(Interruption, oneshot::Sender<()>)>,
) -> io::Result<()> {
    let mut connections = serve(&gate, &routes);
    let mut open = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept() => {
                let (socket, _) = accepted?;
                let (near, far) = tokio::io::duplex(BUFFER);
                let _ = connections.send(far);
                open.spawn(copy(socket, near));
            }
            Some(_) = open.join_next() => {}
            interruption = interruptions.recv() => {
                let Some((interruption, done)) = interruption else { return Ok(()) };
                match interruption {
                    Interruption::GoAway => connections = serve(&gate, &routes),
                    Interruption::DropConnections => open.shutdown().await,
                    Interruption::Restart { downtime } => {
                        open.shutdown().await;
                        let address = listener.local_addr()?;
                        drop(listener);
                        // Bound but not listening: the port stays ours, and connections are refused.
                        let socket = rebind(address).await?;
                        tokio::time::sleep(downtime).await;
                        listener = socket.listen(1024)?;
                    }
                }
                let _ = done.send(());
            }
        }
    }
}

/// Copies each direction to its own end. A client that writes to a server which has closed, as after a
/// GOAWAY, must still get what that server has sent.
async fn copy(mut socket: TcpStream, server: DuplexStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let ((from_client, mut to_client), (from_server, mut to_server)) =
        (socket.split(), tokio::io::split(server));
    let up = async {
        let mut from_client = BufReader::with_capacity(BUFFER, from_client);
        let _ = copy_buf(&mut from_client, &mut to_server).await;
        let _ = to_server.shutdown().await;
        copy_buf(&mut from_client, &mut tokio::io::sink()).await
    };
    let down = async {
        copy_buf(&mut BufReader::with_capacity(BUFFER, from_server), &mut to_client).await?;
        to_client.shutdown().await
    };
    let (up, down) = tokio::join!(up, down);
    up.and(down)
}
