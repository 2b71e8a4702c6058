//! A scripted feed that keeps no history.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::{FutureExt as _, Stream, StreamExt as _};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Response, Status};
use tonic_reauth::stream::*;

type Item = Result<u64, Status>;

/// The id of a message that has none.
pub(super) const HEARTBEAT: u64 = 0;

pub(super) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// How the server treats one call.
#[derive(Clone, Copy, Default)]
pub(super) struct Manner {
    pub(super) fails: Option<Code>,
    /// It sends no headers before its first message.
    pub(super) lazy: bool,
    pub(super) subscribes_after: Duration,
    /// Each message is on its way for this long.
    pub(super) latency: Duration,
    /// It starts with this many messages that it has sent before.
    pub(super) repeats: u64,
    /// It starts with this message, which no other call gets.
    pub(super) greeting: Option<u64>,
    /// It sends every nth message this late, after later ones.
    pub(super) late: Option<(u64, Duration)>,
    /// When it opens, the server ends every other call with this code.
    pub(super) evicts: Option<Code>,
    /// It fails this long after it has opened.
    pub(super) breaks_after: Option<Duration>,
}

#[derive(Clone, Default)]
pub(super) struct Feed(Arc<Mutex<Server>>);

#[derive(Default)]
pub(super) struct Server {
    pub(super) token: u32,
    published: u64,
    manners: VecDeque<Manner>,
    calls: Vec<Served>,
    pub(super) opened: Vec<Instant>,
}

struct Served {
    token: u32,
    from: Instant,
    late: Option<(u64, Duration)>,
    messages: mpsc::UnboundedSender<(Instant, Item)>,
}

impl Served {
    fn send_after(&self, delay: Duration, item: Item) {
        let messages = self.messages.clone();
        if delay.is_zero() {
            let _ = messages.send((Instant::now(), item));
        } else {
            tokio::spawn(sleep(delay).map(move |()| messages.send((Instant::now(), item))));
        }
    }

    fn end(self, status: Status) {
        if status.code() != Code::Ok {
            self.send_after(Duration::ZERO, Err(status));
        }
    }
}

impl Feed {
    pub(super) fn with(manners: &[Manner]) -> Self {
        Self(Arc::new(Mutex::new(Server {
            manners: manners.iter().copied().collect(),
            ..Server::default()
        })))
    }

    pub(super) fn server(&self) -> std::sync::MutexGuard<'_, Server> {
        self.0.lock().unwrap()
    }

    pub(super) fn open(
        &self,
    ) -> impl Future<Output = Result<Response<impl Stream<Item = Item> + use<>>, Status>> + use<>
    {
        let mut server = self.server();
        let (manner, (messages, received)) =
            (server.manners.pop_front().unwrap_or_default(), mpsc::unbounded_channel());
        for old in manner
            .greeting
            .into_iter()
            .chain(server.published + 1 - manner.repeats..=server.published)
        {
            messages.send((Instant::now(), Ok(old))).unwrap();
        }
        let served = Served {
            token: server.token,
            from: Instant::now() + manner.subscribes_after,
            late: manner.late,
            messages,
        };
        if let Some(code) = manner.evicts {
            server.calls.drain(..).for_each(|call| call.end(Status::new(code, "one at a time")));
        }
        if let Some(delay) = manner.breaks_after {
            served.send_after(delay, Err(Status::unavailable("broke")));
        }
        server.calls.push(served);
        server.opened.push(Instant::now());
        let arrive = move |(sent, item): (Instant, Item)| async move {
            if !manner.latency.is_zero() {
                tokio::time::sleep_until(sent + manner.latency).await;
            }
            item
        };
        let mut messages = Box::pin(UnboundedReceiverStream::new(received).then(arrive).peekable());
        async move {
            if manner.lazy
                && let Some(Err(status)) = messages.as_mut().peek().await
            {
                return Err(status.clone());
            }
            manner.fails.map_or(Ok(Response::new(messages)), |code| Err(Status::new(code, "no")))
        }
    }

    pub(super) fn bare_stream(&self) -> ReconnectingStream<u64> {
        let feed = self.clone();
        ReconnectingStream::new(move || feed.open())
            .hand_over(|&id| (id != HEARTBEAT).then_some(id))
    }

    pub(super) fn stream(&self) -> ReconnectingStream<u64> {
        let feed = self.clone();
        self.bare_stream().provider(move || format!("token-{}", feed.server().token))
    }

    pub(super) fn send(&self, id: u64) {
        for call in self.server().calls.iter().filter(|call| call.from <= Instant::now()) {
            let late = call.late.filter(|&(every, _)| id != HEARTBEAT && id.is_multiple_of(every));
            call.send_after(late.map_or(Duration::ZERO, |(_, delay)| delay), Ok(id));
        }
    }

    pub(super) fn send_on_first(&self, id: u64, delay: Duration) {
        self.server().calls[0].send_after(delay, Ok(id));
    }

    pub(super) fn publish(&self) {
        self.server().published += 1;
        let id = self.server().published;
        self.send(id);
    }

    pub(super) fn renew(&self) {
        self.server().token += 1;
    }

    /// Ends the calls that have an old token.
    pub(super) fn cut(&self, status: Status) {
        let mut server = self.server();
        let token = server.token;
        for call in server.calls.extract_if(.., |call| call.token != token) {
            call.end(status.clone());
        }
    }

    pub(super) fn expire(&self) {
        self.cut(Status::unauthenticated("expired"));
    }

    pub(super) fn open_calls(&self) -> usize {
        self.server().calls.iter().filter(|call| !call.messages.is_closed()).count()
    }

    /// Publishes a message each 10 ms, with heartbeats between. Each 20 s has a new token, and 10 s later
    /// the old one expires.
    pub(super) async fn run(&self, tokens: u64) {
        sleep(ms(5)).await;
        for tick in 0..2000 * tokens {
            match tick % 2000 {
                500 => self.renew(),
                1500 => self.expire(),
                _ => {}
            }
            self.publish();
            self.send(HEARTBEAT);
            sleep(ms(10)).await;
        }
    }
}

/// Reads until the stream has been silent for a minute, and returns the messages that have ids.
pub(super) async fn read(
    stream: &mut ReconnectingStream<u64>,
    mut pause: impl FnMut(u64) -> Duration,
) -> Vec<u64> {
    let mut ids = Vec::new();
    while let Ok(id) = timeout(ms(60_000), stream.next()).await {
        let id = id.unwrap().unwrap();
        if id != HEARTBEAT {
            ids.push(id);
            if !pause(id).is_zero() {
                sleep(pause(id)).await;
            }
        }
    }
    ids
}

pub(super) async fn nothing_is_lost(
    feed: &Feed,
    stream: ReconnectingStream<u64>,
    pause: impl FnMut(u64) -> Duration,
) {
    let (handle, mut stream) = (stream.handle(), stream);
    let ((), ids) = tokio::join!(feed.run(3), read(&mut stream, pause));
    assert_eq!(ids.iter().zip(1..).find(|&(&id, expected)| id != expected), None);
    assert_eq!(
        (ids.len(), handle.hand_over_count(), handle.gap_count(), feed.open_calls()),
        (6000, 3, 0, 1)
    );
}
