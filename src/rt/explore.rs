//! Runs the real code under `shuttle`, which tries many orders of its threads and tasks.
//!
//! A task can be preempted before it takes one of our locks, after it lets one go, and wherever it
//! waits. Timers never fire. Tokio's channels and `arc-swap` count as atomic steps.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::{LockResult, TryLockError, TryLockResult};

use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, FailurePersistence, Runner};

use super::BoxFuture;

/// Runs a switch of tasks. They all share one real thread, so it must hide task-local values.
type Isolate = fn(&mut dyn FnMut());

thread_local! {
    static EXPLORING: Cell<Option<Isolate>> = const { Cell::new(None) };
}

/// Runs `scenario` in 2,000 seeded orders. A lost wake-up shows as a deadlock.
pub(crate) fn explore(isolate: Isolate, scenario: impl AsyncFn() + Copy + Send + Sync + 'static) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let _timers = runtime.enter();
    let once = move || {
        EXPLORING.set(Some(isolate));
        shuttle::future::block_on(scenario());
        EXPLORING.set(None);
    };
    let mut config = Config::new();
    (config.stack_size, config.failure_persistence) = (1 << 20, FailurePersistence::Print);
    Runner::new(RandomScheduler::new_from_seed(16, 1000), config.clone()).run(once);
    Runner::new(PctScheduler::new_from_seed(16, 4, 1000), config).run(once);
}

fn switch(mut how: impl FnMut()) -> bool {
    let isolate = EXPLORING.get().filter(|_| !std::thread::panicking());
    isolate.map(|isolate| isolate(&mut how)).is_some()
}

pub(crate) fn preempt() {
    switch(|| shuttle::thread::sleep(std::time::Duration::ZERO));
}

/// Gives the work back unless an exploration is running.
pub(super) fn spawn(work: BoxFuture<'static, ()>) -> Option<BoxFuture<'static, ()>> {
    let mut work = Some(work);
    switch(|| drop(work.take().map(shuttle::future::spawn)));
    work
}

#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(super) fn new(value: T) -> Self {
        Self(value.into())
    }

    pub(super) fn lock(&self) -> LockResult<MutexGuard<'_, T>> {
        preempt();
        while matches!(self.0.try_lock(), Err(TryLockError::WouldBlock))
            && switch(shuttle::thread::yield_now)
        {}
        Ok(MutexGuard(self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner()), Preempt))
    }

    pub(super) fn get_mut(&mut self) -> LockResult<&mut T> {
        self.0.get_mut()
    }

    pub(super) fn try_lock(&self) -> TryLockResult<MutexGuard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Ok(MutexGuard(guard, Preempt)),
            Err(TryLockError::Poisoned(poisoned)) => Ok(MutexGuard(poisoned.into_inner(), Preempt)),
            Err(TryLockError::WouldBlock) => Err(TryLockError::WouldBlock),
        }
    }
}

/// Its fields are dropped in order: the lock goes first.
pub(crate) struct MutexGuard<'a, T>(std::sync::MutexGuard<'a, T>, Preempt);

struct Preempt;

impl Drop for Preempt {
    fn drop(&mut self) {
        preempt();
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
