//! Runs all of a bridge's futures in one Tokio task, strictly in the order in which they were woken.
//!
//! That order lets a future wait for all the others without a clock: once it has woken itself and is
//! polled again, each future that was ready before has had its turn. It also spares a call the wake-ups
//! between threads that each crossing of the pipe would cost.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use tokio::runtime::Handle;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::unconstrained;

use crate::retry::ticket;
use crate::rt::{self, BoxFuture, Mutex};

#[derive(Clone)]
pub(super) struct Executor(UnboundedSender<Job>);

enum Job {
    Start(BoxFuture<'static, ()>),
    Poll(usize),
}

impl Executor {
    /// Runs the futures that `build` spawns, and those that they spawn, until none is left.
    pub(super) fn start<T>(build: impl FnOnce(Self) -> T) -> T {
        let (sender, jobs) = unbounded_channel();
        let built = build(Self(sender.clone()));
        let mut task = Box::pin(ticket::with_desk(run(Self(sender), jobs)));
        if Handle::try_current().is_ok() {
            rt::spawn(task);
        } else {
            let late = Arc::new(LateStart(Mutex::new(None)));
            let waker = Waker::from(late.clone());
            if task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
                *late.0.lock() = Some(task);
            }
        }
        built
    }

    pub(super) fn spawn(&self, future: impl Future<Output = ()> + Send + 'static) {
        let _ = self.0.send(Job::Start(Box::pin(future)));
    }
}

impl hyper::rt::Executor<BoxFuture<'static, ()>> for Executor {
    fn execute(&self, future: BoxFuture<'static, ()>) {
        let _ = self.0.send(Job::Start(future));
    }
}

async fn run(executor: Executor, mut jobs: UnboundedReceiver<Job>) {
    let mut slots: Vec<Option<(BoxFuture<'static, ()>, Arc<Signal>)>> = Vec::new();
    let mut free = Vec::new();
    while free.len() < slots.len() || !jobs.is_empty() {
        // With nothing to do, the far end has read all that was written. Another thread may have woken a
        // future and not yet sent its job.
        let is_woken = |(_, signal): &(_, Arc<Signal>)| signal.queued.load(Ordering::Acquire);
        ticket::clear_desk(|| jobs.is_empty() && !slots.iter().flatten().any(is_woken));
        // Receiving spends Tokio's budget, so a busy bridge yields to other tasks here.
        let slot = match jobs.recv().await {
            Some(Job::Poll(slot)) => slot,
            Some(Job::Start(future)) => {
                let slot = free.pop().unwrap_or_else(|| {
                    slots.push(None);
                    slots.len() - 1
                });
                let signal =
                    Signal { slot, queued: AtomicBool::new(true), executor: executor.clone() };
                slots[slot] = Some((future, Arc::new(signal)));
                slot
            }
            None => return,
        };
        let Some((future, signal)) = &mut slots[slot] else { continue };
        if poll_once(future, signal.clone()) {
            slots[slot] = None;
            free.push(slot);
        }
    }
}

/// Returns whether `future` is over. A panic, as in a caller's request stream, ends that future alone.
fn poll_once(future: &mut BoxFuture<'static, ()>, signal: Arc<Signal>) -> bool {
    signal.queued.swap(false, Ordering::AcqRel);
    let waker = Waker::from(signal);
    // A future that ran out of budget would be woken out of its turn.
    let mut future = unconstrained(future);
    let poll = || Pin::new(&mut future).poll(&mut Context::from_waker(&waker));
    !matches!(catch_unwind(AssertUnwindSafe(poll)), Ok(Poll::Pending))
}

/// Wakes the future in a slot. If that one is over, its successor is polled for nothing, which is harmless.
struct Signal {
    slot: usize,
    queued: AtomicBool,
    executor: Executor,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.queued.swap(true, Ordering::AcqRel) {
            let _ = self.executor.0.send(Job::Poll(self.slot));
        }
    }
}

/// Holds the task of a bridge that was made outside a runtime. The first call wakes it, and so spawns it on
/// the caller's runtime.
struct LateStart(Mutex<Option<BoxFuture<'static, ()>>>);

impl Wake for LateStart {
    fn wake(self: Arc<Self>) {
        let task = self.0.lock().take();
        if let (Some(task), Ok(runtime)) = (task, Handle::try_current()) {
            runtime.spawn(task);
        }
    }
}
