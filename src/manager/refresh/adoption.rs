//! Follows what other processes have stored: their tokens, and their logout.

use std::time::Duration;

use futures_util::FutureExt as _;
use tokio::time::Instant;

use super::access::{Overtaken, RefreshState};
use super::source::{Source, WaitsFor};
use super::work::Look;
use crate::manager::saving::{Reservation, Stored};
use crate::manager::state::outcome::Outcome;
use crate::manager::state::{Provenance, State, schedule};
use crate::provider::Replacement;
use crate::rt::{self, wall_clock};
use crate::token::{CachedTokens, Token, TokenError, TokenErrorKind, TokenRefreshReason};

/// Calls that are told of a back-off wait no longer than this for a look at the store.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

/// Usable tokens.
pub(crate) struct NewTokens {
    pub(crate) tokens: CachedTokens,
    pub(crate) token: Token,
    pub(crate) origin: Provenance,
}

/// Keeps what someone else stored, and returns it if the source then need not be asked.
pub(crate) fn adopt(
    state: &RefreshState,
    tokens: CachedTokens,
    reason: TokenRefreshReason,
) -> Result<Option<NewTokens>, Overtaken> {
    let tokens = schedule::found(tokens, wall_clock());
    let is_new = match state.update(|state| state.keep_stored(tokens.clone(), Instant::now()))? {
        Some(previous) => previous.id_token() != tokens.id_token(),
        // On a manager that has not been used, "refresh" means the token in the store.
        None => reason != TokenRefreshReason::Manual,
    };
    let token = Token::of(&tokens).ok();
    let token = token.filter(|token| is_new && !token.is_expired_at(wall_clock()));
    Ok(token.map(|token| NewTokens { tokens, token, origin: Provenance::Adopted }))
}

/// Ends the login here too, and returns the error for those who wait. A program that logs itself in for
/// each token has no login to end, and neither has one that has moved on to another issuer.
pub(crate) fn follow_logout(
    state: &RefreshState,
    source: &Source,
    why: &'static str,
) -> Result<Option<TokenError>, Overtaken> {
    let login = source.login_waits_for();
    state.update(|state| {
        let held = state.tokens().map(|held| held.view(source.purpose()));
        let has_login = match held {
            Some(None) => {
                state.forget_tokens();
                false
            }
            Some(Some(held)) if held.refresh_token().is_some() => true,
            _ => login == WaitsFor::Person,
        };
        has_login.then(|| {
            let error = TokenError::new(TokenErrorKind::LoggedOut, why);
            state.end_login(error.clone());
            error
        })
    })
}

/// Looks for another process's login. It takes no lock and asks no source.
pub(crate) async fn look_in_store(
    state: RefreshState,
    reservation: Reservation,
    source: Source,
    look: Look,
) {
    let load = async { reservation.wait().await.load_changed(source.purpose()).await };
    let adopt_stored = async {
        let limit = match look {
            Look::InPassing => rt::time_limit(LOOKUP_TIMEOUT).left_future(),
            Look::First => std::future::pending().right_future(),
        };
        match state.unless_overtaken(rt::unless(limit, load)).await? {
            Some(Ok(Stored::Changed(tokens))) => {
                state.update(|state| state.end_backoff(Instant::now()))?;
                let adopted = adopt(&state, tokens, TokenRefreshReason::ExpiredCachedToken)?;
                if let Some(NewTokens { tokens, token, origin }) = adopted {
                    tracing::info!("another process has stored a login; it is now in use");
                    state.publish(tokens, token.clone(), origin)?;
                    return Ok(Outcome::Done(Ok(Replacement::adopted(token))));
                }
            }
            Some(Ok(Stored::Ended(why))) => {
                if let Some(error) = follow_logout(&state, &source, why)? {
                    return Ok(Outcome::Done(Err(error)));
                }
            }
            Some(Ok(Stored::Same)) => {}
            Some(Err(error)) if look == Look::First => return Ok(Outcome::Unread(error)),
            Some(Err(_)) | None => return Ok(Outcome::Undecided),
        }
        state.update(State::note_store_read)?;
        Ok::<_, Overtaken>(Outcome::Undecided)
    };
    let outcome = adopt_stored.await;
    let _ = state.update(|state| state.note_looked(Instant::now()));
    state.finish(outcome.unwrap_or(Outcome::Undecided));
}
