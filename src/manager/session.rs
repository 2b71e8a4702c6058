//! What the application does to the login itself: set it, end it, shut down.

use std::future::Future;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::guard::guard;
use super::schedule;
use super::scope::{Caller, Scope};
use super::shared::Shared;
use super::state::Outcome;
use crate::provider::Replacement;
use crate::rt;
use crate::source::DynSource;
use crate::token::{
    CachedTokens, Token, TokenError, TokenErrorKind, TokenRefreshContext, TokenRefreshReason,
};

pub(super) async fn set_tokens(
    shared: &Arc<Shared>,
    tokens: CachedTokens,
) -> Result<(), TokenError> {
    let tokens = schedule::found(tokens);
    let token = match (tokens.id_token(), tokens.refresh_token()) {
        ("", Some(_)) => None,
        (text, _) => Some(Token::build(text, tokens.expires_at())?),
    };
    let usable = token.clone().filter(|token| !token.is_expired_at(rt::wall_clock()));
    let ticket = shared.update(|state| {
        state
            .end_flight(usable.map_or(Outcome::Undecided, |token| {
                Outcome::Done(Ok(Replacement::adopted(token)))
            }));
        shared.publish(state, tokens.clone(), token, false);
        state.turns.queue(shared)
    });
    detached(shared, async move {
        let mut turn = ticket.wait().await;
        turn.stage(Some(tokens), true);
        let saved = turn.flush().await;
        turn.finish().await;
        saved
    })
    .await
}

pub(super) async fn logout(shared: &Arc<Shared>) -> Result<(), TokenError> {
    let (held, ticket) = shared.update(|state| {
        state.end_flight(Outcome::Done(Err(TokenError::bare(TokenErrorKind::LoggedOut))));
        let held = state.tokens.take();
        state.install(None, None);
        (held, state.turns.queue(shared))
    });
    let (manager, source) = (shared.clone(), shared.source.lock().clone());
    detached(shared, async move {
        let mut turn = ticket.wait().await;
        turn.stage(None, true);
        let locked = turn.lock(manager.config.refresh_timeout).await;
        // Another process may have rotated the tokens, or this one may never have loaded them.
        let stored = turn.load().await;
        let cleared = match turn.report(locked).await {
            Ok(()) => turn.write().await,
            Err(error) => Err(error),
        };
        turn.finish().await;

        let mut result = cleared.and(stored.clone().map(drop));
        let stored = stored.unwrap_or_default();
        let held =
            held.filter(|held| !stored.as_ref().is_some_and(|stored| stored.same_tokens(held)));
        for tokens in stored.into_iter().chain(held) {
            result = result.and(revoke(&manager, &*source, tokens).await);
        }
        result
    })
    .await
}

pub(super) async fn revoke(
    shared: &Shared,
    source: &dyn DynSource,
    tokens: CachedTokens,
) -> Result<(), TokenError> {
    let request =
        shared.request(TokenRefreshContext::new(TokenRefreshReason::Manual), Some(tokens));
    let limit = shared.config.refresh_timeout;
    let reply = guard(TokenErrorKind::Unavailable, limit, source.revoke_boxed(request.clone()));
    let reply = Scope::current().enter(shared, Caller::Source, reply).await?;
    reply.map_err(|error| TokenError::from(error).without_secrets(&request.secrets()))
}

pub(super) async fn shutdown(shared: &Arc<Shared>) -> Result<(), TokenError> {
    shared.close();
    if Scope::caller(shared).is_some() {
        return Err(TokenError::bare(TokenErrorKind::Reentrant));
    }
    shared.jobs.closed().await;
    let ticket = shared.state.lock().turns.queue(shared);
    detached(shared, async move {
        let mut turn = ticket.wait().await;
        let saved = turn.flush().await;
        turn.finish().await;
        saved
    })
    .await
}

/// Runs `work` in a task of its own, so that a caller who gives up leaves nothing half done.
async fn detached(
    shared: &Shared,
    work: impl Future<Output = Result<(), TokenError>> + Send + 'static,
) -> Result<(), TokenError> {
    let (done, result) = oneshot::channel();
    rt::spawn(Scope::current().enter(shared, Caller::Helper, async move {
        let _ = done.send(work.await);
    }));
    // A hook or source that calls us may hold the turn that the work waits for.
    if Scope::caller(shared).is_some() {
        return Ok(());
    }
    result.await.unwrap_or_else(|_| Err(TokenError::no_runtime()))
}
