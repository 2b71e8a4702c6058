//! Joins the parts: asks the state, and starts the refresh, the write or the timer that it wants.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use futures_util::FutureExt as _;
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;
use tracing::Instrument as _;

use super::close_signal::CloseSignal;
use super::hooks::{DynHooks, Hooks};
use super::refresh::access::RefreshState;
use super::refresh::adoption;
use super::refresh::policy::TokenRefreshPolicy;
use super::refresh::source::Source;
use super::refresh::{Refresh, Trigger};
use super::saving::{OnConflict, Saver};
use super::scope::{Caller, Scope};
use super::settings::Settings;
use super::state::current::Current;
use super::state::outcome::{Outcome, SharedOutcome, Waiter};
use super::state::schedule;
use super::state::shared::SharedState;
use super::state::succession::Basis;
use super::state::want::Want;
use super::state::{Origin, State, Step};
use super::timers::{self, TimerListener, Timers};
use crate::provider::{Need, Replacement};
use crate::rt::{self, BoxFuture, Jobs, Mutex, wall_clock};
use crate::source::{Credentials, DynSource};
use crate::store::DynStore;
use crate::token::{
    CachedTokens, Token, TokenError, TokenErrorKind, TokenRefreshContext, TokenRefreshReason,
};

/// What a manager is built from.
pub(super) struct Config {
    pub(super) settings: Settings,
    pub(super) source: Arc<dyn DynSource>,
    pub(super) credentials: Credentials,
    pub(super) store: Box<dyn DynStore>,
    pub(super) hooks: Arc<dyn DynHooks>,
    pub(super) policy: Arc<dyn TokenRefreshPolicy>,
}

/// Tasks hold the parts that they need and users hold this, so its drop means that no user is left.
pub(super) struct Coordinator {
    settings: Settings,
    state: Arc<SharedState>,
    saver: Arc<Saver>,
    timers: Arc<Timers>,
    source: Mutex<Source>,
    hooks: Hooks,
    policy: Arc<dyn TokenRefreshPolicy>,
    close: CloseSignal,
    /// Each refresh task holds a receiver, one that has been overtaken too.
    refresh_tasks: watch::Sender<()>,
    jobs: Jobs,
}

/// A refresh that the state knows of. It must be spawned after the state is unlocked, because
/// without a runtime it is dropped, and that locks the state.
type UnspawnedRefresh = BoxFuture<'static, ()>;

impl Coordinator {
    pub(super) fn new(config: Config) -> Arc<Self> {
        let Config { settings, source, credentials, store, hooks, policy } = config;
        let (hooks, close) = (Hooks::new(hooks, settings.refresh_timeout), CloseSignal::default());
        Arc::new_cyclic(|this: &Weak<Self>| Self {
            state: Arc::new(SharedState::new(State::new(
                settings.refresh_margin,
                settings.rotates,
            ))),
            saver: Arc::new(Saver::new(store, settings.clone(), hooks.clone(), close.clone())),
            timers: Arc::new(Timers::new(this.clone())),
            source: Mutex::new(Source::new(source, credentials, settings.clone(), close.clone())),
            refresh_tasks: watch::Sender::new(()),
            jobs: Jobs::default(),
            settings,
            hooks,
            policy,
            close,
        })
    }

    pub(super) fn account(&self) -> &str {
        &self.settings.account
    }

    pub(super) fn state(&self) -> &SharedState {
        &self.state
    }

    #[inline]
    pub(super) fn current_token(&self) -> Option<Token> {
        if self.caller() == Some(Caller::Source) {
            return None;
        }
        let trusted = self.state.trusted();
        let current = trusted.as_ref()?;
        current.mark_used();
        if let Some(due_at) = current.due_at() {
            let now = wall_clock();
            if due_at <= now {
                return self.serve_when_due(current, now);
            }
        }
        Some(current.token().clone())
    }

    #[cold]
    fn serve_when_due(&self, current: &Arc<Current>, now: SystemTime) -> Option<Token> {
        if current.token().is_expired_at(now) {
            return None;
        }
        let urgency = Need::current().map(|need| need.demand.urgency).unwrap_or_default();
        if !current.is_put_off(now, urgency) && current.claim_early_refresh() {
            self.on_refresh_due(current);
        }
        Some(current.token().clone())
    }

