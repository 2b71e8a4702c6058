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
    /// Counts connections. Only the newest is told anything.
    connection: u64,
    /// How `topics` differs from what that connection was told, or `None` before it was told anything.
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
        self.wake_after(|state| {
            let changed = apply(&mut state.topics);
            if let Some(unsent) = state.unsent.as_mut().filter(|_| changed)
                && unsent.remove(&topic).is_none()
            {
                unsent.insert(topic, change);
            }
            changed
        })
    }

    /// What `connection` has yet to be told: at first the whole set. `None` once it is over.
    pub(super) fn poll_changes(
        &self,
        connection: u64,
        cx: &Context<'_>,
    ) -> Poll<Option<BTreeMap<K, Change>>> {
        let mut state = self.0.lock();
        if state.connection != connection {
            return Poll::Ready(None);
        }
        let changes = state.unsent.replace(BTreeMap::new()).unwrap_or_else(|| {
            state.topics.iter().map(|topic| (topic.clone(), Change::Subscribe)).collect()
        });
        if changes.is_empty() {
            state.waker = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Some(changes))
    }
}

impl<K> Subscriptions<K> {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(State {
            topics: BTreeSet::new(),
            connection: 0,
            unsent: None,
            waker: None,
        })))
    }

    /// Ends the requests of the current connection, and returns the number of the next.
    pub(super) fn next_connection(&self) -> u64 {
        self.wake_after(|state| {
            state.unsent = None;
            state.connection += 1;
            state.connection
        })
    }

    fn wake_after<T>(&self, change: impl FnOnce(&mut State<K>) -> T) -> T {
        let mut state = self.0.lock();
        let (output, waker) = (change(&mut state), state.waker.take());
        drop(state);
        waker.into_iter().for_each(Waker::wake);
        output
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
