//! The driver where a handle and the hand-over's task can reach it.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::driver::Driver;
use super::handle::{Cancel, Monitor};
use crate::rt::{Mutex, ScopedTask};

/// Between two calls, the task waits this long or until it is told of the next.
const BETWEEN_CALLS: Duration = Duration::from_secs(1);

pub(super) type SharedDriver<M> = Mutex<Option<Box<Driver<M>>>>;

impl<M> Cancel for SharedDriver<M> {
    fn cancel(&self) {
        let _driver = self.try_lock().and_then(|mut driver| driver.take());
    }
}

/// A task that makes hand-overs on time, even while the reader is busy elsewhere.
pub(super) struct Keeper {
    new_call: Arc<Notify>,
    _task: ScopedTask,
}

impl Keeper {
    pub(super) fn spawn<M: 'static>(driver: Weak<SharedDriver<M>>, monitor: Arc<Monitor>) -> Self {
        let new_call = Arc::new(Notify::new());
        let told = new_call.clone();
        let task = ScopedTask::spawn(async move {
            let (mut timer, mut next_call) = (pin!(sleep(Duration::ZERO)), pin!(told.notified()));
            poll_fn(|cx| {
                let Some(driver) = driver.upgrade() else { return Poll::Ready(()) };
                while next_call.as_mut().poll(cx).is_ready() {
                    next_call.set(told.notified());
                }
                let wait = driver.lock().as_mut().and_then(|driver| driver.tend(cx));
                // This may have polled the calls, which now wake this task in place of the reader.
                monitor.reader.wake();
                if monitor.is_stopped() {
                    driver.cancel();
                    return Poll::Ready(());
                }
                timer.as_mut().reset(Instant::now() + wait.unwrap_or(BETWEEN_CALLS));
                if timer.as_mut().poll(cx).is_ready() {
                    cx.waker().wake_by_ref();
                }
                Poll::Pending
            })
            .await;
        });
        Self { new_call, _task: task }
    }

    /// Says that there is a new call, whose token may not have long to live.
    pub(super) fn notify(&self) {
        self.new_call.notify_one();
    }
}