    pub(super) async fn obtain(
        &self,
        want: Want<'_>,
        need: Need,
    ) -> Result<Replacement, TokenError> {
        if self.caller().is_some() {
            return Err(TokenError::bare(TokenErrorKind::Reentrant));
        }
        let answer = loop {
            let prompted = need.membership.terms(|terms| terms.prompted);
            let (mut begun, trigger) =
                (None, if prompted { Trigger::Silent } else { Trigger::Caller });
            let next = self.state.update(|state| {
                match state.decide(want, &need, Instant::now(), wall_clock()) {
                    Step::Answer(answer) => Err(answer),
                    Step::Join(waiter) => Ok(waiter),
                    Step::Start(context) => {
                        let outcome = state.begin_refresh(Some(context.reason()));
                        begun = Some(self.prepare(outcome.clone(), context, trigger));
                        Ok(Waiter::ForAnswer(outcome))
                    }
                    Step::LookInStore => {
                        let outcome = state.begin_refresh(None);
                        begun = Some(self.prepare_lookup(outcome.clone()));
                        Ok(Waiter::ForAnswer(outcome))
                    }
                }
            });
            if let Some(refresh) = begun {
                self.jobs.spawn(self.as_task(refresh, Scope::current()));
            }
            let waiter = match next {
                Ok(waiter) => waiter,
                Err(answer) => break answer?,
            };
            match self.jobs.wait(waiter.wait(&need.membership)).await {
                Outcome::Done(answer) => break answer?,
                Outcome::NeedsLogin if prompted => {
                    break self.state.update(|state| state.without_prompt(wall_clock()))?;
                }
                Outcome::NeedsLogin | Outcome::Undecided => {}
            }
        };
        if let Some(current) = &*self.state.trusted() {
            current.mark_used();
        }
        Ok(answer)
    }

    pub(super) fn refresh_in_background(&self) {
        self.start_if(TokenRefreshReason::Manual, Trigger::Caller, |_| true);
    }

    pub(super) fn refresh_every(&self, interval: Option<Duration>) {
        let interval = interval.map(timers::at_least_minimum);
        self.state
            .update(|state| self.timers.set_interval(interval.filter(|_| !state.is_closed())));
    }

    pub(super) fn set_source(&self, source: Arc<dyn DynSource>) {
        // The old source is the user's code, so it is dropped with no lock held.
        let _old = self.state.update(|state| {
            state.note_change(Instant::now());
            self.source.lock().replace(source)
        });
    }

