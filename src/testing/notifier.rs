use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt as _, StreamExt as _};
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use super::proto::subscribe_request::Change;
use super::proto::{Event, SubscribeRequest, Subscription, notifier_server};
use crate::rt::Mutex;

/// The controls of a [`MockServer`](super::MockServer)'s `Notifier` service. Events outlive a
/// restart. Clones share everything.
#[derive(Clone, Debug, Default)]
pub struct MockNotifier {
    /// The newest sequence number of each topic.
    topics: watch::Sender<HashMap<String, u64>>,
    seen: Arc<Mutex<Seen>>,
    live: Arc<Mutex<Live>>,
}

#[derive(Debug, Default)]
struct Seen {
    calls: u64,
    requests: BTreeMap<u64, Vec<SubscribeRequest>>,
    events_sent: u64,
}

/// The topics that keep no history, and what each open call has yet to send of them.
#[derive(Debug, Default)]
struct Live {
    topics: HashSet<String>,
    outboxes: HashMap<u64, Outbox>,
}

#[derive(Debug, Default)]
struct Outbox {
    followed: HashSet<String>,
    /// In the order of publishing, so that any two calls agree on it.
    events: VecDeque<(String, RangeInclusive<u64>)>,
}

impl Live {
    fn publish(&mut self, topic: &str, sequences: RangeInclusive<u64>) {
        for outbox in self.outboxes.values_mut().filter(|outbox| outbox.followed.contains(topic)) {
            outbox.events.push_back((topic.to_owned(), sequences.clone()));
        }
    }

    fn take(&mut self, call: u64) -> Option<Event> {
        let events = &mut self.outboxes.get_mut(&call)?.events;
        loop {
            let (topic, sequences) = events.front_mut()?;
            match sequences.next() {
                Some(sequence) => return Some(Event { topic: topic.clone(), sequence }),
                None => events.pop_front(),
            };
        }
    }
}

impl MockNotifier {
    /// Adds `count` events to `topic`, and returns the sequence number of its newest.
    pub fn publish(&self, topic: &str, count: u64) -> u64 {
        let mut newest = 0;
        self.topics.send_modify(|topics| {
            let sequence = topics.entry(topic.to_owned()).or_default();
            newest = sequence.saturating_add(count);
            if newest > *sequence {
                self.live.lock().publish(topic, *sequence + 1..=newest);
            }
            *sequence = newest;
        });
        newest
    }

    /// Sets whether `topic` keeps no history, for the subscriptions made from now on. By default it
    /// keeps every event.
    ///
    /// A subscription to a live-only topic ignores `after`, and gets only the events that are published
    /// once the server has read it. So a client loses what is published while it reconnects. A call sends
    /// the events of all its live-only topics in the order of publishing.
    ///
    /// Events that are unsent when the client unsubscribes still go out for a live-only topic, and not
    /// for any other. Among topics that keep their history, a call sends the lowest sequence number
    /// first.
    pub fn set_live_only(&self, topic: impl Into<String>, live_only: bool) {
        let topics = &mut self.live.lock().topics;
        match live_only {
            true => topics.insert(topic.into()),
            false => topics.remove(&topic.into()),
        };
    }

    /// How many calls to the service are open.
    pub fn open_calls(&self) -> usize {
        self.topics.receiver_count()
    }

    /// How many events the service has handed to the transport.
    pub fn events_sent(&self) -> u64 {
        self.seen.lock().events_sent
    }

    /// The requests of each `Subscribe` call that has sent any, oldest call first.
    pub fn requests(&self) -> Vec<Vec<SubscribeRequest>> {
        self.seen.lock().requests.values().cloned().collect()
    }

    /// Forgets the requests seen so far.
    pub fn clear_history(&self) {
        self.seen.lock().requests.clear();
    }
}

pub(super) struct Service(pub(super) MockNotifier);

type Events = BoxStream<'static, Result<Event, Status>>;

