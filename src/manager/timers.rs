//! Says when a token is due for its early refresh, when it expires, when an interval is over, and when a
//! failed refresh is to be tried again.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::state::current::{Current, TokenTimer};
use crate::rt::{self, Mutex, ScopedTask, wall_clock};

const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// What a timer says.
pub(super) enum Due<'a> {
    Refresh(&'a Arc<Current>),
    Expiry,
    Interval,
    FollowUp,
}

/// What the timers call. None of their locks is held during a call.
pub(super) trait TimerListener: Send + Sync {
    fn on(&self, due: Due<'_>);
}

/// Set these while the state is locked, so that they follow its changes in order. `None` stops a timer.
pub(super) struct Timers {
    listener: Weak<dyn TimerListener>,
    token: Mutex<Option<ScopedTask>>,
    interval: Mutex<Option<ScopedTask>>,
    follow_up: Mutex<Option<ScopedTask>>,
}

impl Timers {
    pub(super) fn new(listener: Weak<dyn TimerListener>) -> Self {
        let (token, interval, follow_up) = Default::default();
        Self { listener, token, interval, follow_up }
    }

    pub(super) fn set_token_timer(&self, timer: Option<TokenTimer>) {
        let notify = self.notifier();
        *self.token.lock() = timer.map(|TokenTimer { current, due_in, refresh_in, expires_at }| {
            ScopedTask::spawn(async move {
                if let Some(wait) = due_in {
                    rt::sleep(wait).await;
                    current.mark_due();
                }
                if let Some(wait) = refresh_in {
                    rt::sleep(wait.saturating_sub(due_in.unwrap_or_default())).await;
                    current.is_used().then(|| notify(Due::Refresh(&current)));
                }
                let left = || expires_at.duration_since(wall_clock()).unwrap_or_default();
                while !left().is_zero() {
                    rt::sleep(left()).await;
                }
                notify(Due::Expiry);
            })
        });
    }

    pub(super) fn set_interval(&self, interval: Option<Duration>) {
        let notify = self.notifier();
        *self.interval.lock() = interval.map(|interval| {
            ScopedTask::spawn(async move {
                loop {
                    rt::sleep(interval).await;
                    notify(Due::Interval);
                }
            })
        });
    }

    /// Sets the wait before a failed refresh is tried again.
    pub(super) fn set_follow_up(&self, wait: Option<Duration>) {
        let notify = self.notifier();
        *self.follow_up.lock() = wait.map(|wait| {
            ScopedTask::spawn(async move {
                rt::sleep(wait).await;
                notify(Due::FollowUp);
            })
        });
    }

    pub(super) fn stop(&self) {
        self.set_follow_up(None);
        self.set_token_timer(None);
        self.set_interval(None);
    }

    fn notifier(&self) -> impl Fn(Due<'_>) + use<> {
        let listener = self.listener.clone();
        move |due| _ = listener.upgrade().map(|listener| listener.on(due))
    }
}

/// Raises an interval that is too short, with a warning.
pub(super) fn at_least_minimum(interval: Duration) -> Duration {
    if interval < MIN_INTERVAL {
        tracing::warn!(?interval, "refresh interval raised to {MIN_INTERVAL:?}");
    }
    interval.max(MIN_INTERVAL)
}
