//! Work that must end, though the runtime that began it stands still.
//!
//! A current-thread runtime runs only while someone blocks on it. A blocking wrapper leaves it idle between
//! its calls, and a refresh that it has begun would then hold up the callers on every other runtime.

use std::future::{Future, pending, poll_fn};
use std::pin::pin;
use std::sync::{OnceLock, mpsc};
use std::task::Poll;
use std::time::Duration;

use futures_util::future::{FutureExt as _, WeakShared};
use tokio::runtime::{Builder, Handle, RuntimeFlavor};
use tokio::time::Instant;
use tracing::instrument::WithSubscriber as _;

use super::{BoxFuture, Mutex, sleep, spawn, system, unless};

/// How often a caller who waits polls the jobs itself.
const NUDGE: Duration = Duration::from_millis(250);

/// Work that a caller waits for, and that runs on that caller's runtime.
///
/// If the caller gives up and its runtime stands still, those who wait next carry the work on. A timer or
/// socket of the idle runtime stays stuck, until the [`time_limit`] of that step has passed.
#[derive(Default)]
pub(crate) struct Jobs(Mutex<Vec<WeakShared<BoxFuture<'static, ()>>>>);

impl Jobs {
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        if !may_stand_still() {
            return spawn(work);
        }
        let job = work.boxed().shared();
        self.0.lock().extend(job.downgrade());
        spawn(job);
    }

    /// Waits for `outcome`, which depends on these jobs.
    pub(crate) async fn wait<T>(&self, outcome: impl Future<Output = T>) -> T {
        let mut outcome = pin!(outcome);
        while Handle::try_current().is_ok() && !self.running().is_empty() {
            if let Some(output) = unless(sleep(NUDGE), outcome.as_mut()).await {
                return output;
            }
            // One poll, so that a job still goes when its own runtime does. A task of its own keeps it out
            // of this caller's task-local scopes.
            self.running().into_iter().for_each(|job| spawn(async { _ = job.now_or_never() }));
        }
        outcome.await
    }

    fn running(&self) -> Vec<impl Future<Output = ()> + use<>> {
        let mut running = Vec::new();
        self.0.lock().retain(|job| job.upgrade().map(|job| running.push(job)).is_some());
        running
    }
}

/// Spawns work that nobody waits for. Where the runtime may stand still, a thread of ours runs it, because a
/// request that is left half done can cost the login.
pub(crate) fn spawn_unawaited(work: impl Future<Output = ()> + Send + 'static) {
    static HELPER: OnceLock<Option<Handle>> = OnceLock::new();
    match may_stand_still().then(|| HELPER.get_or_init(start_helper).as_ref()).flatten() {
        Some(helper) => system::spawn_on(Some(helper.clone()), work.with_current_subscriber()),
        None => spawn(work),
    }
}

fn start_helper() -> Option<Handle> {
    let (started, handle) = mpsc::channel();
    let run = move || {
        if let Ok(runtime) = Builder::new_current_thread().enable_all().build() {
            let _ = started.send(runtime.handle().clone());
            runtime.block_on(pending::<()>());
        }
    };
    std::thread::Builder::new().name("tonic-reauth".into()).spawn(run).ok()?;
    handle.recv().ok()
}

/// A test's paused clock does not count: its timers exist on its own runtime alone.
fn may_stand_still() -> bool {
    let (before, now) = (std::time::Instant::now(), Instant::now().into_std());
    (before..=std::time::Instant::now()).contains(&now)
        && Handle::try_current()
            .is_ok_and(|own| own.runtime_flavor() == RuntimeFlavor::CurrentThread)
}

/// A sleep that also ends if it is polled late enough while its runtime stands still.
pub(crate) async fn time_limit(limit: Duration) {
    let (start, mut timer) = (Instant::now(), pin!(sleep(limit)));
    poll_fn(|cx| if start.elapsed() > limit { Poll::Ready(()) } else { timer.as_mut().poll(cx) })
        .await
}
