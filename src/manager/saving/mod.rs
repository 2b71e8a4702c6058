//! Reads and writes the store, and tries a failed write again.
//!
//! Whoever changes the state reserves the store before it unlocks the state. So the store is used
//! in the order of those changes, and ends as the state did, however the tasks are scheduled.

mod queue;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use self::queue::{Place, Queue, QueueGuard};
use crate::manager::config::Config;
use crate::manager::guard::{guard, try_guard};
use crate::manager::hooks::Event;
use crate::manager::scope::{Caller, Scope};
use crate::recovery::OUTAGE;
use crate::rt::{self, ScopedTask};
use crate::store::{Change, DynStore, StoreLock};
use crate::telemetry;
use crate::token::{CachedTokens, Owner, TokenError, TokenErrorKind, TokenPurpose, fingerprint};

/// After a failed save the store holds a spent refresh token, so the lock keeps other processes away
/// from it. After this many tries, about 8 seconds, their need for a token weighs more.
const TRIES_UNDER_LOCK: u32 = 6;

/// A lock that takes this long is held by someone.
const NOTICE_AFTER: Duration = Duration::from_millis(300);

const MAX_KNOWN: usize = 16;

/// What a write does about tokens that another process has stored meanwhile.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnConflict {
    /// The application asked for the write, so it wins.
    Overwrite,
    KeepTheirs,
}

/// What others have done to the account since this manager last looked.
pub(crate) enum Stored {
    /// Nothing that concerns this manager, or the store has lost its data.
    Same,
    Changed(CachedTokens),
    /// The login that this manager had there is gone, for this reason.
    Ended(&'static str),
}

struct Write {
    /// `None` clears the account.
    tokens: Option<Box<CachedTokens>>,
    on_conflict: OnConflict,
    failures: u32,
}

/// What one user of the store leaves to the next.
#[derive(Default)]
struct StoreState {
    lock: Option<StoreLock>,
    /// What the store holds if nobody else has written: the last tokens read or saved, and those of
    /// any failed saves since, which may have landed all the same. Without this, a spent refresh
    /// token in the store would look like another process's new one.
    known: VecDeque<CachedTokens>,
    /// The fingerprints of the refresh tokens that this manager has spent, newest first. A store that goes
    /// back to a snapshot shows them again.
    spent: VecDeque<u64>,
    /// Whether the last load failed with nothing `known`. The store may then hold a better login than ours.
    blind: bool,
    /// Whether the store has held this login, so that a logout there is newer than it.
    login_was_stored: bool,
    /// Whether a warning has said that tokens are not being saved.
    warned: bool,
    unsaved: Option<Write>,
    /// Tries `unsaved` again after a pause.
    retry: Option<ScopedTask>,
}

impl StoreState {
    fn knows(&self, tokens: &CachedTokens) -> bool {
        self.known.iter().any(|known| known.same_tokens(tokens))
    }

    fn has_spent(&self, tokens: &CachedTokens) -> bool {
        tokens.refresh_token().is_some_and(|token| self.spent.contains(&fingerprint(&[token])))
    }

    fn remember(&mut self, tokens: &CachedTokens) {
        if !self.knows(tokens) {
            if self.known.len() == MAX_KNOWN {
                // The first entry stays: it is the one that the store most likely holds.
                self.known.remove(1);
            }
            self.known.reserve_exact(1);
            self.known.push_back(tokens.clone());
        }
    }

    fn must_overwrite(&self) -> bool {
        self.unsaved.as_ref().is_some_and(|write| write.on_conflict == OnConflict::Overwrite)
    }
}

/// Owns the store, and the queue for it.
pub(crate) struct Saver {
    store: Box<dyn DynStore>,
    config: Arc<Config>,
    queue: Queue<StoreState>,
}

impl Saver {
    pub(crate) fn new(store: Box<dyn DynStore>, config: Arc<Config>) -> Self {
        Self { store, config, queue: Queue::new() }
    }

