//! The crate's use of locks, tasks and clocks, in one place so that tests can stand in for them.

#[cfg(test)]
pub(crate) mod explore;
mod jobs;

use std::future::{Future, pending};
use std::pin::{Pin, pin};
use std::sync::{PoisonError, TryLockError};
use std::task::{Context, Poll};

use futures_util::future::{Either, FutureExt as _, select};
use pin_project::pin_project;
use tokio::sync::oneshot;
use tokio::time::Instant;

pub(crate) use self::jobs::{Jobs, spawn_unawaited, time_limit};
pub(crate) use self::system::{MutexGuard, sleep, spawn, wall_clock};

pub(crate) type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A mutex without poisoning: no invariant here spans code that can panic.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(system::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(system::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

/// A task that ends when this handle is dropped.
#[derive(Debug)]
pub(crate) struct ScopedTask {
    _alive: oneshot::Sender<()>,
}

impl ScopedTask {
    pub(crate) fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        let (alive, dropped) = oneshot::channel();
        spawn(unless(dropped, work).map(drop));
        Self { _alive: alive }
    }
}

/// Runs `work`, or gives `None` if `stop` completes first. `work` wins a tie.
pub(crate) fn unless<S: Future, W: Future>(stop: S, work: W) -> Unless<S, W> {
    Unless { stop, work }
}

/// An `async fn` would hold both futures twice, and so double in size at each level of nesting.
#[pin_project]
#[must_use = "futures do nothing unless polled"]
pub(crate) struct Unless<S, W> {
    #[pin]
    stop: S,
    #[pin]
    work: W,
}

impl<S: Future, W: Future> Future for Unless<S, W> {
    type Output = Option<W::Output>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match this.work.poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => this.stop.poll(cx).map(|_| None),
        }
    }
}

/// Runs `work` to its end, and `background` for no longer.
pub(crate) async fn beside<T>(background: impl Future, work: impl Future<Output = T>) -> T {
    match select(pin!(work), pin!(background)).await {
        Either::Left((output, _)) => output,
        Either::Right((_, work)) => work.await,
    }
}

/// Runs `work`, or gives `None` if there is a `deadline` and it passes first.
pub(crate) fn before<W: Future>(deadline: Option<Instant>, work: W) -> Unless<impl Future, W> {
    let stop = match deadline {
        Some(at) => sleep(at.saturating_duration_since(Instant::now())).left_future(),
        None => pending().right_future(),
    };
    unless(stop, work)
}

mod system {
    #[cfg(not(test))]
    pub(crate) use std::sync::{Mutex, MutexGuard};

    use tokio::runtime::Handle;
    pub(crate) use tokio::time::sleep;

    #[cfg(test)]
    pub(crate) use super::{
        explore::{Mutex, MutexGuard},
        test_clock::wall_clock,
    };

    #[cfg(not(test))]
    #[inline]
    pub(crate) fn wall_clock() -> std::time::SystemTime {
        std::time::SystemTime::now()
    }

    /// Outside a runtime the work is dropped, as it is on a runtime that has shut down.
    pub(crate) fn spawn(work: impl Future<Output = ()> + Send + 'static) {
        spawn_on(Handle::try_current().ok(), work);
    }

    pub(super) fn spawn_on(
        runtime: Option<Handle>,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        #[cfg(test)]
        let Some(work) = super::explore::spawn(Box::pin(work)) else { return };
        match runtime {
            Some(runtime) => drop(runtime.spawn(work)),
            None => tracing::warn!("no Tokio runtime: background work was not started"),
        }
    }
}

/// A wall clock that follows Tokio's paused clock, and can jump.
#[cfg(test)]
pub(crate) mod test_clock {
    use std::cell::Cell;
    use std::time::SystemTime;

    use tokio::time::Instant;

    thread_local! {
        static ORIGIN: Cell<Option<(Instant, SystemTime)>> = const { Cell::new(None) };
    }

    pub(crate) fn wall_clock() -> SystemTime {
        ORIGIN.get().map_or_else(SystemTime::now, |(since, wall)| wall + since.elapsed())
    }

    pub(crate) fn set(now: SystemTime) {
        ORIGIN.set(Some((Instant::now(), now)));
    }
}
