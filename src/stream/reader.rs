//! The reader's end of a stream: it polls the driver, and keeps the handles up to date.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use futures_util::stream::{self, StreamExt as _};
use tonic::{Code, Status};

use super::activity::Activity;
use super::call::Messages;
use super::driver::{Driver, Step};
use super::hand_over::HandOver;
use super::handle::{Cancel as _, Monitor, StreamHandle, StreamState};
use super::keeper::{Keeper, SharedDriver};

type Polled<M> = Poll<Option<Result<M, Status>>>;

/// An item of [`WithEvents`](super::WithEvents).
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

pub(super) struct Reader<M> {
    /// The driver until it is shared. Polling reaches it through `&mut`, with no lock.
    own: SharedDriver<M>,
    /// The driver once there is a handle or a hand-over, which must reach a call that nobody polls.
    shared: Arc<SharedDriver<M>>,
    monitor: Arc<Monitor>,
    activity: Activity,
    keeper: KeeperState,
}

enum KeeperState {
    NotNeeded,
    /// The task is spawned at the first poll, when there is sure to be a runtime.
    Needed,
    Running(Keeper),
}

impl<M: 'static> Reader<M> {
    pub(super) fn new(driver: Driver<M>) -> Self {
        let (shared, monitor, activity) = Default::default();
        Self {
            own: SharedDriver::new(Some(Box::new(driver))),
            shared,
            monitor,
            activity,
            keeper: KeeperState::NotNeeded,
        }
    }

    pub(super) fn configure(&mut self, change: impl FnOnce(&mut Driver<M>)) {
        self.own.get_mut().as_deref_mut().or(self.shared.lock().as_deref_mut()).map(change);
    }

    pub(super) fn set_hand_over(&mut self, hand_over: Box<dyn HandOver<M>>) {
        self.configure(|driver| driver.set_hand_over(hand_over));
        self.share();
        self.keeper = KeeperState::Needed;
    }

    pub(super) fn handle(&self) -> StreamHandle {
        self.share();
        let stream = Arc::downgrade(&self.shared);
        StreamHandle { monitor: self.monitor.clone(), stream }
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.monitor.is_stopped()
    }

    fn share(&self) {
        if let Some(driver) = self.own.lock().take() {
            *self.shared.lock() = Some(driver);
        }
    }

    /// A message stays in the one place where its call wrote it, because moving it costs more than the rest.
    #[inline(always)]
    pub(super) fn poll_message(&mut self, cx: &mut Context<'_>) -> Polled<M> {
        let (mut locked, is_own) = (None, self.own.get_mut().is_some());
        let driver = match self.own.get_mut() {
            None if self.monitor.is_calm() && self.activity.may_skip() => {
                &mut **locked.insert(self.shared.lock())
            }
            own => own,
        };
        if let Some(driver) = driver
            && let Some(messages) = driver.flowing()
        {
            let mut polled = messages.as_mut().poll_next(cx);
            if let Poll::Ready(Some(Ok(message))) = &polled {
                driver.pass(message);
                if locked.take().is_some() {
                    self.activity.skip();
                    // A handle that stopped the stream just now found it locked.
                    if self.monitor.is_stopped() {
                        self.shared.cancel();
                    }
                }
            } else {
                let was_pending = polled.is_pending();
                put_back(&mut polled, messages);
                // A shared call is polled again, because the keeper may take its waker over before the next
                // lock. Its reader still yields, whenever a stride of `Activity` ends.
                if was_pending && is_own {
                    driver.note_pending();
                }
                drop(locked);
                self.poll_message_slowly(&mut polled, cx);
            }
            return polled;
        }
        drop(locked);
        let mut polled = Poll::Pending;
        self.poll_message_slowly(&mut polled, cx);
        polled
    }

    /// Writes what the reader gets into `polled`.
    #[inline(never)]
    fn poll_message_slowly(&mut self, polled: &mut Polled<M>, cx: &mut Context<'_>) {
        *polled = loop {
            match self.poll_event(cx) {
                Poll::Ready(Some(Ok(StreamEvent::Message(message)))) => {
                    break Poll::Ready(Some(Ok(message)));
                }
                Poll::Ready(Some(Ok(_))) => {}
                Poll::Ready(Some(Err(status))) => break Poll::Ready(Some(Err(status))),
                Poll::Ready(None) => break Poll::Ready(None),
                Poll::Pending => break Poll::Pending,
            }
        };
    }

    #[inline]
    pub(super) fn poll_event(&mut self, cx: &mut Context<'_>) -> Polled<StreamEvent<M>> {
        loop {
            let step = match self.own.get_mut() {
                Some(driver) => {
                    let step = driver.poll_step(cx);
                    if step.is_pending() {
                        // A handle can be made, and stop the stream, before the next poll.
                        self.monitor.reader.register(cx.waker());
                    }
                    step
                }
                None => self.poll_shared(cx),
            };
            let event = match ready!(step) {
                Step::Message(message) => {
                    return Poll::Ready(Some(Ok(StreamEvent::Message(message))));
                }
                step @ (Step::Connected | Step::Reconnected) => {
                    self.monitor.seen.lock().gaps += u64::from(matches!(step, Step::Reconnected));
                    self.note(StreamState::Connected, None);
                    Some(StreamEvent::Connected)
                }
                Step::HandedOver => {
                    self.monitor.seen.lock().hand_overs += 1;
                    None
                }
                Step::Disconnected(status) => {
                    self.note(StreamState::Waiting, Some(&status));
                    Some(StreamEvent::Disconnected(status))
                }
                Step::Failed(status) => {
                    self.note(StreamState::Waiting, Some(&status));
                    None
                }
                Step::Reopening => {
                    self.note(StreamState::Connecting, None);
                    None
                }
                Step::Calling => {
                    self.wake_keeper();
                    None
                }
                Step::End(status) => {
                    self.note(StreamState::Closed, status.as_ref());
                    self.monitor.stop();
                    (*self.own.get_mut(), self.keeper) = (None, KeeperState::NotNeeded);
                    self.shared.cancel();
                    return Poll::Ready(status.map(Err));
                }
            };
            if let Some(event) = event {
                self.wake_keeper();
                return Poll::Ready(Some(Ok(event)));
            }
        }
    }

    #[inline]
    fn poll_shared(&mut self, cx: &mut Context<'_>) -> Poll<Step<M>> {
        let mut shared = self.shared.lock();
        let Some(driver) = shared.as_mut().filter(|_| !self.monitor.is_stopped()) else {
            return Poll::Ready(Step::End(None));
        };
        let step = driver.poll_step(cx);
        if step.is_pending() {
            // Under the lock, so that the keeper cannot take the calls' wakers over and miss this one.
            self.monitor.reader.register(cx.waker());
        }
        drop(shared);
        let is_message = matches!(step, Poll::Ready(Step::Message(_)));
        if is_message && self.monitor.is_calm() && self.activity.may_skip() {
            self.activity.skip();
        } else if is_message || self.activity.is_behind() {
            let now = Instant::now();
            self.activity.note(now);
            self.monitor.note_message(now);
        }
        if self.monitor.is_stopped() {
            self.shared.cancel();
            // A message is still delivered: the cursor has passed it.
            return if step.is_pending() { Poll::Ready(Step::End(None)) } else { step };
        }
        step
    }

    fn wake_keeper(&mut self) {
        match &self.keeper {
            KeeperState::NotNeeded => {}
            KeeperState::Needed => {
                self.keeper = KeeperState::Running(Keeper::spawn(
                    Arc::downgrade(&self.shared),
                    self.monitor.clone(),
                ));
            }
            KeeperState::Running(keeper) => keeper.notify(),
        }
    }

    fn note(&self, state: StreamState, status: Option<&Status>) {
        let mut seen = self.monitor.seen.lock();
        seen.state = state;
        if let Some(error) = status.filter(|status| status.code() != Code::Ok) {
            seen.last_error = Some(error.clone());
        }
    }
}

/// Lets whoever polls `messages` next find the ending that the short way has taken from them. That may be a
/// hand-over's task, as soon as the driver is unlocked.
#[inline(never)]
fn put_back<M: 'static>(polled: &mut Polled<M>, messages: &mut Messages<M>) {
    if let Poll::Ready(ending) = std::mem::replace(polled, Poll::Pending) {
        *messages = Box::pin(stream::iter(ending.and_then(Result::err)).map(Err));
    }
}

impl<M> Drop for Reader<M> {
    fn drop(&mut self) {
        self.monitor.stop();
    }
}
