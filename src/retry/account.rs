//! A provider, and what the calls that use it have learnt together.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use tokio::time::Instant;

use super::names;
use crate::provider::DynProvider;
use crate::recovery::{Event, IfNoLogin, Limits, OUTAGE, REMEMBERED, RouteRecord, Streak, Trouble};
use crate::rt::Mutex;
use crate::token::{Membership, Token, TokenError, Verdict};

/// Paths can come from users, so the oldest entries make room.
const MAX_ENTRIES: usize = 256;

pub(crate) struct Account {
    id: usize,
    provider: Arc<dyn DynProvider>,
    /// The [bits](names::bit) of the routes whose next success changes nothing, and so takes no lock. It
    /// is written under the lock.
    calm: AtomicU64,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    /// The bits of the routes that have worked. A route that shares one is taken to have worked too.
    worked: u64,
    entries: Vec<Entry>,
    /// The last token that a provider of the user's own issued.
    issued: Option<Token>,
}

/// One trouble, since the last success that it concerns.
struct Entry {
    trouble: Trouble,
    /// A rejection belongs to one route, which has this bit. Other troubles hold for all.
    route: Option<(Box<str>, u64)>,
    streak: Streak,
    refused: Vec<Token>,
    /// Whether a caller got the rejection, so that only the route's next call can show that a refresh helped.
    was_final: bool,
}

impl Entry {
    fn concerns(&self, name: &str) -> bool {
        self.route.as_ref().is_none_or(|(own, _)| **own == *name)
    }
}

impl Account {
    pub(crate) fn new(provider: Arc<dyn DynProvider>) -> Arc<Self> {
        static NEXT: AtomicUsize = AtomicUsize::new(1);
        let (calm, memory) = Default::default();
        Arc::new(Self { id: NEXT.fetch_add(1, Relaxed), provider, calm, memory })
    }

    pub(crate) fn current_token(&self) -> Option<Token> {
        self.provider.current()
    }

    pub(super) fn provider(&self) -> Arc<dyn DynProvider> {
        self.provider.clone()
    }

    /// Notes that the route `name` took `token`, which ends its troubles.
    #[inline]
    pub(super) fn note_success(&self, name: &str, token: &Token) {
        let bit = names::bit(name);
        if self.calm.load(Relaxed) & bit == 0 {
            self.end_troubles(name, bit, token);
        }
    }

    #[cold]
    fn end_troubles(&self, name: &str, bit: u64, token: &Token) {
        let helped = self.change(|memory| {
            memory.worked |= bit;
            let ended = memory.entries.extract_if(.., |entry| entry.concerns(name));
            let helped =
                ended.filter(|own| own.was_final && !own.refused.contains(token)).count() > 0;
            memory.entries.shrink_to(2 * memory.entries.len());
            helped
        });
        if helped {
            token.note(Verdict::Helped);
        }
    }

    pub(super) fn remember(&self, issued: &Token) {
        self.memory.lock().issued = Some(issued.clone());
    }

    /// `token` with its history. A provider may build a new `Token` of the same text for each call.
    pub(super) fn recognise(&self, token: &Token) -> Token {
        self.memory.lock().issued.clone().filter(|issued| issued == token).unwrap_or(token.clone())
    }

    fn change<R>(&self, change: impl FnOnce(&mut Memory) -> R) -> R {
        let mut memory = self.memory.lock();
        let output = change(&mut memory);
        let troubled =
            memory.entries.iter().map(|entry| entry.route.as_ref().map_or(!0, |own| own.1));
        self.calm.store(troubled.fold(memory.worked, |calm, bits| calm & !bits), Relaxed);
        output
    }
}

/// Whose call this is, where it goes, and what it may do.
#[derive(Clone)]
pub(crate) struct Route {
    pub(crate) account: Arc<Account>,
    /// See [`names`].
    pub(crate) name: Box<str>,
    pub(crate) limits: Limits,
    pub(crate) membership: Membership,
}

impl Route {
    /// Fails if `token` is not of the call's login.
    pub(crate) fn admit(&self, token: &Token) -> Result<(), TokenError> {
        if token.is_none() {
            return self.membership.check();
        }
        if self.limits.if_no_login != IfNoLogin::LogIn {
            self.membership.note_token(&self.name);
        }
        self.membership.admit(Some(self.account.id), token.login(), Some(token))
    }

    /// Whether the call goes without a token if nobody is logged in. One that has had a login never does.
    pub(super) fn may_go_without(&self) -> bool {
        self.limits.if_no_login != IfNoLogin::LogIn
            && !self.membership.is_tied_to(self.account.id)
            && !self.membership.has_had_a_token(&self.name)
    }

    /// Tells other calls of the trouble that `event` shows, which has lasted for `streak`.
    pub(super) fn note(&self, event: &Event, streak: Streak) {
        let Some(trouble) = event.trouble() else { return };
        self.account.change(|Memory { entries, .. }| {
            let known =
                entries.iter().position(|own| own.trouble == trouble && own.concerns(&self.name));
            let mut entry = known.map(|index| entries.remove(index)).unwrap_or_else(|| {
                let route = (trouble == Trouble::Rejection)
                    .then(|| (self.name.clone(), names::bit(&self.name)));
                Entry { trouble, route, streak, refused: Vec::new(), was_final: false }
            });
            entry.streak = entry.streak.join(streak, self.limits.patience);
            if let Event::Rejected { token, how, .. } = event {
                entry.refused.retain(|own| own != token);
                entry.refused.insert(0, token.clone());
                entry.refused.truncate(REMEMBERED);
                entry.was_final |= how.is_final;
            }
            entries.insert(0, entry);
            entries.truncate(MAX_ENTRIES);
        });
    }

    pub(super) fn record(&self) -> RouteRecord {
        let memory = self.account.memory.lock();
        let entry =
            memory.entries.iter().find(|own| own.route.is_some() && own.concerns(&self.name));
        let refused = entry.map(|own| own.refused.clone()).unwrap_or_default();
        let has_worked = memory.worked & names::bit(&self.name) != 0;
        RouteRecord { has_worked, refused, streak: entry.map(|own| own.streak) }
    }

    /// The troubles that have outlasted a patience. A route that has never worked has those of its like. If
    /// more than digits differ, that is a guess, which holds only while the other one is being called.
    pub(super) fn hopeless(&self, now: Instant) -> Vec<Trouble> {
        let (memory, bit) = (self.account.memory.lock(), names::bit(&self.name));
        let is_alike = |own: &Entry| {
            let Some((name, its_bit)) = &own.route else { return false };
            names::are_alike(name, &self.name)
                && (*its_bit == bit || now < own.streak.last + OUTAGE.max)
        };
        let known = memory
            .entries
            .iter()
            .filter(|own| own.concerns(&self.name) || (memory.worked & bit == 0 && is_alike(own)));
        known
            .filter(|own| own.streak.is_hopeless(self.limits.patience))
            .map(|own| own.trouble)
            .collect()
    }
}
