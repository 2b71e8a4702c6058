//! Ends sessions, and removes them.

use super::sql::Arg::{Int, Text};
use super::sql::{Result, Tx};
use super::{Database, Millis, RevocationReason, now};

/// A change to some of the selected rows, for SQLite and for PostgreSQL. There it leaves the rows that
/// others have locked to the next purge, because waiting for one while holding the rest can deadlock.
macro_rules! batch {
    ($change:literal, $select:literal) => {
        [
            concat!($change, " IN (", $select, " LIMIT 1000)"),
            concat!($change, " = ANY (ARRAY (", $select, " LIMIT 1000 FOR UPDATE SKIP LOCKED))"),
        ]
    };
}

impl Database {
    /// False if the session is unknown or had ended. The first reason stays.
    pub(in crate::issuer) async fn revoke_session(
        &self,
        session: &str,
        reason: RevocationReason,
    ) -> Result<bool> {
        let mut tx = self.writer.begin().await?;
        let ended = tx.revoke_session(session, reason).await?;
        tx.commit().await.map(|()| ended)
    }

    /// Ends the session for theft. True the first time that a token of it is reused.
    pub(in crate::issuer) async fn note_reuse(&self, session: &str) -> Result<bool> {
        let mut tx = self.writer.begin().await?;
        // One update does both: at a second, PostgreSQL would lock the user's row, out of order.
        let sql =
            "UPDATE reauth_sessions SET reused_at = $2, revoked_at = COALESCE(revoked_at, $2),
            revoked_reason = COALESCE(revoked_reason, $3) WHERE id = $1 AND reused_at IS NULL";
        let reason = RevocationReason::Theft;
        let first = tx.run(sql, &[Text(session), Int(now()), Text(reason.stored())]).await? == 1;
        tx.revoke_session(session, reason).await?;
        tx.commit().await.map(|()| first)
    }

    pub(in crate::issuer) async fn revoke_user(
        &self,
        user: &str,
        reason: RevocationReason,
    ) -> Result<u64> {
        let mut tx = self.writer.begin().await?;
        // The version stops a login whose password is being checked just now.
        tx.raise_version(Some(user)).await?;
        let args = [Text(user), Int(now()), Text(reason.stored())];
        let sql = "UPDATE reauth_sessions SET revoked_at = $2, revoked_reason = $3
            WHERE user_id = $1 AND revoked_at IS NULL";
        let ended = tx.run(sql, &args).await?;
        let sql = "UPDATE reauth_refresh_tokens
            SET revoked_at = $2, updated_at = $2, revoked_reason = $3, salt = NULL
            WHERE user_id = $1 AND revoked_at IS NULL";
        tx.run(sql, &args).await?;
        tx.commit().await.map(|()| ended)
    }

    pub(in crate::issuer) async fn raise_version(&self, user: Option<&str>) -> Result<()> {
        let mut tx = self.writer.begin().await?;
        tx.raise_version(user).await?;
        tx.commit().await
    }

    pub(in crate::issuer) async fn delete_session(&self, session: &str) -> Result<bool> {
        Ok(self.writer.run("DELETE FROM reauth_sessions WHERE id = $1", &[Text(session)]).await?
            == 1)
    }

    pub(in crate::issuer) async fn delete_user(&self, user: &str) -> Result<bool> {
        let mut tx = self.writer.begin().await?;
        // A new global minimum deletes this user's codes too, under this lock alone.
        tx.run("UPDATE reauth_versions SET last_version = last_version", &[]).await?;
        let found = tx.run("DELETE FROM reauth_users WHERE id = $1", &[Text(user)]).await? == 1;
        tx.commit().await.map(|()| found)
    }

    /// Returns the number of refresh tokens removed. Small batches let refreshes in between.
    pub(in crate::issuer) async fn purge(&self, now: Millis, grace: Millis) -> Result<u64> {
        let until_done = async |[sqlite, postgres]: [&'static str; 2], cutoff| {
            let sql = if self.writer.locks_rows() { postgres } else { sqlite };
            let mut total = 0;
            loop {
                match self.writer.run(sql, &[Int(cutoff)]).await? {
                    0 => return Result::Ok(total),
                    rows => total += rows,
                }
            }
        };
        let tokens = batch!(
            "DELETE FROM reauth_refresh_tokens WHERE id",
            "SELECT id FROM reauth_refresh_tokens WHERE expires_at <= $1"
        );
        let sessions = batch!(
            "DELETE FROM reauth_sessions WHERE id",
            "SELECT id FROM reauth_sessions WHERE expires_at <= $1"
        );
        let salts = batch!(
            "UPDATE reauth_refresh_tokens SET salt = NULL WHERE id",
            "SELECT id FROM reauth_refresh_tokens WHERE salt IS NOT NULL AND created_at < $1"
        );
        let codes = batch!(
            "DELETE FROM reauth_exchange_codes WHERE hash",
            "SELECT hash FROM reauth_exchange_codes WHERE expires_at <= $1"
        );
        let removed = until_done(tokens, now - grace).await?;
        until_done(sessions, now).await?;
        until_done(salts, now - grace).await?;
        until_done(codes, now).await?;
        Ok(removed)
    }
}

impl Tx {
    /// Raises the user's minimum version, or the global one. Both draw on one counter, so that a new
    /// minimum is above every token there is, whichever minimum that token was issued under.
    async fn raise_version(&mut self, user: Option<&str>) -> Result<u64> {
        self.run("UPDATE reauth_versions SET last_version = last_version + 1", &[]).await?;
        let Some(user) = user else {
            self.run("UPDATE reauth_versions SET min_version = last_version", &[]).await?;
            return self.run("DELETE FROM reauth_exchange_codes", &[]).await;
        };
        self.lock_user(user).await?;
        let sql = "UPDATE reauth_users
            SET min_version = (SELECT last_version FROM reauth_versions) WHERE id = $1";
        self.run(sql, &[Text(user)]).await?;
        self.run("DELETE FROM reauth_exchange_codes WHERE user_id = $1", &[Text(user)]).await
    }

    async fn revoke_session(&mut self, session: &str, reason: RevocationReason) -> Result<bool> {
        let args = [Text(session), Int(now()), Text(reason.stored())];
        let sql = "UPDATE reauth_sessions SET revoked_at = $2, revoked_reason = $3
            WHERE id = $1 AND revoked_at IS NULL";
        let ended = self.run(sql, &args).await? == 1;
        let sql = "UPDATE reauth_refresh_tokens
            SET revoked_at = $2, updated_at = $2, revoked_reason = $3, salt = NULL
            WHERE session_id = $1 AND revoked_at IS NULL";
        self.run(sql, &args).await.map(|_| ended)
    }
}
