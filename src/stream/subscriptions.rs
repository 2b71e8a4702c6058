use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::mem::take;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::rt::Mutex;

/// The topics of a [`NotifierStream`](super::NotifierStream). Clones share them.
///
/// Changes never wait and never fail, whether or not the stream is connected.
pub struct Subscriptions<K>(Arc<Mutex<State<K>>>);

struct State<K> {
    topics: BTreeSet<K>,
    /// How many changes there have ever been.
    changes: u64,
    /// While changes are held back: how many there had been before.
    held_at: Option<u64>,
    /// The open connections by their number. There are two during a hand-over.
    connections: BTreeMap<u64, Connection<K>>,
    next_number: u64,
}

struct Connection<K> {
    /// How `topics` differs from what this connection was told. A change that is undone before it is sent
    /// leaves nothing, so this is no queue that can grow.
    unsent: BTreeMap<K, Change>,
    /// What was unsent when changes began to be held back. It goes out first.
    released: BTreeMap<K, Change>,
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
        state.changes += 1;
        let mut wakers = Vec::new();
        for connection in state.connections.values_mut() {
            if connection.unsent.remove(&topic).is_none() {
                connection.unsent.insert(topic.clone(), change);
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
        let State { held_at, connections, .. } = &mut *self.0.lock();
        let Some(connection) = connections.get_mut(&connection) else { return Poll::Ready(None) };
        let mut changes = take(&mut connection.released);
        if changes.is_empty() && held_at.is_none() {
            changes = take(&mut connection.unsent);
        }
        if changes.is_empty() {
            connection.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Some(changes))
    }

    /// Adds a connection, and returns its number.
    pub(super) fn connect(&self) -> u64 {
        let mut state = self.0.lock();
        let number = state.next_number;
        state.next_number += 1;
        let unsent = state.topics.iter().map(|topic| (topic.clone(), Change::Subscribe)).collect();
        state
            .connections
            .insert(number, Connection { unsent, released: BTreeMap::new(), waker: None });
        number
    }

    /// Sends no later change for as long as the result lives, so that all connections have the same topics.
    pub(super) fn hold_changes(&self) -> Hold<K> {
        let mut state = self.0.lock();
        state.held_at = Some(state.changes);
        for Connection { unsent, released, .. } in state.connections.values_mut() {
            for (topic, change) in take(unsent) {
                if released.remove(&topic).is_none() {
                    released.insert(topic, change);
                }
            }
        }
        Hold(self.clone())
    }
}

pub(super) struct Hold<K>(Subscriptions<K>);

impl<K> Hold<K> {
    pub(super) fn has_changes(&self) -> bool {
        let state = self.0.0.lock();
        state.held_at != Some(state.changes)
    }
}

impl<K> Drop for Hold<K> {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.held_at = None;
        let wakers: Vec<_> =
            state.connections.values_mut().filter_map(|own| own.waker.take()).collect();
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl<K> Subscriptions<K> {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(State {
            topics: BTreeSet::new(),
            changes: 0,
            held_at: None,
            connections: BTreeMap::new(),
            next_number: 0,
        })))
    }

    /// How many changes have been let through to the connections.
    pub(super) fn changes(&self) -> u64 {
        let state = self.0.lock();
        state.held_at.unwrap_or(state.changes)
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
