//! Acts on the state's decisions: hands out the token, starts refreshes, sets timers.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwapOption;
use tokio::sync::watch;
use tokio::time::Instant;

use super::builder::Config;
use super::guard::try_guard;
use super::hooks::Event;
use super::refresh::Refresh;
use super::scope::{Caller, Scope};
use super::state::{Current, Need, Outcome, State, Step};
use super::{TokenStatus, schedule};
use crate::provider::Replacement;
use crate::rt::{self, Mutex, ScopedTask, wall_clock};
use crate::source::{Credentials, DynSource, TokenRequest};
use crate::token::{
    CachedTokens, Token, TokenError, TokenErrorKind, TokenRefreshContext, TokenRefreshReason,
};

const MIN_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Shared {
    /// A copy of [`State::trusted`] that is read without a lock. Only [`Shared::update`] writes it.
    trusted: ArcSwapOption<Current>,
    pub(super) state: Mutex<State>,
    pub(super) config: Config,
    pub(super) source: Mutex<Arc<dyn DynSource>>,
    pub(super) credentials: Mutex<Credentials>,
    pub(super) status: watch::Sender<TokenStatus>,
    pub(super) closed: watch::Sender<bool>,
    /// Each refresh task holds a receiver, one that has been overtaken too.
    pub(super) jobs: watch::Sender<()>,
}

impl Shared {
    pub(super) fn new(
        config: Config,
        source: Arc<dyn DynSource>,
        credentials: Credentials,
    ) -> Self {
        Self {
            trusted: ArcSwapOption::empty(),
            state: Mutex::default(),
            config,
            source: Mutex::new(source),
            credentials: Mutex::new(credentials),
            status: watch::Sender::new(TokenStatus::Loading),
            closed: watch::Sender::new(false),
            jobs: watch::Sender::new(()),
        }
    }

