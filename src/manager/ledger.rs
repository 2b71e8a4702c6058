//! The manager's dealings with its store.
//!
//! Refreshes, logouts and saves take turns, in the order in which they changed the state. So the
//! store ends as the state did, however their tasks are scheduled.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::guard::{guard, try_guard};
use super::hooks::Event;
use super::scope::{Caller, Scope};
use super::shared::Shared;
use super::state::BACKOFF;
use crate::rt::{self, ScopedTask};
use crate::store::{Change, StoreLock};
use crate::telemetry;
use crate::token::{CachedTokens, TokenError, TokenErrorKind::Store};

/// After a failed save the store holds a spent refresh token, so the lock keeps other processes away
/// from it. After this many tries, about 8 seconds, their need for a token weighs more.
const TRIES_UNDER_LOCK: u32 = 6;

const MAX_KNOWN: usize = 16;

/// What one turn leaves to the next.
#[derive(Default)]
struct Ledger {
    lock: Option<StoreLock>,
    /// What the store holds if nobody else has written: the last tokens read or saved, and those of
    /// any failed saves since, which may have landed all the same.
    known: VecDeque<CachedTokens>,
    unsaved: Option<Write>,
}

impl Ledger {
    fn knows(&self, tokens: &CachedTokens) -> bool {
        self.known.iter().any(|known| known.same_tokens(tokens))
    }

    fn remember(&mut self, tokens: &CachedTokens) {
        if !self.knows(tokens) {
            if self.known.len() == MAX_KNOWN {
                // The first entry stays: it is the one that the store most likely holds.
                self.known.remove(1);
            }
            self.known.push_back(tokens.clone());
        }
    }
}

struct Write {
    /// `None` clears the account.
    tokens: Option<CachedTokens>,
    /// The application asked for it, so it wins over what others stored meanwhile.
    forced: bool,
    failures: u32,
}

/// What comes down the queue.
enum Handover {
    Ledger(Ledger),
    /// The ticket ahead was dropped unused. This is what it was waiting for.
    Behind(Place),
}

type Place = Option<oneshot::Receiver<Handover>>;

/// The end of the queue for the store.
#[derive(Default)]
pub(super) struct Turns(Place);

impl Turns {
    pub(super) fn queue(&mut self, shared: &Arc<Shared>) -> Ticket {
        let (next, end) = oneshot::channel();
        Ticket { shared: shared.clone(), previous: self.0.replace(end), next: Some(next) }
    }
}

pub(super) struct Ticket {
    shared: Arc<Shared>,
    previous: Place,
    next: Option<oneshot::Sender<Handover>>,
}

impl Ticket {
    pub(super) async fn wait(mut self) -> Turn {
        let ledger = loop {
            let Some(previous) = &mut self.previous else { break Ledger::default() };
            match previous.await {
                Ok(Handover::Ledger(ledger)) => break ledger,
                Ok(Handover::Behind(place)) => self.previous = place,
                Err(_) => self.previous = None,
            }
        };
        Turn { shared: self.shared.clone(), ledger, next: self.next.take() }
    }
}

impl Drop for Ticket {
    /// A ticket is dropped when its runtime is. The ledger must outlive that, or a spent refresh token
    /// in the store would pass for news.
    fn drop(&mut self) {
        if let Some(next) = self.next.take() {
            let _ = next.send(Handover::Behind(self.previous.take()));
        }
    }
}

/// Sole use of the store within this manager. Dropping it hands everything on, the store's lock too;
/// [`Turn::finish`] releases the lock first.
pub(super) struct Turn {
    shared: Arc<Shared>,
    ledger: Ledger,
    next: Option<oneshot::Sender<Handover>>,
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(next) = self.next.take() {
            let _ = next.send(Handover::Ledger(std::mem::take(&mut self.ledger)));
        }
    }
}

impl Turn {
    pub(super) async fn lock(&mut self, limit: Duration) -> Result<(), TokenError> {
        if self.ledger.lock.is_none() {
            let config = &self.shared.config;
            let lock = try_guard(Store, limit, config.store.acquire(&config.account)).await?;
            self.ledger.lock = Some(lock);
        }
        Ok(())
    }

    /// The tokens that someone else has stored since this manager last looked.
    pub(super) async fn news(&mut self) -> Result<Option<CachedTokens>, TokenError> {
        if self.ledger.unsaved.as_ref().is_some_and(|write| write.forced) {
            return Ok(None);
        }
        let news = self.load().await?.filter(|stored| !self.ledger.knows(stored));
        if let Some(news) = &news {
            self.ledger.known = [news.clone()].into();
            self.ledger.unsaved = None;
        }
        Ok(news)
    }

