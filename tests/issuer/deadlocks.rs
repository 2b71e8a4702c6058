//! No two operations lock the rows of PostgreSQL in opposite orders.

use tonic_reauth::issuer::{IssuedTokens, Issuer, IssuerError, RevocationReason};

use crate::site::*;

#[derive(Clone, Copy, Debug)]
enum Operation {
    Purge,
    RevokeUser,
    DeleteUser,
    DeleteSession,
    RaiseGlobalVersion,
    Reuse,
}

impl Operation {
    const ALL: [Self; 6] = [
        Self::Purge,
        Self::RevokeUser,
        Self::DeleteUser,
        Self::DeleteSession,
        Self::RaiseGlobalVersion,
        Self::Reuse,
    ];

    async fn run(self, issuer: &Issuer, spent: &IssuedTokens) -> Result<(), IssuerError> {
        match self {
            Self::Purge => issuer.purge().await.map(drop),
            Self::RevokeUser => {
                issuer.revoke_user("alice", RevocationReason::PasswordChange).await.map(drop)
            }
            Self::DeleteUser => issuer.delete_user("alice").await.map(drop),
            Self::DeleteSession => issuer.delete_session("s1").await.map(drop),
            Self::RaiseGlobalVersion => issuer.raise_global_version().await,
            Self::Reuse => match issuer.refresh(spent.refresh_token()).await {
                Err(error) if error.is_refusal() => Ok(()),
                other => other.map(|_| panic!("a spent token was accepted")),
            },
        }
    }
}

/// Plans as for large tables, and a trigger's function that holds each row for a moment.
const SET_UP: &str = "
    ALTER DATABASE postgres SET enable_seqscan = off;
    ALTER DATABASE postgres SET enable_bitmapscan = off;
    ALTER DATABASE postgres SET enable_hashagg = off;
    ALTER DATABASE postgres SET jit = off;
    CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_sleep(0.02); RETURN COALESCE(NEW, OLD); END'";

/// Rows that have expired. By id and by expiry, they are in the reverse of their order on disk.
const EXPIRED: &str = "
    TRUNCATE reauth_users CASCADE;
    INSERT INTO reauth_users (id) VALUES ('alice');
    INSERT INTO reauth_sessions (id, user_id, created_at, last_used_at, expires_at)
        SELECT 's' || n, 'alice', 0, 0, n FROM generate_series(3, 1, -1) n;
    INSERT INTO reauth_refresh_tokens (id, user_id, session_id, hash, created_at, updated_at,
            expires_at, revoked_at, rotation_count, token_version, global_version)
        SELECT 't' || n, 'alice', 's' || GREATEST(n - 2, 1), n, 0, 0, n,
            CASE WHEN n < 3 THEN 0 END, 0, 1, 1 FROM generate_series(5, 1, -1) n;
    INSERT INTO reauth_exchange_codes SELECT n, 'alice', n FROM generate_series(3, 1, -1) n";

/// Runs each pair of operations at once, while every change to a row of `table` is slow.
async fn deadlocks_on(table: &str) -> Vec<String> {
    let site = Site::postgres().await;
    site.execute(&format!(
        "{SET_UP}; CREATE TRIGGER linger BEFORE UPDATE OR DELETE ON reauth_{table}
            FOR EACH ROW EXECUTE FUNCTION linger()"
    ))
    .await;
    let one = site.replica().await.build().unwrap();
    let other = site.replica().await.build().unwrap();
    let mut failures = Vec::new();
    for (index, first) in Operation::ALL.into_iter().enumerate() {
        for &second in &Operation::ALL[index..] {
            site.execute(EXPIRED).await;
            let spent = login(&one, "alice").await;
            one.refresh(spent.refresh_token()).await.unwrap();
            let (a, b) = tokio::join!(first.run(&one, &spent), second.run(&other, &spent));
            let error = a.and(b).err();
            failures.extend(error.map(|error| format!("{table}, {first:?}, {second:?}: {error}")));
        }
    }
    failures
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/interop"]
async fn no_pair_of_operations_deadlocks() {
    let mut failures = Vec::new();
    for table in ["sessions", "refresh_tokens", "exchange_codes"] {
        failures.extend(deadlocks_on(table).await);
    }
    assert!(failures.is_empty(), "{failures:#?}");
}
