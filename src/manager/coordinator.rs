//! Joins the parts: asks the state, and starts the refresh, the write or the timer that it wants.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use futures_util::FutureExt as _;
use tokio::sync::{RwLock, oneshot};
use tokio::time::Instant;
use tracing::Instrument as _;

use super::config::Config;
use super::refresh::access::RefreshState;
use super::refresh::adoption;
use super::refresh::source::{Source, WaitsFor};
use super::refresh::work::Work;
use super::refresh::{Refresh, Trigger};
use super::saving::{OnConflict, Saver};
use super::scope::{Caller, Scope};
use super::state::current::Current;
use super::state::decision::{Decision, Want};
use super::state::outcome::{Outcome, Waiter};
use super::state::schedule;
use super::state::shared::SharedState;
use super::state::succession::Basis;
use super::state::{Provenance, Purpose, State};
use super::timers::{self, Due, TimerListener, Timers};
use crate::provider::{Need, Replacement};
use crate::rt::{self, Jobs, Mutex, wall_clock};
use crate::source::{Credentials, DynSource};
use crate::store::DynStore;
use crate::token::TokenRefreshReason::{ExpiredCachedToken, Manual, Periodic};
use crate::token::{CachedTokens, Token, TokenError, TokenErrorKind, TokenRefreshContext};

/// Tasks hold the parts that they need and users hold this, so its drop means that no user is left.
pub(super) struct Coordinator {
    config: Arc<Config>,
    state: Arc<SharedState>,
    saver: Arc<Saver>,
    timers: Arc<Timers>,
    source: Mutex<Source>,
    /// Each refresh task holds a read guard, one that has been overtaken too. Only a shutdown waits to
    /// write, and after that no refresh begins.
    refresh_tasks: Arc<RwLock<()>>,
    jobs: Jobs,
}

impl Coordinator {
    pub(super) fn new(
        config: Config,
        source: Arc<dyn DynSource>,
        purpose: Purpose,
        credentials: Credentials,
        store: Box<dyn DynStore>,
    ) -> Arc<Self> {
        let state = State::new(config.refresh_margin, config.rotates, purpose.clone());
        let config = Arc::new(config);
        Arc::new_cyclic(|this: &Weak<Self>| Self {
            state: Arc::new(SharedState::new(state)),
            saver: Arc::new(Saver::new(store, config.clone())),
            timers: Arc::new(Timers::new(this.clone())),
            source: Mutex::new(Source::new(source, purpose, credentials, config.clone())),
            refresh_tasks: Arc::default(),
            jobs: Jobs::default(),
            config,
        })
    }

    pub(super) fn account(&self) -> &str {
        &self.config.account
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
            if due_at <= now || current.is_marked_due() {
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
            self.on(Due::Refresh(current));
        }
        Some(current.token().clone())
    }

    pub(super) async fn obtain(
        &self,
        want: Want<'_>,
        mut need: Need,
    ) -> Result<Replacement, TokenError> {
        if self.caller().is_some() {
            return Err(TokenError::bare(TokenErrorKind::Reentrant));
        }
        if matches!(want, Want::New) {
            self.state.update(|state| state.note_request(Instant::now()));
        }
        // A challenge can lead to a prompt, which calls that the token still serves must not wait for.
        need.demand.others_go_on |=
            need.demand.challenge.is_some() && self.source().login_waits_for() == WaitsFor::Person;
        let mut unmet = None;
        let answer = loop {
            let prompted = need.membership.terms(|terms| terms.prompted);
            let (mut begun, scope) = (None, Scope::current());
            let next = self.state.update(|state| {
                match state.decide(want, &need, Instant::now(), wall_clock()) {
                    Decision::Answer(answer) => Err(answer),
                    Decision::Join(waiter) => Ok(waiter),
                    Decision::Start(context) => {
                        let work = Work::for_call(state, context, &need, prompted);
                        let (task, waiter) = self.begin(state, work, scope);
                        begun = Some(task);
                        Ok(waiter)
                    }
                }
            });
            begun.into_iter().for_each(|task| self.jobs.spawn(task));
            let waiter = match next {
                Ok(waiter) => waiter,
                Err(answer) => break answer?,
            };
            match self.jobs.wait(waiter.wait(&need)).await {
                Outcome::Done(answer) => break answer?,
                Outcome::NeedsLogin if prompted => {
                    unmet.map_or(Ok(()), Err)?;
                    break self.state.update(|state| state.without_prompt(wall_clock()))?;
                }
                Outcome::Unmet(error) => unmet = error,
                Outcome::Unread(error) if need.may_go_without => return Err(error),
                Outcome::NeedsLogin | Outcome::Undecided | Outcome::Unread(_) => {}
            }
        };
        if let Some(current) = &*self.state.trusted() {
            current.mark_used();
        }
        Ok(answer)
    }

    pub(super) fn refresh_in_background(&self) {
        self.start(Trigger::Caller, |state| {
            state.note_request(Instant::now());
            state.decide_background(Manual, Instant::now())
        });
    }

