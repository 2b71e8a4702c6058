//! Counts a stream's failures, and decides from them how long to wait. `None` means give up.

use std::time::Duration;

use super::ReconnectPolicy;
use crate::token::Verdict;

/// A server that greets every token and then rejects it looks like progress each time. After
/// [`FREE_BRIEF`] such connections in a row, they are spaced this far apart.
const BRIEF: Duration = Duration::from_millis(250);
const FREE_BRIEF: u32 = 4;

/// What became of one connection.
#[derive(Clone, Copy, Default)]
pub(super) struct Life {
    /// How long the server is known to have served it.
    pub(super) lasted: Duration,
    pub(super) delivered: bool,
}

impl Life {
    pub(super) fn proves_token(self) -> bool {
        self.delivered || self.lasted >= Verdict::LASTING
    }
}

#[derive(Default)]
pub(super) struct Tally {
    reconnects: u32,
    /// Rejections since a token last worked.
    pub(super) rejections: u32,
    brief: u32,
}

impl Tally {
    pub(super) fn connection_ended(&mut self, policy: &ReconnectPolicy, life: Life) {
        if life.lasted >= policy.healthy_after {
            self.reconnects = 0;
        }
        if life.proves_token() {
            self.rejections = 0;
        }
    }

    /// The wait before reconnecting.
    pub(super) fn interrupted(&mut self, policy: &ReconnectPolicy) -> Option<Duration> {
        self.brief = 0;
        self.reconnects = self.reconnects.saturating_add(1);
        let allowed = policy.max_reconnects.is_none_or(|max| self.reconnects <= max);
        allowed.then(|| policy.backoff.delay(self.reconnects))
    }

    /// The wait before refreshing. `adopted` is true if the rejected token replaced another without
    /// being newly issued, so that its rejection is no surprise.
    pub(super) fn rejected(
        &mut self,
        policy: &ReconnectPolicy,
        life: Life,
        adopted: bool,
    ) -> Option<Duration> {
        self.rejections = self.rejections.saturating_add(1);
        self.brief = if life.lasted < BRIEF { self.brief.saturating_add(1) } else { 0 };
        match self.rejections {
            count if count >= policy.max_rejections => None,
            1 if self.brief > FREE_BRIEF => {
                Some(BRIEF.min(policy.backoff.first).saturating_sub(life.lasted))
            }
            1 => Some(Duration::ZERO),
            2 if adopted => Some(Duration::ZERO),
            count => Some(policy.backoff.delay(count - 1)),
        }
    }

    /// Takes back a rejection for which no other token could be tried, because the provider is down.
    pub(super) fn excuse_rejection(&mut self) {
        self.rejections = self.rejections.saturating_sub(1);
    }
}