/// One call.
struct Follower {
    id: u64,
    seen: Arc<Mutex<Seen>>,
    live: Arc<Mutex<Live>>,
    topics: watch::Receiver<HashMap<String, u64>>,
    /// The last sequence number sent, for each followed topic that keeps its history.
    positions: BTreeMap<String, u64>,
    requests: BoxStream<'static, Result<SubscribeRequest, Status>>,
}

impl Follower {
    fn new(notifier: &MockNotifier) -> Self {
        let mut seen = notifier.seen.lock();
        seen.calls += 1;
        Self {
            id: seen.calls,
            seen: notifier.seen.clone(),
            live: notifier.live.clone(),
            topics: notifier.topics.subscribe(),
            positions: BTreeMap::new(),
            requests: stream::pending().boxed(),
        }
    }

    fn apply(&mut self, request: Option<Result<SubscribeRequest, Status>>) -> Result<(), Status> {
        let Some(request) = request.transpose()? else {
            self.requests = stream::pending().boxed();
            return Ok(());
        };
        self.seen.lock().requests.entry(self.id).or_default().push(request.clone());
        match request
            .change
            .ok_or_else(|| Status::invalid_argument("the request names no change"))?
        {
            Change::Subscribe(Subscription { topic, after }) => self.follow(topic, after),
            Change::Unsubscribe(topic) => self.leave(&topic),
        }
        Ok(())
    }

    fn follow(&mut self, topic: String, after: u64) {
        let live = &mut *self.live.lock();
        let followed = &mut live.outboxes.entry(self.id).or_default().followed;
        if live.topics.contains(&topic) {
            self.positions.remove(&topic);
            followed.insert(topic);
        } else {
            followed.remove(&topic);
            self.positions.insert(topic, after);
        }
    }

    fn leave(&mut self, topic: &str) {
        self.positions.remove(topic);
        self.live.lock().outboxes.entry(self.id).or_default().followed.remove(topic);
    }

    /// The oldest live-only event, or else the next event of the topic that is furthest back.
    fn due(&mut self) -> Option<Event> {
        let topics = self.topics.borrow_and_update();
        if let Some(event) = self.live.lock().take(self.id) {
            return Some(event);
        }
        let behind =
            |(topic, position): &(&String, &mut u64)| topics.get(*topic) > Some(&**position);
        let (topic, position) =
            self.positions.iter_mut().filter(behind).min_by_key(|(_, at)| **at)?;
        *position += 1;
        Some(Event { topic: topic.clone(), sequence: *position })
    }

    async fn next(&mut self) -> Result<Event, Status> {
        loop {
            while let Some(request) = self.requests.next().now_or_never() {
                self.apply(request)?;
            }
            if let Some(event) = self.due() {
                self.seen.lock().events_sent += 1;
                return Ok(event);
            }
            tokio::select! {
                request = self.requests.next() => self.apply(request)?,
                changed = self.topics.changed() => changed.map_err(|_| Status::unavailable("stopped"))?,
            }
        }
    }

    fn events(self) -> Response<Events> {
        let events = stream::unfold(self, |mut this| async { Some((this.next().await, this)) });
        Response::new(events.boxed())
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.live.lock().outboxes.remove(&self.id);
    }
}

#[tonic::async_trait]
impl notifier_server::Notifier for Service {
    type SubscribeStream = Events;
    type WatchStream = Events;

    async fn subscribe(
        &self,
        request: Request<Streaming<SubscribeRequest>>,
    ) -> Result<Response<Events>, Status> {
        let mut follower = Follower::new(&self.0);
        follower.requests = request.into_inner().boxed();
        let first = follower.requests.next().await;
        follower.apply(first)?;
        Ok(follower.events())
    }

    async fn watch(&self, request: Request<Subscription>) -> Result<Response<Events>, Status> {
        let Subscription { topic, after } = request.into_inner();
        let mut follower = Follower::new(&self.0);
        follower.follow(topic, after);
        Ok(follower.events())
    }
}
