//! The steps of one refresh: lock, load, adopt or ask the source, save.

use super::guard::guard;
use super::hooks::Event;
use super::ledger::Turn;
use super::refresh::{Fetch, Got, Job, Stop};
use super::scope::{Caller, Scope};
use super::{RefreshFailureAction, schedule};
use crate::rt::{self, wall_clock};
use crate::token::{
    CachedTokens, Token, TokenError, TokenErrorKind, TokenRefreshContext, TokenRefreshReason,
};

/// What came of asking the source. Unlike a [`Stop`], this error may still lead to a login.
type Reply = Result<Got, TokenError>;

impl Job {
    pub(super) async fn get(&mut self, turn: &mut Turn) -> Result<Got, Stop> {
        let locked = self.unless_overtaken(self.lock(turn)).await?;
        let loaded = match self.unless_overtaken(turn.news()).await? {
            Ok(news) => match self.absorb(news)? {
                Some(adopted) => return Ok(adopted),
                None => Ok(()),
            },
            // Nobody else can have spent a refresh token that was never saved.
            Err(_) if turn.is_ahead() => Ok(()),
            Err(error) => Err(error),
        };

        let (held, refusal) = self.update(|state| (state.tokens.clone(), state.refusal.clone()))?;
        if held.is_none() && self.context.reason() == TokenRefreshReason::ExpiredCachedToken {
            self.context = TokenRefreshContext::new(TokenRefreshReason::FirstLogin)
                .with_attempt(self.context.attempt());
        }
        tracing::Span::current().record("reason", self.context.reason().as_str());
        let renewable = held.as_ref().is_some_and(|held| held.refresh_token().is_some());
        let login_is_costly = refusal.is_some() || self.source.needs_person();
        if let Err(error) = locked.and(loaded) {
            // Only a program that logs itself in for each token has nothing to lose by going on.
            if held.is_none() || renewable || login_is_costly {
                return Err(self.report(error).await?.into());
            }
            tracing::warn!(%error, "going on without the store");
        }
        if !renewable && login_is_costly && !self.attended {
            return Err(Stop::NeedsLogin);
        }
        if let Some(refusal) = refusal {
            self.consult_policy(refusal).await?;
        }

        self.unless_overtaken(self.shared.hook(Event::Start(self.context))).await??;
        if renewable {
            let error = match self.renew(turn).await? {
                Ok(got) => return Ok(got),
                Err(error) => self.report(error).await?,
            };
            match error.kind() {
                _ if self.attended => self.consult_policy(error).await?,
                TokenErrorKind::Refused => return Err(Stop::NeedsLogin),
                _ => return Err(error.into()),
            }
        }
        match self.ask(turn, self.held()?.map(CachedTokens::without_refresh_token)).await? {
            Ok(got) => Ok(got),
            Err(error) => Err(self.report(error).await?.into()),
        }
    }

    async fn lock(&self, turn: &mut Turn) -> Result<(), TokenError> {
        let config = &self.shared.config;
        // The lock's holder may be waiting for a person. A shutdown does not wait that long.
        let patient = self.attended && self.source.needs_person();
        let limit = if patient { config.login_timeout } else { config.refresh_timeout };
        let mut closed = self.shared.closed.subscribe();
        let out_of_patience = async {
            drop(closed.wait_for(|&closed| closed).await);
            rt::sleep(config.refresh_timeout).await;
        };
        let locked = rt::unless(out_of_patience, turn.lock(limit)).await;
        locked.unwrap_or(Err(TokenError::bare(TokenErrorKind::ShutDown)))
    }

    fn held(&self) -> Result<Option<CachedTokens>, Stop> {
        self.update(|state| state.tokens.clone())
    }

    /// Takes over what someone else stored, and returns it if it saves asking the source.
    fn absorb(&self, news: Option<CachedTokens>) -> Result<Option<Got>, Stop> {
        let Some(tokens) = news.map(schedule::found) else { return Ok(None) };
        let token = Token::build(tokens.id_token(), tokens.expires_at()).ok();
        self.update(|state| {
            let previous = state.tokens.replace(tokens.clone());
            state.refusal = None;
            let is_new = match previous {
                Some(previous) => previous.id_token() != tokens.id_token(),
                // On a manager that has not been used, "refresh" means the token in the store.
                None => self.context.reason() != TokenRefreshReason::Manual,
            };
            let token = token.filter(|token| is_new && !token.is_expired_at(wall_clock()))?;
            Some(Got { tokens, token, issued: false })
        })
    }