    /// Changes the state, and brings what is derived from it up to date.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let before = state.trusted().cloned();
        let output = change(&mut state);
        if before.as_ref().map(Arc::as_ptr) != state.trusted().map(Arc::as_ptr) {
            self.trusted.store(state.trusted().cloned());
        }
        let status = state.status(wall_clock());
        self.status.send_if_modified(|shown| std::mem::replace(shown, status) != status);
        output
    }

    #[inline]
    pub(super) fn current_token(self: &Arc<Self>) -> Option<Token> {
        if Scope::caller(self) == Some(Caller::Source) {
            return None;
        }
        let trusted = self.trusted.load();
        let current = trusted.as_ref()?;
        current.mark_used();
        if let Some(refresh_at) = current.refresh_at {
            let now = wall_clock();
            if refresh_at <= now {
                return self.serve_when_due(current, now);
            }
        }
        Some(current.token.clone())
    }

    #[cold]
    fn serve_when_due(self: &Arc<Self>, current: &Arc<Current>, now: SystemTime) -> Option<Token> {
        if current.token.is_expired_at(now) {
            return None;
        }
        let started = &current.refresh_started;
        if !started.load(Ordering::Relaxed) && !started.swap(true, Ordering::Relaxed) {
            self.refresh_early(current);
        }
        Some(current.token.clone())
    }

    pub(super) async fn obtain(
        self: &Arc<Self>,
        need: Need<'_>,
    ) -> Result<Replacement, TokenError> {
        if Scope::caller(self).is_some() {
            return Err(TokenError::bare(TokenErrorKind::Reentrant));
        }
        let answer = loop {
            let mut refresh = None;
            let next = self.update(|state| {
                match state.decide(need, Instant::now(), wall_clock()) {
                    Step::Answer(answer) => return Err(answer),
                    Step::Join => {}
                    Step::Start(context) => {
                        refresh = Some(Refresh::begin(self, state, context, true))
                    }
                }
                let flight = state.flight.as_ref().expect("a refresh is under way");
                Ok((flight.outcome.subscribe(), flight.published))
            });
            if let Some(refresh) = refresh {
                refresh.spawn(Scope::current());
            }
            let (mut flight, too_late) = match next {
                Ok(wait) => wait,
                Err(answer) => break answer?,
            };
            let outcome = flight.wait_for(Option::is_some).await.ok().and_then(|seen| seen.clone());
            if let (Some(Outcome::Done(answer)), false) = (outcome, too_late) {
                break answer?;
            }
        };
        if let Some(current) = &*self.trusted.load() {
            current.mark_used();
        }
        Ok(answer)
    }

    pub(super) fn start_in_background(self: &Arc<Self>, reason: TokenRefreshReason) {
        let asked = reason == TokenRefreshReason::Manual;
        self.start_if(reason, asked, |state| asked || !state.logged_out);
    }

    fn refresh_early(self: &Arc<Self>, current: &Arc<Current>) {
        self.start_if(TokenRefreshReason::ExpiredCachedToken, false, |state| {
            state.trusted().is_some_and(|trusted| Arc::ptr_eq(trusted, current))
        });
    }

    /// If a refresh is under way or backing off, its end sets the timer for the next try.
    fn start_if(
        self: &Arc<Self>,
        reason: TokenRefreshReason,
        attended: bool,
        wanted: impl FnOnce(&State) -> bool,
    ) {
        let refresh = self.update(|state| {
            let free = !state.closed
                && state.flight.is_none()
                && state.backoff_left(Instant::now()).is_zero();
            (free && wanted(state))
                .then(|| Refresh::begin(self, state, state.context(reason), attended))
        });
        if let Some(refresh) = refresh {
            refresh.spawn(Scope::default());
        }
    }

    /// Makes `tokens`, whose id token is `token`, the current ones.
    pub(super) fn publish(
        self: &Arc<Self>,
        state: &mut State,
        tokens: CachedTokens,
        token: Option<Token>,
        mending: bool,
    ) {
        let margin = self.config.refresh_margin;
        let current = token.map(|token| Current {
            token,
            refresh_at: schedule::refresh_at(&tokens, margin, wall_clock(), fastrand::f64()),
            used: AtomicBool::new(false),
            refresh_started: AtomicBool::new(false),
            mending_since: mending.then(Instant::now),
        });
        state.install(Some(tokens), current.map(Arc::new));
        self.set_timer(state);
    }

    /// Plans the early refresh of the current token, and the change of status at its expiry.
    pub(super) fn set_timer(self: &Arc<Self>, state: &mut State) {
        let Some(current) = state.trusted().filter(|_| !state.closed).cloned() else { return };
        let (Some(refresh_at), Some(expires_at)) = (current.refresh_at, current.token.expires_at())
        else {
            return;
        };
        let left = |until: SystemTime| until.duration_since(wall_clock()).unwrap_or_default();
        let wait = left(refresh_at).max(state.backoff_left(Instant::now()));
        let refreshable = state.refusal.is_none() && wait <= left(expires_at);
        let shared = Arc::downgrade(self);
        state.timer = Some(ScopedTask::spawn(async move {
            if refreshable {
                rt::sleep(wait).await;
                if current.used.load(Ordering::Relaxed) {
                    with(&shared, |shared| shared.refresh_early(&current));
                }
            }
            while !left(expires_at).is_zero() {
                rt::sleep(left(expires_at)).await;
            }
            with(&shared, |shared| shared.update(|_| ()));
        }));
    }

    pub(super) fn refresh_every(self: &Arc<Self>, interval: Option<Duration>) {
        if interval.is_some_and(|interval| interval < MIN_INTERVAL) {
            tracing::warn!(?interval, "refresh interval raised to {MIN_INTERVAL:?}");
        }
        let shared = Arc::downgrade(self);
        self.update(|state| {
            state.periodic = interval.filter(|_| !state.closed).map(|interval| {
                ScopedTask::spawn(async move {
                    loop {
                        rt::sleep(interval.max(MIN_INTERVAL)).await;
                        with(&shared, |shared| {
                            shared.start_in_background(TokenRefreshReason::Periodic)
                        });
                    }
                })
            });
        });
    }

    pub(super) fn close(&self) {
        self.update(|state| {
            state.closed = true;
            (state.timer, state.periodic, state.saver) = (None, None, None);
        });
        self.closed.send_replace(true);
    }

    /// Runs `work`. If it is `personal`, waiting for a person, a shutdown ends or prevents it.
    pub(super) async fn unless_abandoned<T>(
        &self,
        personal: bool,
        work: impl Future<Output = Result<T, TokenError>>,
    ) -> Result<T, TokenError> {
        let mut closed = self.closed.subscribe();
        let abandoned = move |closed: &bool| *closed && personal;
        let already = abandoned(&closed.borrow());
        let output = match already {
            true => None,
            false => rt::unless(async { drop(closed.wait_for(abandoned).await) }, work).await,
        };
        output.unwrap_or(Err(TokenError::bare(TokenErrorKind::ShutDown)))
    }

    pub(super) fn request(
        &self,
        context: TokenRefreshContext,
        previous: Option<CachedTokens>,
    ) -> TokenRequest {
        let credentials = self.credentials.lock().clone();
        TokenRequest { context, account: self.config.account.clone(), previous, credentials }
    }

    pub(super) async fn hook(&self, event: Event<'_>) -> Result<(), TokenError> {
        try_guard(TokenErrorKind::Hook, self.config.refresh_timeout, self.config.hooks.on(event))
            .await
    }
}

fn with(shared: &Weak<Shared>, act: impl FnOnce(&Arc<Shared>)) {
    if let Some(shared) = shared.upgrade() {
        act(&shared);
    }
}
