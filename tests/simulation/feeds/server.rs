//! A proxy and a feed with no history, behind one connection. Each checks a token of its own.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, ready};

use futures_util::{Stream, StreamExt as _, stream};
use http::{HeaderName, Request, Response};
use tokio::sync::{Semaphore, mpsc};
use tonic::Status;
use tonic::body::Body;

use super::plan::{Limit, Plan, Replica};
use crate::clock;
use crate::server::{end, message, respond};

/// For each layer: the header of its token, and the message with which that is rejected.
pub(super) const GATES: [(HeaderName, &str); 2] =
    [(http::header::AUTHORIZATION, "service"), (http::header::PROXY_AUTHORIZATION, "proxy")];

/// What one stream's calls and its reader saw. Each number comes with its time.
#[derive(Clone, Default)]
pub(super) struct Seen {
    pub(super) calls: Vec<Served>,
    pub(super) arrived: Vec<(u64, u64)>,
    pub(super) delivered: Vec<(u64, u64)>,
    pub(super) gaps: Vec<u64>,
    pub(super) ended: Option<Status>,
}

#[derive(Clone, Copy)]
pub(super) struct Served {
    pub(super) opened: u64,
    /// When the first of its tokens expires or is revoked.
    pub(super) ends: u64,
    pub(super) replica: Replica,
}

#[derive(Default)]
pub(super) struct Record {
    /// When each token of each layer ends.
    pub(super) tokens: [Vec<u64>; 2],
    pub(super) streams: Vec<Seen>,
    /// When each unary call began and ended, and how.
    pub(super) calls: Vec<(u64, u64, Result<(), Status>)>,
    pub(super) log: Vec<(u64, String)>,
    open: Vec<Open>,
}

struct Open {
    stream: usize,
    cut: mpsc::UnboundedSender<Status>,
}

impl Record {
    pub(super) fn note(&mut self, line: String) {
        self.log.push((clock::now(), line));
    }
}

#[derive(Clone)]
pub(super) struct Server {
    pub(super) plan: Arc<Plan>,
    record: Arc<Mutex<Record>>,
    room: Arc<Semaphore>,
}

impl Server {
    pub(super) fn new(plan: Plan) -> Self {
        let room = if let Limit::Connection(room) = plan.limit { room } else { 1000 };
        let record = Record { streams: vec![Seen::default(); plan.streams], ..Record::default() };
        let record = Arc::new(Mutex::new(record));
        Self { plan: Arc::new(plan), record, room: Arc::new(Semaphore::new(room)) }
    }

