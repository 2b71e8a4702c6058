//! Refreshes a second, with 100,000 and with 1,000,000 tokens stored, on SQLite and on PostgreSQL.
//!
//! Both sync each commit. The stored tokens are those of 10 rotations a session, with random hashes.
//! The two sizes take turns, and the tokens that a round adds are taken out again.

mod common;
#[allow(dead_code)]
#[path = "../tests/common/peer.rs"]
mod peer;
#[path = "../tests/common/postgres.rs"]
mod postgres;

use std::time::Instant;

use futures_util::{StreamExt as _, stream};
use sqlx::{AnyPool, AssertSqlSafe};
use tonic_reauth::BoxError;
use tonic_reauth::issuer::{Algorithm, Credentials, Database, Issuer, SigningKey, User, Users};

use crate::common::median;
use crate::postgres::Postgres;

const SESSIONS: usize = 2000;
const CALLERS: usize = 16;
const ROUNDS: usize = 15;

struct Anyone;

impl Users for Anyone {
    async fn authenticate(&self, credentials: &Credentials) -> Result<Option<User>, BoxError> {
        self.find(credentials.username()).await
    }

    async fn find(&self, id: &str) -> Result<Option<User>, BoxError> {
        Ok(Some(User::new(id)))
    }
}

struct Site {
    issuer: Issuer,
    direct: AnyPool,
    tokens: Vec<String>,
}

impl Site {
    async fn filled(url: &str, stored: usize) -> Self {
        let key = SigningKey::new("k", Algorithm::Hs256, [7; 32]).unwrap();
        let issuer =
            Issuer::builder(Database::connect(url).await.unwrap(), key, Anyone).build().unwrap();
        let direct = AnyPool::connect(url).await.unwrap();
        let (random, settle) = match url.starts_with("sqlite") {
            true => ("lower(hex(randomblob(21)))", "PRAGMA wal_checkpoint(TRUNCATE)"),
            false => ("md5(random()::text) || 'aaaaaaaaaaa'", "ANALYZE; CHECKPOINT"),
        };
        let series = |count| {
            format!(
                "WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {count})"
            )
        };
        let (filler, never) = (stored - SESSIONS, 9_000_000_000_000u64);
        let (sessions, tokens) = (series(filler / 10), series(filler));
        let id = |n: &str| format!("'00000000-0000-7000-8000-' || (100000000000 + {n})");
        let (own, session) = (id("i"), id("i / 10"));
        let fill = format!(
            "{sessions} INSERT INTO reauth_users (id) SELECT 'user-' || i FROM n;
             {sessions} INSERT INTO reauth_sessions (id, user_id, created_at, last_used_at, expires_at)
                 SELECT {own}, 'user-' || i, 0, 0, {never} FROM n;
             {tokens} INSERT INTO reauth_refresh_tokens (id, user_id, session_id, hash, created_at,
                 updated_at, expires_at, rotation_count, token_version, global_version)
                 SELECT {own}, 'user-' || (i / 10), {session}, {random}, 0, 0, {never} + i, 0, 1, 1 FROM n"
        );
        sqlx::raw_sql(AssertSqlSafe(fill)).execute(&direct).await.unwrap();
        // Their names fall between the others', so that their rows are all over the indexes of users.
        let login = async |n| {
            let name = format!("user-{}-live", n * (filler / 10) / SESSIONS);
            issuer.issue(User::new(name)).await.unwrap().refresh_token().to_owned()
        };
        let tokens = stream::iter(0..SESSIONS).map(login).buffered(CALLERS).collect().await;
        sqlx::raw_sql(settle).execute(&direct).await.unwrap();
        Self { issuer, direct, tokens }
    }

    async fn refreshes_a_second(&mut self) -> f64 {
        fastrand::shuffle(&mut self.tokens);
        let refresh = |token: String| {
            let issuer = self.issuer.clone();
            tokio::spawn(
                async move { issuer.refresh(&token).await.unwrap().refresh_token().to_owned() },
            )
        };
        let (start, old) = (Instant::now(), stream::iter(std::mem::take(&mut self.tokens)));
        let new = old.map(refresh).buffer_unordered(CALLERS).map(Result::unwrap).collect().await;
        let rate = SESSIONS as f64 / start.elapsed().as_secs_f64();
        self.tokens = new;
        let added = "DELETE FROM reauth_refresh_tokens WHERE id > '01' AND replaced_by IS NOT NULL";
        sqlx::raw_sql(added).execute(&self.direct).await.unwrap();
        rate
    }
}

async fn compare(name: &str, small: &str, large: &str) {
    let (mut small, mut large) =
        (Site::filled(small, 100_000).await, Site::filled(large, 1_000_000).await);
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let (small, large) = (small.refreshes_a_second().await, large.refreshes_a_second().await);
        rounds.push([small, large, small / large]);
    }
    let [small, large, ratio] =
        [0, 1, 2].map(|column| median(rounds.iter().map(|round| round[column])));
    println!("{name:<12}{small:>12.0}{large:>12.0}{ratio:>9.2}x");
}

#[tokio::main]
async fn main() {
    sqlx::any::install_default_drivers();
    println!("{:<12}{:>12}{:>12}{:>10}", "", "100,000", "1,000,000", "ratio");
    let dir = tempfile::tempdir().unwrap();
    let file = |name| format!("sqlite://{}/{name}.db", dir.path().display());
    compare("SQLite", &file("small"), &file("large")).await;
    let (small, large) = (Postgres::start().await, Postgres::start().await);
    compare("PostgreSQL", &small.url, &large.url).await;
}