    pub(crate) fn reserve(self: &Arc<Self>) -> Reservation {
        Reservation { saver: self.clone(), place: self.queue.reserve() }
    }

    fn retry_later(self: &Arc<Self>, failures: u32) -> ScopedTask {
        let (saver, config) = (Arc::downgrade(self), self.config.clone());
        ScopedTask::spawn(async move {
            rt::unless(config.closed.wait(), rt::sleep(OUTAGE.delay(failures))).await;
            let Some(saver) = saver.upgrade().filter(|_| !config.closed.initialized()) else {
                return;
            };
            let reservation = saver.reserve();
            // A write that has begun is not cancelled with this task.
            rt::spawn_unawaited(Scope::default().enter(saver.config.id, Caller::Helper, async {
                let _ = reservation.wait().await.flush_and_finish().await;
            }));
        })
    }
}

/// A place in the queue for the store.
pub(crate) struct Reservation {
    saver: Arc<Saver>,
    place: Place<StoreState>,
}

impl Reservation {
    pub(crate) async fn wait(self) -> StoreAccess {
        StoreAccess { saver: self.saver, state: self.place.wait().await }
    }
}

/// Sole use of the store within this manager. Dropping it hands everything on, the store's lock too;
/// [`finish`](Self::finish) releases the lock first.
pub(crate) struct StoreAccess {
    saver: Arc<Saver>,
    state: QueueGuard<StoreState>,
}

impl StoreAccess {
    /// Waits up to `limit` for the store's lock. Its holder may be waiting for a person, so once the
    /// manager is closed the wait lasts no longer than a call to the store may.
    pub(crate) async fn lock_within(&mut self, limit: Duration) -> Result<(), TokenError> {
        let saver = self.saver.clone();
        let give_up = async {
            saver.config.closed.wait().await;
            rt::time_limit(saver.config.refresh_timeout).await;
        };
        let locked = rt::unless(give_up, self.lock(limit)).await;
        locked.unwrap_or(Err(TokenError::bare(TokenErrorKind::ShutDown)))
    }

    /// Whether a write can replace nothing that this manager does not know of.
    pub(crate) fn may_write(&self) -> bool {
        self.state.lock.is_some() && (!self.state.blind || self.state.must_overwrite())
    }

    /// Whether the newest tokens are known to this manager alone.
    pub(crate) fn has_unsaved_tokens(&self) -> bool {
        self.state.unsaved.as_ref().is_some_and(|write| write.tokens.is_some())
    }

    /// Whether the tokens are from this manager's own login, and no save of them has begun.
    pub(crate) fn has_private_tokens(&self) -> bool {
        self.has_unsaved_tokens() && self.state.known.is_empty() && !self.state.must_overwrite()
    }

    /// Whether the newest refresh token is known to this manager alone.
    pub(crate) fn has_unsaved_refresh_token(&self) -> bool {
        let Some(Write { tokens: Some(unsaved), .. }) = &self.state.unsaved else { return false };
        let stored = self.state.known.front().filter(|_| self.state.login_was_stored);
        stored.is_none_or(|stored| stored.refresh_token() != unsaved.refresh_token())
    }

    /// Reads the store, and drops a planned write if someone else has changed the account.
    pub(crate) async fn load_changed(
        &mut self,
        purpose: Option<&TokenPurpose>,
    ) -> Result<Stored, TokenError> {
        let mut stored = self.compare(purpose.map(|purpose| &purpose.owner)).await?;
        match &mut stored {
            Stored::Same => return Ok(stored),
            Stored::Changed(tokens) => {
                self.state.known = [tokens.clone()].into();
                *tokens = tokens.view(purpose).unwrap_or_else(|| tokens.clone());
            }
            Stored::Ended(_) => self.state.known.clear(),
        }
        self.state.login_was_stored = !self.state.known.is_empty();
        self.state.unsaved = None;
        Ok(stored)
    }

