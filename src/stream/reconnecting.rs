use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::stream::{FusedStream, Stream, StreamExt as _};
use tonic::{Code, Response, Status};

use super::driver::{Driver, Opener, Opening, Step};
use super::handle::{Cancel, Monitor};
use super::{ReconnectPolicy, StreamHandle, StreamState};
use crate::rt::Mutex;

/// A server stream that opens itself again after a rejection, a restart or a lost connection.
///
/// It starts when it is first polled, and `next()` is safe in `select!`. An error is its last item.
/// Dropping it cancels the call. The [module](super) has an example.
#[must_use = "streams do nothing unless polled"]
pub struct ReconnectingStream<M> {
    /// The driver until the first handle is made. Polling reaches it through `&mut`, with no lock.
    own: Mutex<Option<Box<Driver<M>>>>,
    /// The driver from then on, so that a handle can cancel a call that nobody polls.
    shared: Arc<Mutex<Option<Box<Driver<M>>>>>,
    monitor: Arc<Monitor>,
}

/// An item of [`WithEvents`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum StreamEvent<M> {
    /// The response headers of a new call have arrived.
    Connected,
    /// A message of that call.
    Message(M),
    /// That call has ended with this status, which is `OK` for a clean end.
    Disconnected(Status),
}

impl<M: 'static> ReconnectingStream<M> {
    /// A stream that calls `open` for each connection. What the server sends between two is lost.
    pub fn new<F, Fut, S>(mut open: F) -> Self
    where
        F: FnMut() -> Fut + Send + 'static,
        Fut: Future<Output = Result<Response<S>, Status>> + Send + 'static,
        S: Stream<Item = Result<M, Status>> + Send + 'static,
    {
        Self::resuming((), move |()| open(), |(), _| ())
    }

    /// A stream that goes on where it was. `advance` updates the cursor with each message as it is
    /// delivered, and `open` gets the cursor for each connection.
    pub fn resuming<C, F, Fut, S, A>(cursor: C, open: F, advance: A) -> Self
    where
        C: Clone + Send + 'static,
        F: FnMut(C) -> Fut + Send + 'static,
        Fut: Future<Output = Result<Response<S>, Status>> + Send + 'static,
        S: Stream<Item = Result<M, Status>> + Send + 'static,
        A: FnMut(&mut C, &M) + Send + 'static,
    {
        let driver = Box::new(Driver::new(Box::new(Resume { cursor, open, advance })));
        Self { own: Mutex::new(Some(driver)), shared: Arc::default(), monitor: Arc::default() }
    }

    /// Sets when the stream reconnects, and when it gives up.
    pub fn policy(self, policy: ReconnectPolicy) -> Self {
        self.configure(|driver| driver.policy = policy)
    }

    /// Treats a message that passes `test` as a rejection of the token, for servers that refuse
    /// in-band, as etcd does. Such a message is not delivered.
    pub fn rejected_if(self, test: impl Fn(&M) -> bool + Send + 'static) -> Self {
        self.configure(|driver| driver.is_rejection = Some(Box::new(test)))
    }

    fn configure(mut self, change: impl FnOnce(&mut Driver<M>)) -> Self {
        self.own.get_mut().as_deref_mut().or(self.shared.lock().as_deref_mut()).map(change);
        self
    }

    /// A handle that reads the stream's state, and stops it.
    pub fn handle(&self) -> StreamHandle {
        if let Some(driver) = self.own.lock().take() {
            *self.shared.lock() = Some(driver);
        }
        let stream = Arc::downgrade(&self.shared);
        StreamHandle { monitor: self.monitor.clone(), stream }
    }

    /// The same stream with each connect and disconnect in its place among the messages.
    pub fn with_events(self) -> WithEvents<M> {
        WithEvents(self)
    }

    #[inline]
    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<StreamEvent<M>, Status>>> {
        loop {
            let step = match self.own.get_mut() {
                Some(driver) => driver.poll_step(cx),
                None => self.poll_shared(cx),
            };
            match ready!(step) {
                Step::Message(message) => {
                    return Poll::Ready(Some(Ok(StreamEvent::Message(message))));
                }
                Step::Connected => {
                    self.note(StreamState::Connected, None);
                    return Poll::Ready(Some(Ok(StreamEvent::Connected)));
                }
                Step::Disconnected(status) => {
                    self.note(StreamState::Waiting, Some(&status));
                    return Poll::Ready(Some(Ok(StreamEvent::Disconnected(status))));
                }
                Step::Failed(status) => self.note(StreamState::Waiting, Some(&status)),
                Step::Reopening => self.note(StreamState::Connecting, None),
                Step::End(status) => {
                    self.note(StreamState::Closed, status.as_ref());
                    self.monitor.stop();
                    *self.own.get_mut() = None;
                    self.shared.cancel();
                    return Poll::Ready(status.map(Err));
                }
            }
        }
    }

    fn poll_shared(&self, cx: &mut Context<'_>) -> Poll<Step<M>> {
        let step = match self.shared.lock().as_mut().filter(|_| !self.monitor.is_stopped()) {
            Some(driver) => driver.poll_step(cx),
            None => return Poll::Ready(Step::End(None)),
        };
        match step {
            Poll::Ready(Step::Message(_)) => self.monitor.note_message(),
            Poll::Ready(_) => {}
            Poll::Pending => self.monitor.reader.register(cx.waker()),
        }
        if self.monitor.is_stopped() {
            self.shared.cancel();
            // A message is still delivered: the cursor has passed it.
            return if step.is_pending() { Poll::Ready(Step::End(None)) } else { step };
        }
        step
    }

    fn note(&self, state: StreamState, status: Option<&Status>) {
        let mut seen = self.monitor.seen.lock();
        seen.state = state;
        if let Some(error) = status.filter(|status| status.code() != Code::Ok) {
            seen.last_error = Some(error.clone());
        }
    }
}

