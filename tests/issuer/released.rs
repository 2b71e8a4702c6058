//! Databases that the first release wrote, and the tokens that it gave out.

use std::collections::HashMap;
use std::path::Path;

use sqlx::{AssertSqlSafe, Connection as _};
use tonic_reauth::issuer::IssuerErrorKind::*;

use crate::site::*;

fn fixture(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/issuer");
    std::fs::read_to_string(folder.join(name)).unwrap()
}

async fn each_token_is_what_it_was(site: Site, tokens: &str) {
    let tokens: HashMap<String, String> = serde_json::from_str(&fixture(tokens)).unwrap();
    let issuer = site.issuer();
    let user_of = async |name: &str| {
        let issued = issuer.refresh(&tokens[name]).await;
        issued.map(|issued| issued.user().id().to_owned()).map_err(|error| error.kind())
    };
    let sessions = issuer.sessions("rotated").await.unwrap();
    assert_eq!(Vec::from_iter(sessions.iter().map(|session| session.rotations())), [1]);
    assert_eq!(issuer.purge().await.unwrap(), 0);

    assert_eq!(user_of("live").await.unwrap(), "live");
    assert_eq!(user_of("bcrypt").await.unwrap(), "bcrypt");
    assert_eq!(user_of("revoked").await, Err(Revoked));
    assert_eq!(user_of("outdated").await, Err(Revoked));
    assert_eq!(user_of("successor").await.unwrap(), "rotated");
    assert_eq!(user_of("rotated").await, Err(Reused));
    assert!(issuer.sessions("rotated").await.unwrap().is_empty());
    assert_eq!(issuer.exchange(&tokens["code"]).await.unwrap().user().id(), "code");
}

#[tokio::test]
async fn a_sqlite_database_of_the_first_release_opens_whole() {
    let dir = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}?mode=rwc", dir.path().join("auth.db").display());
    let mut empty = sqlx::SqliteConnection::connect(&url).await.unwrap();
    // The dump has its tables by name, so a row can come before the one that it refers to.
    let dump = format!("PRAGMA foreign_keys = OFF; {}", fixture("sqlite.sql"));
    sqlx::raw_sql(AssertSqlSafe(dump)).execute(&mut empty).await.unwrap();
    empty.close().await.unwrap();
    each_token_is_what_it_was(Site::at(url, dir).await, "sqlite-tokens.json").await;
}

#[cfg(all(feature = "issuer-postgres", unix))]
#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/interop"]
async fn a_postgres_database_of_the_first_release_opens_whole() {
    let server = crate::common::postgres::Postgres::start().await;
    let mut empty = sqlx::PgConnection::connect(&server.url).await.unwrap();
    let dump = fixture("postgres.sql");
    sqlx::raw_sql(AssertSqlSafe(dump)).execute(&mut empty).await.unwrap();
    each_token_is_what_it_was(Site::at(server.url.clone(), server).await, "postgres-tokens.json")
        .await;
}