    pub(crate) async fn check_writable(&mut self) -> Result<(), TokenError> {
        let Saver { store, config, .. } = &*self.saver;
        try_guard(TokenErrorKind::Store, config.refresh_timeout, store.check(&config.account)).await
    }

    /// Logs that the tokens are not being saved. It warns only once, until a save works again.
    pub(crate) fn warn_unsaved(&mut self, error: &TokenError) {
        if std::mem::replace(&mut self.state.warned, true) {
            tracing::debug!(%error, "tokens are still not saved");
        } else {
            tracing::warn!(%error, "tokens not saved; going on from memory, and will try again");
        }
    }

    /// Notes that the provider has replaced `refresh_token`.
    pub(crate) fn note_spent(&mut self, refresh_token: &str) {
        self.state.spent.truncate(MAX_KNOWN - 1);
        self.state.spent.push_front(fingerprint(&[refresh_token]));
    }

    /// Plans a write, in place of any that is still due. `None` clears the account.
    pub(crate) fn stage(&mut self, tokens: Option<CachedTokens>, on_conflict: OnConflict) {
        let on_conflict =
            if self.state.must_overwrite() { OnConflict::Overwrite } else { on_conflict };
        self.state.unsaved = Some(Write { tokens: tokens.map(Box::new), on_conflict, failures: 0 });
    }

    /// Makes the planned write, if there is one. The caller has looked for changes by others.
    pub(crate) async fn write(&mut self) -> Result<(), TokenError> {
        let (Saver { store, config, .. }, state) = (&*self.saver, &mut *self.state);
        let Some(write) = &state.unsaved else { return Ok(()) };
        let tokens = write.tokens.clone();
        let change = match (&tokens, write.on_conflict) {
            (Some(tokens), _) => Change::Save(tokens),
            (None, OnConflict::Overwrite) => Change::LogOut,
            (None, OnConflict::KeepTheirs) => Change::ClearIf(state.known.make_contiguous()),
        };
        let save = store.write(&config.account, change);
        let saved = try_guard(TokenErrorKind::Store, config.refresh_timeout, save).await;
        if saved.is_ok() {
            state.known.clear();
            state.blind = false;
            (state.unsaved, state.warned, state.login_was_stored) = (None, false, tokens.is_some());
        }
        if let Some(tokens) = &tokens {
            state.remember(tokens);
        }
        let secrets = tokens.as_deref().map(CachedTokens::secrets).unwrap_or_default();
        self.report(saved.map_err(|error| error.without_secrets(&secrets))).await
    }

    /// Locks, makes the planned write unless someone else's tokens win over it, and finishes.
    pub(crate) async fn flush_and_finish(mut self) -> Result<(), TokenError> {
        let ready = self.prepare_write().await;
        let saved = self.write_if(ready).await;
        self.finish().await;
        saved
    }

    /// Clears the account and finishes. Returns what the store held, and the first error.
    pub(crate) async fn clear_and_finish(
        mut self,
    ) -> (Option<CachedTokens>, Result<(), TokenError>) {
        self.stage(None, OnConflict::Overwrite);
        let locked = self.lock(self.saver.config.refresh_timeout).await;
        let stored = self.load().await;
        let cleared = self.write_if(locked).await;
        self.finish().await;
        match stored {
            Ok(stored) => (stored, cleared),
            Err(error) => (None, cleared.and(Err(error))),
        }
    }

    /// Unlocks, and plans another try of a write that is still due.
    pub(crate) async fn finish(mut self) {
        let failures = self.state.unsaved.as_ref().map(|write| write.failures);
        let closed = self.saver.config.closed.initialized();
        self.state.retry = failures.filter(|_| !closed).map(|n| self.saver.retry_later(n));
        let at_stake = |write: &Write| {
            let renewable = write.tokens.as_ref().is_some_and(|own| own.refresh_token().is_some());
            renewable && write.failures < TRIES_UNDER_LOCK
        };
        let keep_lock =
            !closed && self.may_write() && self.state.unsaved.as_ref().is_some_and(at_stake);
        if !keep_lock && let Some(lock) = self.state.lock.take() {
            let limit = self.saver.config.refresh_timeout;
            let _ = guard(TokenErrorKind::Store, limit, lock.release()).await;
        }
    }

