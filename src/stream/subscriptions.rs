use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::rt::Mutex;

/// The topics of a [`NotifierStream`](super::NotifierStream). Clones share them.
///
/// Changes never wait and never fail, whether or not the stream is connected.
pub struct Subscriptions<K>(Arc<Mutex<State<K>>>);

struct State<K> {
    topics: BTreeSet<K>,
    /// How many topics have ever been added.
    added: u64,
    /// The open connections by their number. There are two during a hand-over.
    connections: BTreeMap<u64, Connection<K>>,
    next_number: u64,
}

struct Connection<K> {
    /// How `topics` differs from what this connection was told, or `None` before it was told anything.
    /// A change that is undone before it is sent leaves nothing, so this is no queue that can grow.
    unsent: Option<BTreeMap<K, Change>>,
    waker: Option<Waker>,
}

#[derive(Clone, Copy)]
pub(super) enum Change {
    Subscribe,
    Unsubscribe,
}

impl<K: Ord + Clone> Subscriptions<K> {
    /// Adds a topic. Returns false, and sends nothing, if it is there already.
    pub fn subscribe(&self, topic: impl Into<K>) -> bool {
        let topic = topic.into();
        self.change(topic.clone(), Change::Subscribe, |topics| topics.insert(topic))
    }

    /// Removes a topic. Returns false, and sends nothing, if it is not there. Messages of the topic
    /// that are on their way are still delivered.
    pub fn unsubscribe(&self, topic: impl Into<K>) -> bool {
        let topic = topic.into();
        self.change(topic.clone(), Change::Unsubscribe, |topics| topics.remove(&topic))
    }

    /// The topics, in their order.
    pub fn topics(&self) -> Vec<K> {
        self.0.lock().topics.iter().cloned().collect()
    }

    fn change(
        &self,
        topic: K,
        change: Change,
        apply: impl FnOnce(&mut BTreeSet<K>) -> bool,
    ) -> bool {
        let mut state = self.0.lock();
        if !apply(&mut state.topics) {
            return false;
        }
        state.added += u64::from(matches!(change, Change::Subscribe));
        let mut wakers = Vec::new();
        for connection in state.connections.values_mut() {
            if let Some(unsent) = &mut connection.unsent
                && unsent.remove(&topic).is_none()
            {
                unsent.insert(topic.clone(), change);
            }
            wakers.extend(connection.waker.take());
        }
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
        true
    }

    /// What `connection` has yet to be told: at first the whole set. `None` once it is over.
    pub(super) fn poll_changes(
        &self,
        connection: u64,
        cx: &Context<'_>,
    ) -> Poll<Option<BTreeMap<K, Change>>> {
        let State { topics, connections, .. } = &mut *self.0.lock();
        let Some(connection) = connections.get_mut(&connection) else { return Poll::Ready(None) };
        let changes = connection.unsent.replace(BTreeMap::new()).unwrap_or_else(|| {
            topics.iter().map(|topic| (topic.clone(), Change::Subscribe)).collect()
        });
        if changes.is_empty() {
            connection.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Some(changes))
    }
}

impl<K> Subscriptions<K> {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(State {
            topics: BTreeSet::new(),
            added: 0,
            connections: BTreeMap::new(),
            next_number: 0,
        })))
    }

    pub(super) fn added(&self) -> u64 {
        self.0.lock().added
    }

    /// Adds a connection, and returns its number.
    pub(super) fn connect(&self) -> u64 {
        let mut state = self.0.lock();
        let number = state.next_number;
        state.next_number += 1;
        state.connections.insert(number, Connection { unsent: None, waker: None });
        number
    }

    /// Ends the requests of a connection.
    pub(super) fn disconnect(&self, connection: u64) {
        let ended = self.0.lock().connections.remove(&connection);
        ended.and_then(|ended| ended.waker).into_iter().for_each(Waker::wake);
    }
}

impl<K> Clone for Subscriptions<K> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K: fmt::Debug> fmt::Debug for Subscriptions<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Subscriptions").field(&self.0.lock().topics).finish()
    }
}
