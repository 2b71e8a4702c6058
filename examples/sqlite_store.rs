//! A store of your own, on SQLite, and the conformance suite run on it.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use sqlx::sqlite::{SqliteConnectOptions, SqlitePool};
use tonic_reauth::store::{StoreLock, TokenStore};
use tonic_reauth::testing::StoreSuite;
use tonic_reauth::{BoxError, CachedTokens};

struct SqliteStore {
    pool: SqlitePool,
    path: PathBuf,
}

impl SqliteStore {
    /// Keep `path` in a folder that only its owner can read.
    async fn open(path: &Path) -> Result<Self, BoxError> {
        let options = SqliteConnectOptions::new().filename(path).create_if_missing(true);
        let pool = SqlitePool::connect_with(options).await?;
        let schema = "
            CREATE TABLE IF NOT EXISTS tokens (account TEXT PRIMARY KEY, id_token TEXT NOT NULL,
                refresh_token TEXT NOT NULL, issued_at REAL, expires_at REAL);
            CREATE TABLE IF NOT EXISTS locks (id INTEGER PRIMARY KEY, account TEXT UNIQUE)";
        sqlx::raw_sql(schema).execute(&pool).await?;
        Ok(Self { pool, path: path.to_owned() })
    }
}

impl TokenStore for SqliteStore {
    async fn load(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        let sql =
            "SELECT id_token, refresh_token, issued_at, expires_at FROM tokens WHERE account = ?";
        let row: Option<(String, String, Option<f64>, Option<f64>)> =
            sqlx::query_as(sql).bind(account).fetch_optional(&self.pool).await?;
        let Some((id_token, refresh_token, issued_at, expires_at)) = row else { return Ok(None) };
        let mut tokens = CachedTokens::new(id_token).with_refresh_token(refresh_token);
        if let Some(seconds) = issued_at {
            tokens = tokens.with_issued_at(UNIX_EPOCH + Duration::try_from_secs_f64(seconds)?);
        }
        if let Some(seconds) = expires_at {
            tokens = tokens.with_expires_at(UNIX_EPOCH + Duration::try_from_secs_f64(seconds)?);
        }
        Ok(Some(tokens))
    }

    async fn save(&self, account: &str, tokens: &CachedTokens) -> Result<(), BoxError> {
        let seconds =
            |at: SystemTime| at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        sqlx::query("REPLACE INTO tokens VALUES (?, ?, ?, ?, ?)")
            .bind(account)
            .bind(tokens.id_token())
            .bind(tokens.refresh_token().unwrap_or_default())
            .bind(tokens.issued_at().map(seconds))
            .bind(tokens.expires_at().map(seconds))
            .execute(&self.pool)
            .await?;
        Ok(())
    }

    async fn clear(&self, account: &str) -> Result<(), BoxError> {
        let delete = sqlx::query("DELETE FROM tokens WHERE account = ?").bind(account);
        delete.execute(&self.pool).await?;
        Ok(())
    }

    async fn list(&self) -> Result<Vec<String>, BoxError> {
        Ok(sqlx::query_scalar("SELECT account FROM tokens").fetch_all(&self.pool).await?)
    }

    /// A transaction would lock the whole database for as long as a login takes. A file for each
    /// account does not, and the system releases it when its holder dies.
    async fn lock(&self, account: &str) -> Result<StoreLock, BoxError> {
        let sql = "INSERT INTO locks (account) VALUES (?)
            ON CONFLICT DO UPDATE SET account = account RETURNING id";
        let id: i64 = sqlx::query_scalar(sql).bind(account).fetch_one(&self.pool).await?;
        let file = File::create(self.path.with_extension(format!("{id}.lock")))?;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(StoreLock::new(file)),
                Err(TryLockError::WouldBlock) => {
                    tokio::time::sleep(Duration::from_millis(10)).await
                }
                Err(TryLockError::Error(error)) => return Err(error.into()),
            }
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("tokens.db");
    StoreSuite::new(SqliteStore::open(&path).await?, SqliteStore::open(&path).await?).run().await?;
    println!("the SQLite store passes the conformance suite");
    Ok(())
}