impl<M> Cancel for Mutex<Option<Box<Driver<M>>>> {
    fn cancel(&self) {
        let _driver = self.try_lock().and_then(|mut driver| driver.take());
    }
}

impl<M> Drop for ReconnectingStream<M> {
    fn drop(&mut self) {
        self.monitor.stop();
    }
}

impl<M: 'static> Stream for ReconnectingStream<M> {
    type Item = Result<M, Status>;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            match ready!(self.poll_event(cx)?) {
                Some(StreamEvent::Message(message)) => return Poll::Ready(Some(Ok(message))),
                Some(_) => {}
                None => return Poll::Ready(None),
            }
        }
    }
}

impl<M: 'static> FusedStream for ReconnectingStream<M> {
    fn is_terminated(&self) -> bool {
        self.monitor.is_stopped()
    }
}

impl<M> fmt::Debug for ReconnectingStream<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReconnectingStream").finish_non_exhaustive()
    }
}

/// A stream's messages with its connects and disconnects, in order. `Connected` and `Disconnected`
/// alternate: a try that never got its headers shows only in [`StreamHandle::last_error`].
#[derive(Debug)]
#[must_use = "streams do nothing unless polled"]
pub struct WithEvents<M>(ReconnectingStream<M>);

impl<M: 'static> Stream for WithEvents<M> {
    type Item = Result<StreamEvent<M>, Status>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_event(cx)
    }
}

struct Resume<C, F, A> {
    cursor: C,
    open: F,
    advance: A,
}

impl<M, C, F, Fut, S, A> Opener<M> for Resume<C, F, A>
where
    C: Clone + Send,
    F: FnMut(C) -> Fut + Send,
    Fut: Future<Output = Result<Response<S>, Status>> + Send + 'static,
    S: Stream<Item = Result<M, Status>> + Send + 'static,
    A: FnMut(&mut C, &M) + Send,
{
    fn open(&mut self) -> Opening<M> {
        let response = (self.open)(self.cursor.clone());
        Box::pin(async { Ok(response.await?.into_inner().boxed()) })
    }

    fn advance(&mut self, message: &M) {
        (self.advance)(&mut self.cursor, message);
    }
}