    /// Spends the refresh token, and forgets it if it is refused.
    async fn renew(&self, turn: &mut Turn) -> Result<Reply, Stop> {
        let mut retried = false;
        loop {
            let tried = self.held()?;
            let refusal = match self.ask(turn, tried.clone()).await? {
                Err(error) if error.kind() == TokenErrorKind::Refused => error,
                reply => return Ok(reply),
            };
            // A writer that does not honour the lock may have rotated the token under us.
            let news = self.unless_overtaken(turn.news()).await?;
            let loaded = news.is_ok();
            if let Some(adopted) = self.absorb(news.unwrap_or_default())? {
                return Ok(Ok(adopted));
            }
            let held = self.held()?;
            let [tried, held] = [&tried, &held].map(|tokens| tokens.as_ref()?.refresh_token());
            if held.is_some() && held != tried {
                if std::mem::replace(&mut retried, true) {
                    return Err(self.report(refusal).await?.into());
                }
                continue;
            }
            self.update(|state| {
                state.tokens = state.tokens.take().map(CachedTokens::without_refresh_token);
                state.refusal = Some(refusal.clone());
            })?;
            turn.stage(None, false);
            if loaded {
                let _ = turn.write().await;
            }
            return Ok(Err(refusal));
        }
    }

    /// Asks the source once, and saves its answer.
    async fn ask(&self, turn: &mut Turn, previous: Option<CachedTokens>) -> Result<Reply, Stop> {
        let renewing = previous.as_ref().is_some_and(|held| held.refresh_token().is_some());
        let personal = !renewing && self.source.needs_person();
        let mut fetch = self.fetch(previous, personal);
        let mut tokens = match self.unless_overtaken(&mut fetch).await {
            Ok(Ok(tokens)) => schedule::issued(tokens, wall_clock()),
            Ok(Err(error)) => return Ok(Err(error)),
            // Nobody needs to finish a prompt whose result would be thrown away.
            Err(_) => return Err(Stop::Overtaken((!personal).then_some(fetch))),
        };

        let token = Token::build(tokens.id_token(), tokens.expires_at());
        if let Err(error) = &token {
            // The old refresh token may be spent, so a new one is kept though the reply is useless.
            let Some(refresh_token) = tokens.refresh_token() else { return Ok(Err(error.clone())) };
            tokens = CachedTokens::new("").with_refresh_token(refresh_token);
        }
        let kept = self.update(|state| {
            let old = state.tokens.as_ref().and_then(CachedTokens::refresh_token);
            if let (None, Some(old)) = (tokens.refresh_token(), old) {
                tokens = tokens.clone().with_refresh_token(old);
            }
            state.tokens = Some(tokens.clone());
            state.refusal = None;
        });
        if kept.is_err() {
            return Err(Stop::Overtaken(Some(Box::pin(async { Ok(tokens) }))));
        }
        turn.stage(Some(tokens.clone()), false);
        if turn.is_locked() {
            // A failure has been reported, and the write is tried again after this turn.
            let _ = turn.write().await;
        }
        Ok(token.map(|token| Got { tokens, token, issued: true }))
    }

    fn fetch(&self, previous: Option<CachedTokens>, personal: bool) -> Fetch {
        let (shared, source) = (self.shared.clone(), self.source.clone());
        let request = shared.request(self.context, previous);
        Box::pin(Scope::current().enter(&self.shared, Caller::Source, async move {
            let config = &shared.config;
            let limit = if personal { config.login_timeout } else { config.refresh_timeout };
            let reply =
                guard(TokenErrorKind::Unavailable, limit, source.fetch_boxed(request.clone()));
            let reply = shared.unless_abandoned(personal, reply).await?;
            reply.map_err(|error| TokenError::from(error).without_secrets(&request.secrets()))
        }))
    }

    /// Shows `error` to the failure hook, and gives it back unless the hook fails.
    async fn report(&self, error: TokenError) -> Result<TokenError, Stop> {
        self.unless_overtaken(self.shared.hook(Event::Failure(self.context, &error))).await??;
        Ok(error)
    }

    /// Succeeds if the policy wants a login after `error`.
    async fn consult_policy(&self, error: TokenError) -> Result<(), Stop> {
        let config = &self.shared.config;
        let decide = async { config.policy.decide(self.context, &error) };
        match guard(TokenErrorKind::Hook, config.refresh_timeout, decide).await? {
            RefreshFailureAction::FallbackToOtp => {
                tracing::info!(%error, "falling back to a login");
                Ok(())
            }
            RefreshFailureAction::Raise => Err(error.into()),
        }
    }
}
