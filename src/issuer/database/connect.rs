//! Opens a database, and brings its tables up to date.

use std::time::Duration;

use sqlx::SqlSafeStr as _;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};

use super::Database;
use super::sql::{Pool, Result, either, outage};
use crate::issuer::IssuerError;

/// Databases hold a checksum of each, so a released migration never changes.
const MIGRATIONS: [(i64, &str, &str); 1] = [(1, "tokens", include_str!("0001_tokens.sql"))];

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

impl Database {
    /// Opens `sqlite://path`, `sqlite::memory:` or `postgres://user:password@host/name`, and creates or
    /// migrates its tables, whose names start with `reauth_`. A missing SQLite file is created.
    ///
    /// SQLite runs in WAL mode and syncs each commit. On PostgreSQL, the pool has up to 10 connections.
    /// The issuer waits 5 seconds for a connection or a row lock, and 10 seconds for a statement.
    ///
    /// # Errors
    ///
    /// If the URL is not valid or its feature is off, the database cannot be reached, or a newer
    /// release has migrated it. In the last case, upgrade this program.
    pub async fn connect(url: &str) -> Result<Self> {
        match url.split(':').next().unwrap_or_default() {
            #[cfg(feature = "issuer-sqlite")]
            "sqlite" => {
                // SQLite has no lock for a process that meets another's setting up of a new file.
                for _ in 0..3 {
                    match sqlite(url).await {
                        Ok(database) => return Ok(database),
                        Err(_) => {
                            crate::rt::sleep(Duration::from_millis(fastrand::u64(20..200))).await
                        }
                    }
                }
                sqlite(url).await
            }
            #[cfg(feature = "issuer-postgres")]
            "postgres" | "postgresql" => postgres(url).await,
            _ => Err(IssuerError::misconfigured(
                "the database URL must start with `sqlite:` (feature `issuer-sqlite`) \
                 or `postgres:` (feature `issuer-postgres`)",
            )),
        }
    }

    async fn migrated(self) -> Result<Self> {
        let migrations = MIGRATIONS.map(|(version, name, sql)| {
            // A checkout on Windows must come to the same checksum.
            let sql = sqlx::AssertSqlSafe(sql.replace("\r\n", "\n")).into_sql_str();
            Migration::new(version, name.into(), MigrationType::Simple, sql, false)
        });
        let mut migrator = Migrator::with_migrations(migrations.into());
        // The application may keep migrations of its own in this database.
        migrator.dangerous_set_table_name("reauth_migrations");
        match either!(&self.writer, Pool(pool) => migrator.run(pool).await) {
            Ok(()) => Ok(self),
            Err(MigrateError::VersionMissing(version)) => Err(IssuerError::misconfigured(format!(
                "the database has migration {version}, from a newer release"
            ))),
            Err(error) => Err(outage(error)),
        }
    }
}

/// The parser's own message can quote the URL, and so a password.
fn bad_url(_: sqlx::Error) -> IssuerError {
    IssuerError::misconfigured("the database URL is not valid")
}

#[cfg(feature = "issuer-sqlite")]
async fn sqlite(url: &str) -> Result<Database> {
    use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions};

    let options: SqliteConnectOptions = url.parse().map_err(bad_url)?;
    // A database with no file lives in its one connection.
    let fileless = url.contains(":memory:")
        || url.contains("mode=memory")
        || options.get_filename().as_os_str().is_empty();
    let options = options.create_if_missing(true).foreign_keys(true);
    let pool = SqlitePoolOptions::new().acquire_timeout(CONNECT_TIMEOUT).test_before_acquire(false);
    let one = pool.clone().max_connections(1).idle_timeout(None).max_lifetime(None);
    let writer = one.connect_with(options.clone().journal_mode(SqliteJournalMode::Wal));
    let writer = Pool::Sqlite(writer.await.map_err(outage)?);
    let reader = match fileless {
        true => writer.clone(),
        false => Pool::Sqlite(pool.max_connections(4).connect_lazy_with(options)),
    };
    Database { reader, writer }.migrated().await
}

#[cfg(feature = "issuer-postgres")]
async fn postgres(url: &str) -> Result<Database> {
    let pool = sqlx::postgres::PgPoolOptions::new().acquire_timeout(CONNECT_TIMEOUT);
    let pool =
        Pool::Postgres(pool.connect_with(url.parse().map_err(bad_url)?).await.map_err(outage)?);
    Database { reader: pool.clone(), writer: pool }.migrated().await
}

#[cfg(test)]
mod tests {
    use aws_lc_rs::digest::{SHA384, digest};

    #[test]
    fn released_migrations_never_change() {
        let sums =
            super::MIGRATIONS.map(|(.., sql)| digest(&SHA384, sql.replace('\r', "").as_bytes()));
        assert_eq!(
            sums.map(|sum| format!("{:02x?}", &sum.as_ref()[..6])),
            ["[7b, f2, c3, 24, 70, 22]"]
        );
    }
}