    pub(super) async fn load(&mut self) -> Result<Option<CachedTokens>, TokenError> {
        let config = &self.shared.config;
        try_guard(Store, config.refresh_timeout, config.store.read(&config.account)).await
    }

    pub(super) fn is_locked(&self) -> bool {
        self.ledger.lock.is_some()
    }

    /// Whether the newest tokens are known to this manager alone.
    pub(super) fn is_ahead(&self) -> bool {
        self.ledger.unsaved.as_ref().is_some_and(|write| write.tokens.is_some())
    }

    /// Plans a write, in place of any that is still due.
    pub(super) fn stage(&mut self, tokens: Option<CachedTokens>, forced: bool) {
        let forced = forced || self.ledger.unsaved.as_ref().is_some_and(|write| write.forced);
        self.ledger.unsaved = Some(Write { tokens, forced, failures: 0 });
    }

    /// Makes the planned write, if there is one. The caller has read the news.
    pub(super) async fn write(&mut self) -> Result<(), TokenError> {
        let Some(write) = &self.ledger.unsaved else { return Ok(()) };
        let (config, tokens) = (&self.shared.config, write.tokens.clone());
        let change = match &tokens {
            Some(tokens) => Change::Save(tokens),
            None if write.forced => Change::Clear,
            None => Change::ClearIf(self.ledger.known.make_contiguous()),
        };
        let save = config.store.write(&config.account, change);
        let saved = try_guard(Store, config.refresh_timeout, save).await;
        if saved.is_ok() {
            self.ledger.known.clear();
            self.ledger.unsaved = None;
        }
        if let Some(tokens) = &tokens {
            self.ledger.remember(tokens);
        }
        let secrets = tokens.as_ref().map_or([""; 2], CachedTokens::secrets);
        self.report(saved.map_err(|error| error.without_secrets(&secrets))).await
    }

    /// Locks, and makes the planned write unless someone else has stored newer tokens.
    pub(super) async fn flush(&mut self) -> Result<(), TokenError> {
        let Some(write) = &self.ledger.unsaved else { return Ok(()) };
        let forced = write.forced;
        let ready = async {
            self.lock(self.shared.config.refresh_timeout).await?;
            let stored = if forced { None } else { self.load().await? };
            // `known` stays as it is, so that the next refresh finds these as news.
            if stored.is_some_and(|stored| !self.ledger.knows(&stored)) {
                self.ledger.unsaved = None;
            }
            Ok(())
        };
        let ready = ready.await;
        self.report(ready).await?;
        self.write().await
    }

    pub(super) async fn report(
        &mut self,
        result: Result<(), TokenError>,
    ) -> Result<(), TokenError> {
        if let (Err(error), Some(write)) = (&result, &mut self.ledger.unsaved) {
            write.failures = write.failures.saturating_add(1);
            tracing::warn!(%error, "tokens not saved; will try again");
            telemetry::save_failure();
            if let Err(error) = self.shared.hook(Event::SaveFailure(error)).await {
                tracing::warn!(%error, "the save failure hook failed");
            }
        }
        result
    }

    /// Ends the turn: unlocks, and plans another try of a write that is still due.
    pub(super) async fn finish(mut self) {
        let unsaved = self.ledger.unsaved.as_ref();
        let failures = unsaved.map(|write| write.failures);
        let closed = self.shared.update(|state| {
            state.saver = failures.filter(|_| !state.closed).map(|n| save_later(&self.shared, n));
            state.closed
        });
        if (closed || !self.is_ahead() || failures.is_some_and(|n| n >= TRIES_UNDER_LOCK))
            && let Some(lock) = self.ledger.lock.take()
        {
            let _ = guard(Store, self.shared.config.refresh_timeout, lock.release()).await;
        }
    }
}

fn save_later(shared: &Arc<Shared>, failures: u32) -> ScopedTask {
    let shared = Arc::downgrade(shared);
    ScopedTask::spawn(async move {
        rt::sleep(BACKOFF.delay(failures)).await;
        let Some(shared) = shared.upgrade() else { return };
        let ticket = shared.state.lock().turns.queue(&shared);
        // A write that has begun is not cancelled with this task.
        rt::spawn(Scope::default().enter(&shared, Caller::Helper, async {
            let mut turn = ticket.wait().await;
            let _ = turn.flush().await;
            turn.finish().await;
        }));
    })
}
