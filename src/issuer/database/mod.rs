//! The issuer's records, in SQL that SQLite and PostgreSQL both take.
//!
//! SQLite has one writer at a time. On PostgreSQL, every change to a session's tokens first locks the
//! session's row, so a revocation sees the successor of a rotation that it raced, or the rotation sees
//! the revocation. Rows are locked in the order: versions, user, session, token. Whoever waits for
//! several rows of one table first locks a row above them. A purge locks none above, so it skips the
//! rows that others hold.

mod codes;
mod connect;
mod record;
mod revoke;
mod sql;
mod tokens;

use std::fmt;

pub(super) use self::record::{Millis, NewToken, Record, Warrant, millis, now};
pub use self::record::{RevocationReason, Session};
use self::sql::Pool;

/// Where an [`Issuer`](super::Issuer) keeps its sessions. Clones share the connections.
#[derive(Clone)]
pub struct Database {
    reader: Pool,
    /// For SQLite, one connection: writers that queue here do not poll for the file's lock.
    writer: Pool,
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").finish_non_exhaustive()
    }
}
