//! Starts sessions, and finds and replaces their refresh tokens.

use std::time::Duration;

use super::sql::Arg::{Int, Text};
use super::sql::{Result, Row, TIMEOUT, Tx};
use super::{Database, Millis, NewToken, Record, Session, Warrant};
use crate::issuer::{IssuerError, IssuerErrorKind};
use crate::rt;

impl Database {
    pub(in crate::issuer) async fn find(&self, id: &str) -> Result<Record> {
        let sql = "
            SELECT t.user_id, t.session_id, t.hash, t.expires_at, t.revoked_at, t.replaced_by,
                t.token_version, u.min_version, v.min_version AS global_minimum,
                s.revoked_at AS session_revoked_at, successor.salt
            FROM reauth_refresh_tokens t
            JOIN reauth_sessions s ON s.id = t.session_id
            JOIN reauth_users u ON u.id = s.user_id
            JOIN reauth_versions v ON v.id = 1
            LEFT JOIN reauth_refresh_tokens successor ON successor.id = t.replaced_by
            WHERE t.id = $1";
        let row = self.reader.rows(sql, &[Text(id)]).await?.pop();
        let row =
            row.ok_or(IssuerError::new(IssuerErrorKind::NotFound, "no such refresh token"))?;
        let text = |column| row.text(column).map(Option::unwrap_or_default);
        let minimum = row.int("min_version")?.max(row.int("global_minimum")?);
        Ok(Record {
            id: id.to_owned(),
            user_id: text("user_id")?,
            session_id: text("session_id")?,
            hash: text("hash")?,
            expires_at: row.int("expires_at")?.unwrap_or_default(),
            revoked: row.int("session_revoked_at")?.is_some(),
            outdated: row.int("token_version")? < minimum,
            replaced: row.int("revoked_at")?.zip(row.text("replaced_by")?),
            successor_salt: row.text("salt")?,
        })
    }

    /// The record that an access token's `rfid` names.
    pub(in crate::issuer) async fn find_by_rfid(&self, rfid: Option<&str>) -> Result<Record> {
        self.find(rfid.ok_or(IssuerError::invalid("the token has no `rfid`"))?).await
    }

    /// Whether an access token's `rfid` belongs to a session that goes on. Rotation does not end it.
    pub(in crate::issuer) async fn check_access(&self, rfid: Option<&str>) -> Result<()> {
        if self.find_by_rfid(rfid).await?.has_ended() {
            return Err(IssuerError::new(IssuerErrorKind::Revoked, "the session has ended"));
        }
        Ok(())
    }

    pub(in crate::issuer) async fn last_version(&self) -> Result<i64> {
        let rows = self.reader.rows("SELECT last_version FROM reauth_versions", &[]).await?;
        Ok(rows.first().map_or(Ok(None), |row| row.int("last_version"))?.unwrap_or_default())
    }

    /// False if the warrant no longer holds.
    pub(in crate::issuer) async fn start_session(
        &self,
        (user, session): (&str, &str),
        token: &NewToken,
        warrant: Warrant<'_>,
    ) -> Result<bool> {
        let mut tx = self.writer.begin().await?;
        tx.lock_user(user).await?;
        let checked_at = match warrant {
            Warrant::CheckedAt(version) => version,
            Warrant::Code(hash) => {
                let spend = "DELETE FROM reauth_exchange_codes WHERE hash = $1";
                if tx.run(spend, &[Text(hash)]).await? == 0 {
                    return Ok(false);
                }
                i64::MAX
            }
        };
        let (created, expires) = (Int(token.created_at), Int(token.expires_at));
        let sql = "INSERT INTO reauth_sessions (id, user_id, created_at, last_used_at, expires_at)
            VALUES ($1, $2, $3, $3, $4)";
        tx.run(sql, &[Text(session), Text(user), created, expires]).await?;
        let sql = "
            INSERT INTO reauth_refresh_tokens (id, user_id, session_id, hash, created_at, updated_at,
                expires_at, rotation_count, token_version, global_version)
            SELECT $1, u.id, $3, $4, $5, $5, $6, 0,
                CASE WHEN u.min_version > v.min_version THEN u.min_version ELSE v.min_version END,
                v.min_version
            FROM reauth_users u, reauth_versions v
            WHERE u.id = $2 AND u.min_version <= $7 AND v.min_version <= $7";
        let (id, hash) = (Text(&token.id), Text(&token.hash));
        let args = [id, Text(user), Text(session), hash, created, expires, Int(checked_at)];
        if tx.run(sql, &args).await? == 0 {
            return Ok(false);
        }
        tx.commit().await.map(|()| true)
    }