    pub(super) fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }

    /// A token's text is its number.
    pub(super) fn issue(&self, layer: usize) -> String {
        let (login, mut record) = (&self.plan.logins[layer], self.record());
        let number = record.tokens[layer].len();
        let ends = if login.dead == Some(number) { 0 } else { clock::now() + login.lifetime };
        record.tokens[layer].push(ends);
        record.note(format!("{} token {number} lasts until {ends}", GATES[layer].1));
        number.to_string()
    }

    /// When a call with these `tokens` is rejected, and by whom.
    fn rejection(&self, tokens: &[usize]) -> (u64, Status) {
        let record = self.record();
        let ends = tokens.iter().enumerate().map(|(layer, &token)| {
            let (login, ends) = (&self.plan.logins[layer], record.tokens[layer][token]);
            let revoked = login.revocation.filter(|at| ends < at + login.lifetime);
            (ends.min(revoked.unwrap_or(ends)), Reverse(layer))
        });
        let (at, Reverse(layer)) = ends.min().unwrap();
        (at, Status::unauthenticated(GATES[layer].1))
    }

    pub(super) async fn call(self, request: Request<Body>) -> Result<Response<Body>, Status> {
        let headers = request.into_parts().0.headers;
        let number = |name: &HeaderName| -> Option<usize> {
            headers.get(name)?.to_str().unwrap().rsplit(' ').next()?.parse().ok()
        };
        let tokens = Vec::from_iter(GATES.iter().filter_map(|(name, _)| number(name)));
        let stream = number(&HeaderName::from_static("x-stream"));
        assert_eq!(tokens.len(), self.plan.logins.len());
        let place = self.room.clone().acquire_owned().await;
        let (ends, rejection) = self.rejection(&tokens);
        if ends <= clock::now() {
            stream.inspect(|own| self.record().note(format!("stream {own}: {tokens:?} rejected")));
            return Ok(rejection.into_http());
        }
        let Some(stream) = stream else {
            return Ok(respond(stream::iter([message(0), end(Status::ok(""))])));
        };
        let Some((replica, cut)) = self.admit(stream, &tokens, ends) else {
            return Ok(Status::resource_exhausted("one at a time").into_http());
        };
        let frames = self.feed(stream, replica, cut, (ends, rejection)).map(move |item| {
            let _place = &place;
            item.map_or_else(end, message)
        });
        let mut frames = Box::pin(frames.peekable());
        if replica.lazy {
            frames.as_mut().peek().await;
        }
        Ok(respond(frames))
    }

    fn admit(
        &self,
        stream: usize,
        tokens: &[usize],
        ends: u64,
    ) -> Option<(Replica, mpsc::UnboundedReceiver<Status>)> {
        let mut record = self.record();
        record.open.retain(|own| !own.cut.is_closed());
        let mut older = record.open.iter().filter(|own| own.stream == stream);
        match self.plan.limit {
            Limit::Refuses if older.next().is_some() => return None,
            Limit::Evicts => older.for_each(|own| _ = own.cut.send(Status::already_exists("new"))),
            _ => {}
        }
        let (index, (cut, cuts)) = (fastrand::usize(..2), mpsc::unbounded_channel());
        let replica = self.plan.replicas[index];
        record.open.push(Open { stream, cut });
        record.streams[stream].calls.push(Served { opened: clock::now(), ends, replica });
        record.note(format!("stream {stream}: {tokens:?} opens on replica {index}"));
        Some((replica, cuts))
    }

    /// What is still on its way when the call ends is lost.
    fn feed(
        self,
        stream: usize,
        replica: Replica,
        mut cut: mpsc::UnboundedReceiver<Status>,
        (ends, rejection): (u64, Status),
    ) -> impl Stream<Item = Result<u64, Status>> + Send {
        let (tick, Replica { latency, jitter, late: (every, late), .. }) =
            (self.plan.tick, replica);
        let mut next = (clock::now() + replica.subscribes_after) / tick + 1;
        let mut on_the_way = BinaryHeap::<Reverse<(u64, u64)>>::new();
        let mut timer = Box::pin(clock::timer(0));
        stream::poll_fn(move |cx| {
            if cut.is_closed() {
                return Poll::Ready(None);
            }
            while on_the_way.peek().is_none_or(|Reverse((due, _))| next * tick < *due) {
                let delay = latency
                    + fastrand::u64(..=jitter)
                    + late * u64::from(next.is_multiple_of(every));
                on_the_way.push(Reverse((next * tick + delay, next)));
                next += 1;
            }
            let Reverse((due, number)) = *on_the_way.peek().unwrap();
            let status = match cut.poll_recv(cx) {
                Poll::Ready(status) => status,
                Poll::Pending => {
                    if due.min(ends) > clock::now() {
                        timer.set(clock::timer(due.min(ends)));
                        ready!(timer.as_mut().poll(cx));
                    }
                    (ends <= due).then(|| rejection.clone())
                }
            };
            let mut record = self.record();
            Some(match status {
                Some(status) => {
                    record.note(format!("stream {stream}: a call ends: {}", status.message()));
                    cut.close();
                    Err(status)
                }
                None => {
                    on_the_way.pop();
                    record.streams[stream].arrived.push((number, clock::now()));
                    Ok(number)
                }
            })
            .into()
        })
    }
}
