//! Ends sessions, lists them, and clears them away.

use tracing::Instrument as _;

use super::Issuer;
use crate::issuer::database::{millis, now};
use crate::issuer::{Claims, IssuerError, IssuerErrorKind, RevocationReason, Session};

/// An access token of a session that has ended works until it expires, except behind
/// [`VerifyLayer::check_revocation`](crate::issuer::VerifyLayer::check_revocation).
impl Issuer {
    /// Ends the session that an access token belongs to. The token's claim `rfid` identifies it.
    ///
    /// # Errors
    ///
    /// A [refusal](IssuerError::is_refusal) if the token is not valid now, or its session is unknown.
    pub async fn revoke_access_token(
        &self,
        access_token: &str,
        reason: RevocationReason,
    ) -> Result<(), IssuerError> {
        let claims: Claims = self.0.verifier.verify(access_token.trim())?;
        let record = self.0.database.find_by_rfid(claims.refresh_token_id()).await?;
        self.revoke_session(&record.session_id, reason).await.map(drop)
    }

    /// Ends the session of a refresh token.
    ///
    /// # Errors
    ///
    /// A [refusal](IssuerError::is_refusal) if the token is unknown, or its secret is wrong.
    pub async fn revoke_refresh_token(
        &self,
        refresh_token: &str,
        reason: RevocationReason,
    ) -> Result<(), IssuerError> {
        self.revoke_session(&self.look_up(refresh_token).await?.0.session_id, reason)
            .await
            .map(drop)
    }

    /// Ends a session. Returns false if the session is unknown, or was already revoked.
    pub async fn revoke_session(
        &self,
        session_id: &str,
        reason: RevocationReason,
    ) -> Result<bool, IssuerError> {
        let (database, id) = (self.0.database.clone(), session_id.to_owned());
        detached(async move { database.revoke_session(&id, reason).await }).await
    }

    /// Ends a user's sessions, unused codes and logins under way, and returns the number of sessions.
    pub async fn revoke_user(
        &self,
        user_id: &str,
        reason: RevocationReason,
    ) -> Result<u64, IssuerError> {
        let (database, id) = (self.0.database.clone(), user_id.to_owned());
        detached(async move { database.revoke_user(&id, reason).await }).await
    }

    /// Raises the global minimum version, which refuses every token and code issued so far.
    pub async fn raise_global_version(&self) -> Result<(), IssuerError> {
        let database = self.0.database.clone();
        detached(async move { database.raise_version(None).await }).await
    }

    /// Raises a user's minimum version, which refuses every token and code issued to them so far.
    pub async fn raise_user_version(&self, user_id: &str) -> Result<(), IssuerError> {
        let (database, id) = (self.0.database.clone(), user_id.to_owned());
        detached(async move { database.raise_version(Some(&id)).await }).await
    }

    /// A user's sessions that can still be refreshed, oldest first.
    pub async fn sessions(&self, user_id: &str) -> Result<Vec<Session>, IssuerError> {
        self.0.database.sessions(user_id, now()).await
    }

    /// Deletes a session with its tokens. False if it is unknown.
    pub async fn delete_session(&self, session_id: &str) -> Result<bool, IssuerError> {
        self.0.database.delete_session(session_id).await
    }

    /// Deletes all that is stored of a user. False if there was nothing.
    pub async fn delete_user(&self, user_id: &str) -> Result<bool, IssuerError> {
        self.0.database.delete_user(user_id).await
    }

    /// Deletes expired tokens, sessions and codes, and returns how many refresh tokens it deleted.
    ///
    /// Call it every hour or so. Records pile up otherwise, because the issuer keeps each replaced
    /// token until it expires, in order to recognise its reuse.
    ///
    /// A token that has been purged is `NotFound`, and its session goes on. So a theft goes unnoticed if
    /// the token's owner does not come back within the `refresh_lifetime`. On PostgreSQL, this leaves
    /// rows that another transaction has locked to its next run.
    pub async fn purge(&self) -> Result<u64, IssuerError> {
        self.0.database.purge(now(), millis(self.0.settings.grace)).await
    }
}

/// Runs a revocation in a task of its own, so that a client who hangs up does not roll it back.
pub(super) async fn detached<T: Send + 'static>(
    work: impl Future<Output = Result<T, IssuerError>> + Send + 'static,
) -> Result<T, IssuerError> {
    let stopped = |_| IssuerError::new(IssuerErrorKind::Unavailable, "the server is stopping");
    tokio::spawn(work.in_current_span()).await.map_err(stopped)?
}
