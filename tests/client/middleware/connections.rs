//! Connections that a server closes during an upload, or refuses.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use http::Method;
use reqwest_middleware::{ClientWithMiddleware, Error, RequestBuilder};
use tokio::io::{AsyncBufReadExt as _, AsyncReadExt as _, AsyncWriteExt as _, BufReader};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tonic_reauth::{AuthMiddleware, NoReplay, TokenManager};

use super::site::{client, client_from, counting};
use crate::common::{promptly, serve};

const LARGE: usize = 8 * 1024 * 1024;

/// Rejects the tokens up to `revoked`, and then closes the connection with the body unread.
#[derive(Default)]
struct Abrupt {
    /// What it says before it closes.
    answer: &'static str,
    revoked: AtomicU32,
    requests: AtomicU32,
    carried_out: AtomicU32,
}

const UNAUTHORIZED: &str = "HTTP/1.1 401 Unauthorized\r\ncontent-length: 0\r\n\r\n";

impl Abrupt {
    async fn listen(self: Arc<Self>, listener: TcpListener) {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(self.clone().serve(socket));
        }
    }

    async fn serve(self: Arc<Self>, socket: TcpStream) -> std::io::Result<()> {
        let (mut socket, mut head) = (BufReader::new(socket), String::new());
        while socket.read_line(&mut head).await? > 2 {}
        let number = |name| head.split_once(name)?.1.lines().next()?.parse::<u32>().ok();
        self.requests.fetch_add(1, SeqCst);
        if number("Bearer ") <= Some(self.revoked.load(SeqCst)) {
            return socket.write_all(self.answer.as_bytes()).await;
        }
        socket.read_exact(&mut vec![0; number("content-length: ").unwrap_or(0) as usize]).await?;
        self.carried_out.fetch_add(1, SeqCst);
        socket.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 0\r\n\r\n").await
    }
}

struct Uploads {
    server: Arc<Abrupt>,
    url: String,
    tokens: TokenManager,
    client: ClientWithMiddleware,
}

impl Uploads {
    async fn start(answer: &'static str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (server, tokens) = (Arc::new(Abrupt { answer, ..Abrupt::default() }), counting());
        tokio::spawn(server.clone().listen(listener));
        let auth = AuthMiddleware::builder(tokens.clone()).origin(&url).replay_limit(LARGE);
        let auth = auth.safe_to_repeat(|request| request.headers().contains_key("idempotency-key"));
        Self { server, url, tokens, client: client(auth) }
    }

    fn request(&self, method: Method) -> RequestBuilder {
        static BODY: [u8; LARGE] = [0; LARGE];
        self.client.request(method, &self.url).body(Bytes::from_static(&BODY))
    }

    /// Has the token accepted, revokes it, and forgets the requests so far.
    async fn revoke(&self, method: Method) {
        self.client.request(method, &self.url).send().await.unwrap().error_for_status().unwrap();
        self.server
            .revoked
            .store(self.tokens.get().await.unwrap().expose().parse().unwrap(), SeqCst);
        self.counts();
    }

