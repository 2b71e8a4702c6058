//! A provider, and what the calls that use it have learnt together.

use std::hash::{DefaultHasher, Hash as _, Hasher as _};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::provider::DynProvider;
use crate::recovery::{Streak, Trouble};
use crate::rt::Mutex;
use crate::token::Token;

/// Paths can come from users, so the oldest entries make room.
const MAX_STREAKS: usize = 256;

/// The bit of [`Account::filter`] for what a success of any method changes.
const ANY_METHOD: u64 = 1;

pub(crate) struct Account {
    provider: Arc<dyn DynProvider>,
    /// Tells a call that succeeds, without a lock, whether it ends a trouble: one bit for any method,
    /// and the others for methods by their hash. It is written under the lock.
    filter: AtomicU64,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    /// Whether any call has had an answer.
    reached: bool,
    streaks: Vec<Entry>,
    /// The last token that the provider issued, if the provider does not say when that was.
    issued: Option<Token>,
}

struct Entry {
    trouble: Trouble,
    /// A rejection belongs to one method. Other troubles hold for all.
    method: Option<Box<str>>,
    streak: Streak,
}

impl Entry {
    fn concerns(&self, method: &str) -> bool {
        self.method.as_deref().is_none_or(|own| own == method)
    }
}

fn bit(method: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    method.hash(&mut hasher);
    2 << (hasher.finish() % 63)
}

impl Account {
    pub(crate) fn new(provider: Arc<dyn DynProvider>) -> Arc<Self> {
        Arc::new(Self { provider, filter: AtomicU64::new(ANY_METHOD), memory: Mutex::default() })
    }

    pub(crate) fn current_token(&self) -> Option<Token> {
        self.provider.current()
    }

    pub(super) fn provider(&self) -> Arc<dyn DynProvider> {
        self.provider.clone()
    }

    /// Notes that a server took a call's token, which ends the troubles of its method.
    #[inline]
    pub(crate) fn note_success<'a>(&self, method: impl FnOnce() -> &'a str) {
        let filter = self.filter.load(Ordering::Relaxed);
        if filter != 0 {
            self.end_troubles(filter, method());
        }
    }

    #[cold]
    fn end_troubles(&self, filter: u64, method: &str) {
        if filter & (ANY_METHOD | bit(method)) != 0 {
            self.change(|memory| {
                memory.reached = true;
                memory.streaks.retain(|entry| !entry.concerns(method));
            });
        }
    }

    pub(super) fn note_trouble(
        &self,
        trouble: Trouble,
        method: &str,
        streak: Streak,
        patience: Duration,
    ) {
        self.change(|memory| {
            let mut entries = memory.streaks.iter_mut();
            if let Some(entry) = entries.find(|own| own.trouble == trouble && own.concerns(method))
            {
                entry.streak = entry.streak.join(streak, patience);
                return;
            }
            if memory.streaks.len() == MAX_STREAKS {
                memory.streaks.remove(0);
            }
            let method = (trouble == Trouble::Rejection).then(|| method.into());
            memory.streaks.push(Entry { trouble, method, streak });
        });
    }

    /// The troubles that calls of `method` have met since one succeeded.
    pub(super) fn troubles(&self, method: &str) -> Vec<(Trouble, Streak)> {
        let memory = self.memory.lock();
        let entries = memory.streaks.iter().filter(|entry| entry.concerns(method));
        entries.map(|entry| (entry.trouble, entry.streak)).collect()
    }

    pub(super) fn has_reached_a_server(&self) -> bool {
        self.memory.lock().reached
    }

    pub(super) fn remember(&self, issued: &Token) {
        self.memory.lock().issued = Some(issued.clone());
    }

    /// `token` with its history. A provider may build a new `Token` of the same text for each call.
    pub(super) fn recognise(&self, token: &Token) -> Token {
        self.memory
            .lock()
            .issued
            .as_ref()
            .filter(|issued| *issued == token)
            .unwrap_or(token)
            .clone()
    }

    fn change(&self, change: impl FnOnce(&mut Memory)) {
        let mut memory = self.memory.lock();
        change(&mut memory);
        let bits =
            memory.streaks.iter().map(|entry| entry.method.as_deref().map_or(ANY_METHOD, bit));
        let start = if memory.reached { 0 } else { ANY_METHOD };
        self.filter.store(bits.fold(start, |all, bit| all | bit), Ordering::Relaxed);
    }
}