    async fn lock(&mut self, limit: Duration) -> Result<(), TokenError> {
        if self.state.lock.is_none() {
            let Saver { store, config, .. } = &*self.saver;
            let acquire = rt::beside(explain_wait(config), store.acquire(&config.account));
            self.state.lock = Some(try_guard(TokenErrorKind::Store, limit, acquire).await?);
        }
        Ok(())
    }

    async fn load(&mut self) -> Result<Option<CachedTokens>, TokenError> {
        let Saver { store, config, .. } = &*self.saver;
        let read = store.read(&config.account);
        let stored = try_guard(TokenErrorKind::Store, config.refresh_timeout, read).await;
        self.state.blind = stored.is_err() && self.state.known.is_empty();
        stored
    }

    async fn compare(&mut self, owner: Option<&Owner>) -> Result<Stored, TokenError> {
        if self.state.must_overwrite() {
            return Ok(Stored::Same);
        }
        Ok(match self.load().await? {
            Some(stored) if self.state.knows(&stored) || self.state.has_spent(&stored) => {
                Stored::Same
            }
            Some(stored) if !stored.is_foreign_to(owner) => Stored::Changed(stored),
            Some(_) if self.state.login_was_stored => {
                Stored::Ended("another process has stored a login of another issuer or client")
            }
            Some(_) => {
                tracing::info!("the stored login is of another issuer or client, and is not used");
                Stored::Same
            }
            None if self.state.login_was_stored => {
                let Saver { store, config, .. } = &*self.saver;
                // If our own login was refused, the source will say so, and a new login can follow.
                let login = self.state.known.front().and_then(CachedTokens::login_id);
                let logout = store.shows_logout(&config.account, login);
                let logout =
                    try_guard(TokenErrorKind::Store, config.refresh_timeout, logout).await?;
                if logout { Stored::Ended("another process ended the login") } else { Stored::Same }
            }
            None => Stored::Same,
        })
    }

    /// Locks for the planned write, and drops that write if someone else's tokens win over it.
    async fn prepare_write(&mut self) -> Result<(), TokenError> {
        let Some(Write { tokens, .. }) = &self.state.unsaved else { return Ok(()) };
        let owner = tokens.as_ref().and_then(|tokens| tokens.facts().owner.clone());
        self.lock(self.saver.config.refresh_timeout).await?;
        // `known` stays as it is, so that the next refresh finds the change and follows it.
        if !matches!(self.compare(owner.as_ref()).await?, Stored::Same) {
            self.state.unsaved = None;
        }
        Ok(())
    }

    /// Makes the planned write, or counts it as failed if the steps before it failed.
    async fn write_if(&mut self, ready: Result<(), TokenError>) -> Result<(), TokenError> {
        self.report(ready).await?;
        self.write().await
    }

    async fn report(&mut self, result: Result<(), TokenError>) -> Result<(), TokenError> {
        if let (Err(error), Some(write)) = (&result, &mut self.state.unsaved) {
            write.failures = write.failures.saturating_add(1);
            self.warn_unsaved(error);
            telemetry::save_failure();
            if let Err(error) = self.saver.config.run_hook(Event::SaveFailure(error)).await {
                tracing::warn!(%error, "the save failure hook failed");
            }
        }
        result
    }
}

async fn explain_wait(config: &Config) {
    rt::time_limit(NOTICE_AFTER).await;
    let notice = format!(
        "Waiting for another program that is refreshing the login of {:?}, or has a prompt open for it.",
        config.account
    );
    tracing::info!("{notice}");
    if let Err(error) = config.run_hook(Event::LockWait(&notice)).await {
        tracing::warn!(%error, "the lock wait hook failed");
    }
}