    pub(super) fn refresh_every(&self, interval: Option<Duration>) {
        let interval = interval.map(timers::at_least_minimum);
        self.state
            .update(|state| self.timers.set_interval(interval.filter(|_| !state.is_closed())));
    }

    pub(super) fn set_source(&self, source: Arc<dyn DynSource>, purpose: Purpose) {
        // The old source is the user's code, so it is dropped with no lock held.
        let _old = self.state.update(|state| {
            state.note_change(Instant::now());
            state.set_purpose(purpose.clone());
            self.source.lock().replace(source, purpose)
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
        let source = self.source();
        let Some(view) = tokens.view(source.purpose()) else {
            let why = "these tokens are of another issuer or client than the source's";
            return Err(TokenError::new(TokenErrorKind::InvalidToken, why));
        };
        let mut tokens =
            schedule::found(view.clone().record(source.purpose(), Some(&view)), wall_clock());
        let token = match (tokens.id_token(), tokens.refresh_token()) {
            ("", Some(_)) => None,
            _ => Some(Token::of(&tokens)?),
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
            state.publish(tokens.clone(), token, Provenance::Adopted, now, wall);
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
            let own = stored.as_ref().and_then(|stored| stored.view(source.purpose()));
            let held = held.filter(|held| !own.is_some_and(|own| own.same_tokens(held)));
            for tokens in stored.into_iter().chain(held) {
                result = result.and(source.revoke(tokens).await);
            }
            result
        })
        .await
    }

    pub(super) async fn shutdown(&self) -> Result<(), TokenError> {
        self.on(Due::FollowUp);
        self.close();
        if self.caller().is_some() {
            return Err(TokenError::bare(TokenErrorKind::Reentrant));
        }
        // In a job, because a caller that is not polled would keep its turn from every later one.
        let none_left = self.refresh_tasks.clone().write_owned();
        self.run_detached(none_left.map(|_| Ok(()))).await?;
        // The state's lock puts this write behind that of any change which is being made.
        let reservation = self.state.update(|_| self.saver.reserve());
        self.run_detached(async move { reservation.wait().await.flush_and_finish().await }).await
    }

    fn close(&self) {
        self.state.update(|state| {
            state.close();
            self.timers.stop();
        });
        let _ = self.config.closed.set(());
    }

    #[inline]
    fn caller(&self) -> Option<Caller> {
        Scope::caller(self.config.id)
    }

    fn source(&self) -> Source {
        self.source.lock().clone()
    }

    /// Starts a refresh that nobody waits for, if `decide` gives its context.
    fn start(
        &self,
        trigger: Trigger,
        decide: impl FnOnce(&mut State) -> Option<TokenRefreshContext>,
    ) {
        let begin = |state: &mut State| {
            let work = Work::Refresh { context: decide(state)?, trigger, claims: None };
            Some(self.begin(state, work, Scope::default()))
        };
        if let Some((task, _)) = self.state.update(begin) {
            rt::spawn_unawaited(task);
        }
    }

    /// The state is locked, so that the task gets its place at the store in order. It must be spawned after the
    /// state is unlocked, because without a runtime it is dropped, and that locks the state.
    fn begin(
        &self,
        state: &mut State,
        work: Work,
        scope: Scope,
    ) -> (impl Future<Output = ()> + use<>, Waiter) {
        let outcome = state.begin_refresh(work.reason());
        let state = RefreshState::new(self.state.clone(), self.timers.clone(), outcome.clone());
        let (source, place, alive) =
            (self.source(), self.saver.reserve(), self.refresh_tasks.clone().try_read_owned());
        let task = match work {
            Work::Refresh { context, trigger, claims } => {
                let refresh =
                    Refresh::new(state, source, self.config.clone(), context, trigger, claims);
                let span = refresh.span();
                refresh.run(place).instrument(span).boxed()
            }
            Work::Look(look) => adoption::look_in_store(state, place, source, look).boxed(),
        };
        (
            scope.enter(self.config.id, Caller::Helper, task.map(|()| drop(alive))),
            Waiter::ForAnswer(outcome),
        )
    }

    /// Runs `work` in a task of its own, so that a caller who gives up leaves nothing half done.
    async fn run_detached(
        &self,
        work: impl Future<Output = Result<(), TokenError>> + Send + 'static,
    ) -> Result<(), TokenError> {
        let (done, result) = oneshot::channel();
        self.jobs.spawn(Scope::current().enter(self.config.id, Caller::Helper, async move {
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
    fn on(&self, due: Due<'_>) {
        let now = Instant::now();
        self.start(Trigger::Silent, |state| match due {
            Due::Refresh(current)
                if state.trusted().is_some_and(|own| Arc::ptr_eq(own, current)) =>
            {
                state.decide_background(ExpiredCachedToken, now)
            }
            Due::Interval if !state.is_logged_out() => state.decide_background(Periodic, now),
            Due::FollowUp => state.decide_follow_up(),
            // Any update tells the subscribers of a new status.
            Due::Expiry | Due::Refresh(_) | Due::Interval => None,
        });
    }
}

impl Drop for Coordinator {
    fn drop(&mut self) {
        self.close();
    }
}
