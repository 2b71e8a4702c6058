//! Says when a token is due for its early refresh, when it expires, when an interval is over, and when a
//! failed refresh is to be tried again.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::state::current::{Current, TokenTimer};
use crate::rt::{self, Mutex, ScopedTask, wall_clock};

const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// What the timers call. None of their locks is held during a call.
pub(super) trait TimerListener: Send + Sync {
    fn on_refresh_due(&self, current: &Arc<Current>);
    fn on_expiry(&self);
    fn on_interval(&self);
    fn on_follow_up(&self);
}

/// Set these while the state is locked, so that they follow its changes in order.
pub(super) struct Timers {
    listener: Weak<dyn TimerListener>,
    token: Mutex<Option<ScopedTask>>,
    interval: Mutex<Option<ScopedTask>>,
    follow_up: Mutex<Option<ScopedTask>>,
}

impl Timers {
    pub(super) fn new(listener: Weak<dyn TimerListener>) -> Self {
        Self {
            listener,
            token: Mutex::default(),
            interval: Mutex::default(),
            follow_up: Mutex::default(),
        }
    }

    /// Replaces the token's timer. `None` stops it.
    pub(super) fn set_token_timer(&self, timer: Option<TokenTimer>) {
        let listener = self.listener.clone();
        *self.token.lock() = timer.map(|TokenTimer { current, refresh_in, expires_at }| {
            ScopedTask::spawn(async move {
                if let Some(wait) = refresh_in {
                    rt::sleep(wait).await;
                    if current.is_used() {
                        notify(&listener, |listener| listener.on_refresh_due(&current));
                    }
                }
                let left = || expires_at.duration_since(wall_clock()).unwrap_or_default();
                while !left().is_zero() {
                    rt::sleep(left()).await;
                }
                notify(&listener, |listener| listener.on_expiry());
            })
        });
    }

    /// Replaces the interval. `None` stops it.
    pub(super) fn set_interval(&self, interval: Option<Duration>) {
        let listener = self.listener.clone();
        *self.interval.lock() = interval.map(|interval| {
            ScopedTask::spawn(async move {
                loop {
                    rt::sleep(interval).await;
                    notify(&listener, |listener| listener.on_interval());
                }
            })
        });
    }

    /// Replaces the wait before a failed refresh is tried again. `None` stops it.
    pub(super) fn set_follow_up(&self, wait: Option<Duration>) {
        let listener = self.listener.clone();
        *self.follow_up.lock() = wait.map(|wait| {
            ScopedTask::spawn(async move {
                rt::sleep(wait).await;
                notify(&listener, |listener| listener.on_follow_up());
            })
        });
    }

    pub(super) fn stop(&self) {
        self.set_follow_up(None);
        self.set_token_timer(None);
        self.set_interval(None);
    }
}

/// Raises an interval that is too short, with a warning.
pub(super) fn at_least_minimum(interval: Duration) -> Duration {
    if interval < MIN_INTERVAL {
        tracing::warn!(?interval, "refresh interval raised to {MIN_INTERVAL:?}");
    }
    interval.max(MIN_INTERVAL)
}

fn notify(listener: &Weak<dyn TimerListener>, call: impl FnOnce(&dyn TimerListener)) {
    if let Some(listener) = listener.upgrade() {
        call(&*listener);
    }
}
