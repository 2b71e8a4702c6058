//! One way to run a statement on either database.

use std::time::Duration;

use sqlx::{Row as _, Transaction};

use crate::issuer::{IssuerError, IssuerErrorKind};
use crate::rt;

/// How long one statement may take, the wait for a connection included.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);

pub(super) type Result<T> = std::result::Result<T, IssuerError>;

#[derive(Clone)]
pub(super) enum Pool {
    #[cfg(feature = "issuer-sqlite")]
    Sqlite(sqlx::SqlitePool),
    #[cfg(feature = "issuer-postgres")]
    Postgres(sqlx::PgPool),
}

/// Rolls back when it is dropped.
pub(super) enum Tx {
    #[cfg(feature = "issuer-sqlite")]
    Sqlite(Transaction<'static, sqlx::Sqlite>),
    #[cfg(feature = "issuer-postgres")]
    Postgres(Transaction<'static, sqlx::Postgres>),
}

pub(super) enum Row {
    #[cfg(feature = "issuer-sqlite")]
    Sqlite(sqlx::sqlite::SqliteRow),
    #[cfg(feature = "issuer-postgres")]
    Postgres(sqlx::postgres::PgRow),
}

/// The same code for each variant. `$wrap` names the matching variant of another of these enums.
macro_rules! either {
    ($value:expr, $enum:ident($inner:pat) $(, $other:ident as $wrap:ident)? => $code:expr) => {
        match $value {
            #[cfg(feature = "issuer-sqlite")]
            $enum::Sqlite($inner) => {
                $(let $wrap = $other::Sqlite;)?
                $code
            }
            #[cfg(feature = "issuer-postgres")]
            $enum::Postgres($inner) => {
                $(let $wrap = $other::Postgres;)?
                $code
            }
        }
    };
}
pub(super) use either;

#[derive(Clone, Copy)]
pub(super) enum Arg<'a> {
    Text(&'a str),
    Int(i64),
}

macro_rules! query {
    ($sql:expr, $args:expr) => {
        $args.iter().fold(sqlx::query($sql), |query, arg| match *arg {
            Arg::Text(text) => query.bind(text),
            Arg::Int(int) => query.bind(int),
        })
    };
}

impl Pool {
    /// SQLite locks the whole file.
    pub(super) fn locks_rows(&self) -> bool {
        match self {
            #[cfg(feature = "issuer-sqlite")]
            Self::Sqlite(_) => false,
            #[cfg(feature = "issuer-postgres")]
            Self::Postgres(_) => true,
        }
    }

    pub(super) async fn rows(&self, sql: &'static str, args: &[Arg<'_>]) -> Result<Vec<Row>> {
        either!(self, Self(pool), Row as row => {
            Ok(timed(query!(sql, args).fetch_all(pool)).await?.into_iter().map(row).collect())
        })
    }

    /// Returns the number of rows changed.
    pub(super) async fn run(&self, sql: &'static str, args: &[Arg<'_>]) -> Result<u64> {
        let mut tx = self.begin().await?;
        let changed = tx.run(sql, args).await?;
        tx.commit().await.map(|()| changed)
    }

    pub(super) async fn begin(&self) -> Result<Tx> {
        let begin = match self {
            #[cfg(feature = "issuer-sqlite")]
            Self::Sqlite(_) => "BEGIN IMMEDIATE",
            // Each statement must see what was committed while the one before it waited for a lock.
            // The timeouts keep a frozen replica's locks from tying up the others' connections.
            #[cfg(feature = "issuer-postgres")]
            Self::Postgres(_) => {
                "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '5s';
                 SET LOCAL idle_in_transaction_session_timeout = '15s'"
            }
        };
        either!(self, Self(pool), Tx as tx => timed(pool.begin_with(begin)).await.map(tx))
    }
}

impl Tx {
    /// Returns the number of rows changed.
    pub(super) async fn run(&mut self, sql: &'static str, args: &[Arg<'_>]) -> Result<u64> {
        either!(self, Self(tx) => Ok(timed(query!(sql, args).execute(&mut **tx)).await?.rows_affected()))
    }

    pub(super) async fn commit(self) -> Result<()> {
        either!(self, Self(tx) => timed(tx.commit()).await)
    }
}

impl Row {
    pub(super) fn text(&self, column: &str) -> Result<Option<String>> {
        either!(self, Self(row) => row.try_get(column).map_err(outage))
    }

    pub(super) fn int(&self, column: &str) -> Result<Option<i64>> {
        either!(self, Self(row) => row.try_get(column).map_err(outage))
    }
}

async fn timed<T>(work: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    let done = rt::unless(rt::sleep(TIMEOUT), work).await;
    done.ok_or_else(|| outage(format!("no answer within {TIMEOUT:?}")))?.map_err(outage)
}

/// Keeps the message alone: the details of an error can quote a row.
pub(super) fn outage(error: impl std::fmt::Display) -> IssuerError {
    IssuerError::new(IssuerErrorKind::Unavailable, format!("database: {error}"))
}