    /// How many requests have come, and how many were carried out.
    fn counts(&self) -> [u32; 2] {
        [&self.server.requests, &self.server.carried_out].map(|count| count.swap(0, SeqCst))
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_large_put_is_not_lost_whether_or_not_its_401_can_be_read() {
    for answer in [UNAUTHORIZED, ""] {
        let uploads = Uploads::start(answer).await;
        for round in 0..30 {
            uploads.revoke(Method::PUT).await;
            let mut request = uploads.request(Method::PUT);
            if round % 3 == 0 {
                let body = http_body_util::Full::new(Bytes::from(vec![0; LARGE]));
                request = request.body(reqwest::Body::wrap(body));
            }
            assert_eq!(request.send().await.unwrap().status(), 200);
            assert_eq!(uploads.counts(), [2, 1]);
        }
    }
}

#[tokio::test]
async fn a_post_is_sent_again_only_if_it_is_marked_safe_and_the_next_one_has_a_new_token() {
    let uploads = Uploads::start("").await;
    uploads.revoke(Method::POST).await;
    let marked = uploads.request(Method::POST).header("idempotency-key", "a");
    assert_eq!((marked.send().await.unwrap().status().as_u16(), uploads.counts()), (200, [2, 1]));

    for (method, no_replay) in [(Method::POST, false), (Method::PATCH, false), (Method::PUT, true)]
    {
        uploads.revoke(method.clone()).await;
        let request = uploads.request(method.clone());
        let request = if no_replay { request.with_extension(NoReplay) } else { request };
        let Err(Error::Middleware(error)) = request.send().await else { panic!("{method}") };
        assert!(error.to_string().contains("it may have acted on the request"), "{error}");
        assert!(error.downcast_ref::<reqwest::Error>().unwrap().is_request());
        assert!(!format!("{error:?}").contains(&uploads.url));
        assert_eq!(uploads.request(method).send().await.unwrap().status(), 200);
        assert_eq!(uploads.counts(), [2, 1]);
    }
}

#[tokio::test]
async fn a_connection_that_breaks_after_a_small_request_says_nothing_of_the_token() {
    let uploads = Uploads::start("").await;
    uploads.revoke(Method::PUT).await;
    // The server reads this body along with the head.
    let error = uploads.client.put(&uploads.url).body("a").send().await.unwrap_err();
    assert!(error.is_request() && uploads.counts() == [1, 0], "{error:?}");
    assert_eq!(uploads.tokens.get().await.unwrap().expose(), "1");
}

/// The socket keeps the port, and refuses connections until it listens.
fn bound(address: SocketAddr) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(address).unwrap();
    socket
}

#[tokio::test]
async fn a_restart_is_waited_out_but_not_a_server_that_has_never_answered() {
    let socket = bound(([127, 0, 0, 1], 0).into());
    let (address, server) = (socket.local_addr().unwrap(), Arc::new(Abrupt::default()));
    let url = format!("http://{address}");
    let auth = AuthMiddleware::builder(counting()).origin(&url).patience(Duration::from_secs(3600));
    let client = client(auth);
    let post = async || promptly(client.post(&url).body("a").send()).await;
    assert!(post().await.unwrap_err().is_connect());

    let first = tokio::spawn(server.clone().listen(socket.listen(8).unwrap()));
    post().await.unwrap();
    first.abort();
    first.await.unwrap_err();
    let socket = bound(address);
    let (response, ()) = tokio::join!(post(), async {
        tokio::time::sleep(Duration::from_millis(300)).await;
        tokio::spawn(server.clone().listen(socket.listen(8).unwrap()));
    });
    assert_eq!((response.unwrap().status().as_u16(), server.carried_out.load(SeqCst)), (200, 2));
}

#[tokio::test]
async fn an_origin_that_stays_down_is_waited_for_once_though_another_works() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, patience) = (listener.local_addr().unwrap(), Duration::from_millis(500));
    let (down, up) = (format!("http://{address}"), serve(axum::Router::new()).await);
    let auth = AuthMiddleware::builder(counting()).origin(&down).origin(&up).patience(patience);
    let (attempts, count) = (Arc::new(AtomicU32::new(0)), Arc::new(Abrupt::default()));
    let noted = attempts.clone();
    let note = tower::util::MapRequestLayer::new(move |address| {
        noted.fetch_add(1, SeqCst);
        address
    });
    let client = client_from(auth, reqwest::Client::builder().connector_layer(note));
    let server = tokio::spawn(count.listen(listener));
    client.get(&down).send().await.unwrap();
    server.abort();
    server.await.unwrap_err();
    let _port = bound(address);
    for round in 0..3 {
        client.get(&up).send().await.unwrap();
        attempts.store(0, SeqCst);
        assert!(client.get(&down).send().await.unwrap_err().is_connect());
        assert_eq!(attempts.load(SeqCst) > 1, round == 0);
    }
}

/// An HTTP/2 server that refuses each stream to `/busy` once, and ends the connection at `/crash`.
/// It returns its URL, and the bodies that it has read.
async fn http2() -> (String, Arc<std::sync::Mutex<Vec<Vec<u8>>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let bodies = Arc::<std::sync::Mutex<Vec<_>>>::default();
    let noted = bodies.clone();
    tokio::spawn(async move {
        let mut server = h2::server::handshake(listener.accept().await?.0).await?;
        let mut is_busy = true;
        while let Some((request, mut reply)) = server.accept().await.transpose()? {
            let (head, mut chunks) = request.into_parts();
            if head.uri.path() == "/busy" && std::mem::take(&mut is_busy) {
                reply.send_reset(h2::Reason::REFUSED_STREAM);
                continue;
            }
            let mut body = Vec::new();
            let read = async {
                while let Some(Ok(chunk)) = chunks.data().await {
                    body.extend(chunk);
                }
            };
            tokio::select! { () = read => {}, _ = server.accept() => break }
            noted.lock().unwrap().push(body);
            if head.uri.path() == "/crash" {
                break;
            }
            reply.send_response(http::Response::new(()), true)?;
        }
        Ok::<_, tonic_reauth::BoxError>(())
    });
    (url, bodies)
}

#[tokio::test]
async fn over_http2_a_refused_stream_is_sent_again_and_a_crash_after_a_small_request_is_no_rejection()
 {
    let ((url, bodies), tokens) = (http2().await, counting());
    let auth = AuthMiddleware::builder(tokens.clone()).origin(&url);
    let client = client_from(auth, reqwest::Client::builder().http2_prior_knowledge());
    for path in ["a", "busy"] {
        let request =
            client.post(format!("{url}/{path}")).body(reqwest::Body::wrap(path.to_owned()));
        promptly(request.send()).await.unwrap();
    }
    let error = promptly(client.put(format!("{url}/crash")).body("c").send()).await.unwrap_err();
    assert!(error.is_request() && !error.is_connect(), "{error:?}");
    assert_eq!(*bodies.lock().unwrap(), [&b"a"[..], b"busy", b"c"]);
    assert_eq!(tokens.get().await.unwrap().expose(), "1");
}
