//! A scripted server that writes its own HTTP/2 frames (RFC 9113), to choose their exact order.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
use tokio::net::{TcpListener, TcpStream};
use tonic::transport::Endpoint;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
pub(super) const SETTINGS: u8 = 4;
pub(super) const GOAWAY: u8 = 7;

const ACK: u8 = 1;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

pub(super) const INTERNAL_ERROR: u32 = 2;
pub(super) const REFUSED_STREAM: u32 = 7;
pub(super) const CANCEL: u32 = 8;
pub(super) const ENHANCE_YOUR_CALM: u32 = 11;

/// A larger block of headers is answered with a GOAWAY that has an error code, as proxies do.
const MAX_HEADERS: usize = 8192;

pub(super) const MAX_STREAMS: u8 = 4;

/// One thing that the server does once a request's first message has arrived.
#[derive(Clone, Copy, Debug)]
pub(super) enum Step {
    /// Acts on the request, which counts as a write.
    Write,
    /// Sends the response headers.
    Headers,
    /// Sends the request's message back, and `OK`.
    Echo,
    /// Sends status 16, in the trailers if `Headers` came before. No reset follows.
    Reject,
    Reset(u32),
    /// Sends a GOAWAY that covers this stream, and ignores later streams.
    GoAway,
    /// Sends a GOAWAY with this code, which says that this stream was not processed.
    GoAwayUnprocessed(u32),
    /// Lets the frames so far arrive on their own.
    Pause,
    Close,
}

#[derive(Debug, Default)]
pub(super) struct Seen {
    /// For each request that was read, the number of its connection.
    pub(super) requests: Vec<usize>,
    pub(super) writes: usize,
    /// How many streams the client has reset.
    pub(super) resets: usize,
    pub(super) oversized: usize,
    script: VecDeque<Vec<Step>>,
}

pub(super) struct RawServer {
    pub(super) endpoint: Endpoint,
    seen: Arc<Mutex<Seen>>,
}

impl RawServer {
    /// Takes the script's next steps for each request. After the script, it writes and echoes.
    pub(super) async fn start(script: &[&[Step]]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = Endpoint::new(format!("http://{}", listener.local_addr().unwrap())).unwrap();
        let script = script.iter().map(|steps| steps.to_vec()).collect();
        let seen = Arc::new(Mutex::new(Seen { script, ..Seen::default() }));
        let shared = seen.clone();
        tokio::spawn(async move {
            for number in 0.. {
                let (socket, _) = listener.accept().await.unwrap();
                let seen = shared.clone();
                tokio::spawn(Connection { socket, number, seen, last_stream: u32::MAX }.serve());
            }
        });
        Self { endpoint, seen }
    }

    pub(super) fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap()
    }
}

pub(super) struct Frame {
    pub(super) kind: u8,
    flags: u8,
    stream: u32,
    payload: Vec<u8>,
}

pub(super) async fn read_frame(socket: &mut TcpStream) -> io::Result<Frame> {
    let [length @ .., kind] = socket.read_u32().await?.to_be_bytes();
    let (flags, stream) = (socket.read_u8().await?, socket.read_u32().await?);
    let mut payload = vec![0; u32::from_be_bytes([0, length[0], length[1], length[2]]) as usize];
    socket.read_exact(&mut payload).await?;
    Ok(Frame { kind, flags, stream, payload })
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Each field is an HPACK literal that is not indexed, and shorter than 127 bytes.
fn headers(flags: u8, stream: u32, fields: &[(&str, &str)]) -> Vec<u8> {
    let literal = |(name, value): &(&str, &str)| {
        [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    let block: Vec<u8> = fields.iter().flat_map(literal).collect();
    frame(HEADERS, flags | END_HEADERS, stream, &block)
}

struct Connection {
    socket: TcpStream,
    number: usize,
    seen: Arc<Mutex<Seen>>,
    /// The last stream that a GOAWAY has promised to serve.
    last_stream: u32,
}

impl Connection {
    async fn serve(mut self) -> io::Result<()> {
        self.socket.set_nodelay(true)?;
        self.socket.read_exact(&mut [0; 24]).await?;
        self.socket.write_all(&frame(SETTINGS, 0, 0, &[0, 3, 0, 0, 0, MAX_STREAMS])).await?;
        let mut answered = HashSet::new();
        loop {
            let Frame { kind, flags, stream, payload } = read_frame(&mut self.socket).await?;
            match kind {
                SETTINGS if flags & ACK == 0 => {
                    self.socket.write_all(&frame(SETTINGS, ACK, 0, &[])).await?;
                }
                RST_STREAM => self.seen.lock().unwrap().resets += 1,
                HEADERS if stream <= self.last_stream && payload.len() > MAX_HEADERS => {
                    self.seen.lock().unwrap().oversized += 1;
                    let farewell = self.go_away(stream.saturating_sub(2), ENHANCE_YOUR_CALM);
                    self.socket.write_all(&farewell).await?;
                    self.socket.shutdown().await?;
                }
                DATA if stream <= self.last_stream && answered.insert(stream) => {
                    self.answer(stream, &payload).await?;
                }
                _ => {}
            }
        }
    }

    async fn answer(&mut self, stream: u32, message: &[u8]) -> io::Result<()> {
        let steps = {
            let mut seen = self.seen.lock().unwrap();
            seen.requests.push(self.number);
            seen.script.pop_front().unwrap_or(vec![Step::Write, Step::Headers, Step::Echo])
        };
        let mut head = vec![(":status", "200"), ("content-type", "application/grpc")];
        let mut out = Vec::new();
        for step in steps {
            match step {
                Step::Write => self.seen.lock().unwrap().writes += 1,
                Step::Headers => out.extend(headers(0, stream, &std::mem::take(&mut head))),
                Step::Echo => {
                    out.extend(frame(DATA, 0, stream, message));
                    out.extend(headers(END_STREAM, stream, &[("grpc-status", "0")]));
                }
                Step::Reject => {
                    head.push(("grpc-status", "16"));
                    out.extend(headers(END_STREAM, stream, &head));
                }
                Step::Reset(code) => out.extend(frame(RST_STREAM, 0, stream, &code.to_be_bytes())),
                Step::GoAway => out.extend(self.go_away(stream, 0)),
                Step::GoAwayUnprocessed(code) => {
                    out.extend(self.go_away(stream.saturating_sub(2), code))
                }
                Step::Pause => {
                    self.socket.write_all(&std::mem::take(&mut out)).await?;
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
                Step::Close => {
                    self.last_stream = 0;
                    self.socket.write_all(&out).await?;
                    return self.socket.shutdown().await;
                }
            }
        }
        self.socket.write_all(&out).await
    }

    fn go_away(&mut self, last_stream: u32, code: u32) -> Vec<u8> {
        self.last_stream = last_stream;
        frame(GOAWAY, 0, 0, &[last_stream.to_be_bytes(), code.to_be_bytes()].concat())
    }
}