    pub(super) fn update_credentials<T: Send + Sync + 'static>(
        &self,
        update: impl FnOnce(Option<&T>) -> T,
    ) {
        let changed = || self.state.update(|state| state.note_change(Instant::now()));
        self.source().update_credentials(update, changed);
    }

    pub(super) async fn set_tokens(&self, tokens: CachedTokens) -> Result<(), TokenError> {
        let mut tokens = schedule::found(tokens, wall_clock());
        let token = match (tokens.id_token(), tokens.refresh_token()) {
            ("", Some(_)) => None,
            (text, _) => Some(Token::build(text, tokens.expires_at())?),
        };
        let outcome = match token.clone().filter(|token| !token.is_expired_at(wall_clock())) {
            Some(usable) => Outcome::Done(Ok(Replacement::adopted(usable))),
            None => Outcome::Undecided,
        };
        let reservation = self.state.update(|state| {
            let (now, wall) = (Instant::now(), wall_clock());
            state.end_refresh(outcome);
            state.note_change(now);
            tokens = state.rotation().mark(tokens.clone(), None);
            state.keep(tokens.clone(), Basis::NewLogin);
            state.publish(tokens.clone(), token, Origin::Adopted, now, wall);
            self.timers.set_token_timer(state.token_timer(now, wall));
            self.saver.reserve()
        });
        self.run_detached(async move {
            let mut store = reservation.wait().await;
            store.stage(Some(tokens), OnConflict::Overwrite);
            store.flush_and_finish().await
        })
        .await
    }

    pub(super) async fn logout(&self) -> Result<(), TokenError> {
        let (held, reservation) = self.state.update(|state| {
            self.timers.set_token_timer(None);
            (state.log_out(), self.saver.reserve())
        });
        let source = self.source();
        self.run_detached(async move {
            // Another process may have rotated the tokens, or this one may never have loaded them.
            let (stored, mut result) = reservation.wait().await.clear_and_finish().await;
            let held =
                held.filter(|held| !stored.as_ref().is_some_and(|stored| stored.same_tokens(held)));
            for tokens in stored.into_iter().chain(held) {
                result = result.and(source.revoke(tokens).await);
            }
            result
        })
        .await
    }

    pub(super) async fn shutdown(&self) -> Result<(), TokenError> {
        self.on_follow_up();
        self.close();
        if self.caller().is_some() {
            return Err(TokenError::bare(TokenErrorKind::Reentrant));
        }
        self.jobs.wait(self.refresh_tasks.closed()).await;
        // The state's lock puts this write behind that of any change which is being made.
        let reservation = self.state.update(|_| self.saver.reserve());
        self.run_detached(async move { reservation.wait().await.flush_and_finish().await }).await
    }

    fn close(&self) {
        self.state.update(|state| {
            state.close();
            self.timers.stop();
        });
        self.close.close();
    }

    #[inline]
    fn caller(&self) -> Option<Caller> {
        Scope::caller(self.settings.id)
    }

    fn source(&self) -> Source {
        self.source.lock().clone()
    }

    /// Starts a refresh that nobody waits for. If one is under way or backing off, nothing starts:
    /// the end of that refresh sets the timer for the next try.
    fn start_if(
        &self,
        reason: TokenRefreshReason,
        trigger: Trigger,
        wanted: impl FnOnce(&State) -> bool,
    ) {
        let begun = self.state.update(|state| {
            let context = state.decide_background(reason, Instant::now())?;
            wanted(state).then(|| self.prepare(state.begin_refresh(Some(reason)), context, trigger))
        });
        if let Some(refresh) = begun {
            rt::spawn_unawaited(self.as_task(refresh, Scope::default()));
        }
    }

    /// Called with the state locked, so that the refresh gets its place at the store in order.
    fn prepare(
        &self,
        outcome: SharedOutcome,
        context: TokenRefreshContext,
        trigger: Trigger,
    ) -> UnspawnedRefresh {
        let refresh = Refresh::new(
            RefreshState::new(self.state.clone(), self.timers.clone(), outcome),
            self.source(),
            self.hooks.clone(),
            self.policy.clone(),
            self.settings.clone(),
            context,
            trigger,
        );
        let span = refresh.span();
        self.counted(refresh.run(self.saver.reserve()).instrument(span))
    }

    fn prepare_lookup(&self, outcome: SharedOutcome) -> UnspawnedRefresh {
        let state = RefreshState::new(self.state.clone(), self.timers.clone(), outcome);
        let (source, reservation) = (self.source(), self.saver.reserve());
        self.counted(async move {
            adoption::look_in_store(state, reservation, source.login_waits_for()).await
        })
    }

    fn counted(&self, task: impl Future<Output = ()> + Send + 'static) -> UnspawnedRefresh {
        let alive = self.refresh_tasks.subscribe();
        Box::pin(task.map(|()| drop(alive)))
    }

    fn as_task(&self, task: UnspawnedRefresh, scope: Scope) -> impl Future<Output = ()> + use<> {
        scope.enter(self.settings.id, Caller::Helper, task)
    }

    /// Runs `work` in a task of its own, so that a caller who gives up leaves nothing half done.
    async fn run_detached(
        &self,
        work: impl Future<Output = Result<(), TokenError>> + Send + 'static,
    ) -> Result<(), TokenError> {
        let (done, result) = oneshot::channel();
        self.jobs.spawn(Scope::current().enter(self.settings.id, Caller::Helper, async move {
            let _ = done.send(work.await);
        }));
        // A hook or source that calls us may be ahead of the work in the queue for the store.
        if self.caller().is_some() {
            return Ok(());
        }
        self.jobs.wait(result).await.unwrap_or_else(|_| Err(TokenError::no_runtime()))
    }
}

impl TimerListener for Coordinator {
    fn on_refresh_due(&self, current: &Arc<Current>) {
        self.start_if(TokenRefreshReason::ExpiredCachedToken, Trigger::Silent, |state| {
            state.trusted().is_some_and(|trusted| Arc::ptr_eq(trusted, current))
        });
    }

    fn on_expiry(&self) {
        // Any update tells the subscribers of a new status.
        self.state.update(|_| ());
    }

    fn on_follow_up(&self) {
        let begun = self.state.update(|state| {
            let context = state.decide_follow_up()?;
            Some(self.prepare(
                state.begin_refresh(Some(context.reason())),
                context,
                Trigger::Silent,
            ))
        });
        if let Some(refresh) = begun {
            rt::spawn_unawaited(self.as_task(refresh, Scope::default()));
        }
    }

    fn on_interval(&self) {
        self.start_if(TokenRefreshReason::Periodic, Trigger::Silent, |state| {
            !state.is_logged_out()
        });
    }
}

impl Drop for Coordinator {
    fn drop(&mut self) {
        self.close();
    }
}
