//! Lends one value to one task at a time, in the order in which their places were reserved.
//!
//! An async mutex would serve tasks in the order in which they are first polled. Here a place is
//! reserved without waiting, so that can be done under another lock, before the task is spawned.

use std::ops::{Deref, DerefMut};

use tokio::sync::oneshot;

use crate::rt::Mutex;

/// What a place gets from the one ahead of it.
enum Handover<T> {
    Value(T),
    /// The place ahead was dropped unused. This is what it was waiting for.
    Skip(Ahead<T>),
}

type Ahead<T> = Option<oneshot::Receiver<Handover<T>>>;

pub(super) struct Queue<T> {
    last: Mutex<Ahead<T>>,
}

impl<T: Default> Queue<T> {
    pub(super) fn new() -> Self {
        Self { last: Mutex::new(None) }
    }

    pub(super) fn reserve(&self) -> Place<T> {
        let (next, last) = oneshot::channel();
        Place { ahead: self.last.lock().replace(last), next: Some(next) }
    }
}

pub(super) struct Place<T> {
    ahead: Ahead<T>,
    next: Option<oneshot::Sender<Handover<T>>>,
}

impl<T: Default> Place<T> {
    pub(super) async fn wait(mut self) -> QueueGuard<T> {
        let value = loop {
            let Some(ahead) = &mut self.ahead else { break T::default() };
            match ahead.await {
                Ok(Handover::Value(value)) => break value,
                Ok(Handover::Skip(ahead)) => self.ahead = ahead,
                Err(_) => self.ahead = None,
            }
        };
        QueueGuard { value, next: self.next.take() }
    }
}

impl<T> Drop for Place<T> {
    /// A place is dropped when its runtime is, and the value must outlive that.
    fn drop(&mut self) {
        if let Some(next) = self.next.take() {
            let _ = next.send(Handover::Skip(self.ahead.take()));
        }
    }
}

/// Sole use of the value. Dropping it passes the value to the next place.
pub(super) struct QueueGuard<T: Default> {
    value: T,
    next: Option<oneshot::Sender<Handover<T>>>,
}

impl<T: Default> Deref for QueueGuard<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: Default> DerefMut for QueueGuard<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T: Default> Drop for QueueGuard<T> {
    fn drop(&mut self) {
        if let Some(next) = self.next.take() {
            let _ = next.send(Handover::Value(std::mem::take(&mut self.value)));
        }
    }
}