    /// Replaces `old` by `new`. False if `old` has been replaced or revoked since it was read.
    pub(in crate::issuer) async fn rotate(&self, old: &Record, new: &NewToken) -> Result<bool> {
        let mut tx = self.writer.begin().await?;
        let (old_id, new_id, now) = (Text(&old.id), Text(&new.id), Int(new.created_at));
        let replace = "
            UPDATE reauth_refresh_tokens SET replaced_by = $2, revoked_reason = 'rotated',
                revoked_at = $3, updated_at = $3, last_used_at = $3, salt = NULL
            WHERE id = $1 AND revoked_at IS NULL";
        if !tx.lock_session(old, new.created_at, new.expires_at).await?
            || tx.run(replace, &[old_id, new_id, now]).await? == 0
        {
            return Ok(false);
        }
        // The version is inherited, so a rotation that races a new minimum does not rise above it.
        let sql = "
            INSERT INTO reauth_refresh_tokens (id, user_id, session_id, hash, salt, created_at,
                updated_at, expires_at, rotation_count, token_version, global_version)
            SELECT $2, t.user_id, t.session_id, $4, NULLIF($5, ''), $3, $3, $6,
                t.rotation_count + 1, t.token_version, v.min_version
            FROM reauth_refresh_tokens t, reauth_versions v WHERE t.id = $1";
        let salt = Text(new.salt.as_deref().unwrap_or_default());
        tx.run(sql, &[old_id, new_id, now, Text(&new.hash), salt, Int(new.expires_at)]).await?;
        match tx.commit().await {
            // The client would try the old token again, and be taken for a thief.
            Err(error) if !self.turns_up(&new.id).await => Err(error),
            _ => Ok(true),
        }
    }

    /// Whether a commit whose answer was late or lost has taken effect after all.
    async fn turns_up(&self, id: &str) -> bool {
        let found = async {
            while self.find(id).await.is_err() {
                rt::sleep(Duration::from_millis(250)).await;
            }
        };
        rt::unless(rt::sleep(TIMEOUT), found).await.is_some()
    }

    /// Notes a use that replaces nothing. False if the token has ended since it was read.
    pub(in crate::issuer) async fn touch(&self, token: &Record, now: Millis) -> Result<bool> {
        let mut tx = self.writer.begin().await?;
        let sql = "UPDATE reauth_refresh_tokens SET updated_at = $2, last_used_at = $2, salt = NULL
            WHERE id = $1 AND revoked_at IS NULL";
        if !tx.lock_session(token, now, token.expires_at).await?
            || tx.run(sql, &[Text(&token.id), Int(now)]).await? == 0
        {
            return Ok(false);
        }
        tx.commit().await.map(|()| true)
    }

    pub(in crate::issuer) async fn sessions(
        &self,
        user: &str,
        now: Millis,
    ) -> Result<Vec<Session>> {
        let sql = "
            SELECT s.id, s.created_at, s.last_used_at, s.expires_at, t.rotation_count
            FROM reauth_sessions s
            JOIN reauth_refresh_tokens t ON t.session_id = s.id AND t.revoked_at IS NULL
            JOIN reauth_users u ON u.id = s.user_id
            JOIN reauth_versions v ON v.id = 1
            WHERE s.user_id = $1 AND s.revoked_at IS NULL AND s.expires_at > $2
                AND t.token_version >= u.min_version AND t.token_version >= v.min_version
            ORDER BY s.created_at, s.id";
        let session = |row: &Row| {
            let int = |column| row.int(column).map(Option::unwrap_or_default);
            Ok(Session {
                id: row.text("id")?.unwrap_or_default(),
                created_at: int("created_at")?,
                last_used_at: int("last_used_at")?,
                expires_at: int("expires_at")?,
                rotations: int("rotation_count")?.unsigned_abs(),
            })
        };
        self.reader.rows(sql, &[Text(user), Int(now)]).await?.iter().map(session).collect()
    }
}

impl Tx {
    /// Makes the user's row if there is none.
    pub(super) async fn lock_user(&mut self, user: &str) -> Result<()> {
        let sql = "INSERT INTO reauth_users (id) VALUES ($1)
            ON CONFLICT (id) DO UPDATE SET min_version = reauth_users.min_version";
        self.run(sql, &[Text(user)]).await.map(drop)
    }

    /// False if the session has ended.
    async fn lock_session(&mut self, of: &Record, now: Millis, expires_at: Millis) -> Result<bool> {
        let sql = "UPDATE reauth_sessions SET last_used_at = $2, expires_at = $3
            WHERE id = $1 AND revoked_at IS NULL";
        Ok(self.run(sql, &[Text(&of.session_id), Int(now), Int(expires_at)]).await? == 1)
    }
}
