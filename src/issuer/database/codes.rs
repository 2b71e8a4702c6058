//! Exchange codes. `start_session` spends them.

use super::sql::Arg::{Int, Text};
use super::sql::Result;
use super::{Database, Millis};

impl Database {
    pub(in crate::issuer) async fn add_code(
        &self,
        hash: &str,
        user: &str,
        expires_at: Millis,
    ) -> Result<()> {
        let mut tx = self.writer.begin().await?;
        tx.lock_user(user).await?;
        let sql =
            "INSERT INTO reauth_exchange_codes (hash, user_id, expires_at) VALUES ($1, $2, $3)";
        tx.run(sql, &[Text(hash), Text(user), Int(expires_at)]).await?;
        tx.commit().await
    }

    /// The code's user and expiry.
    pub(in crate::issuer) async fn find_code(
        &self,
        hash: &str,
    ) -> Result<Option<(String, Millis)>> {
        let sql = "SELECT user_id, expires_at FROM reauth_exchange_codes WHERE hash = $1";
        let Some(row) = self.reader.rows(sql, &[Text(hash)]).await?.pop() else { return Ok(None) };
        Ok(row.text("user_id")?.zip(row.int("expires_at")?))
    }
}
