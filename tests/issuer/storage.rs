use std::time::Duration;

use futures_util::future::try_join_all;
use tonic_reauth::issuer::IssuerErrorKind::*;
use tonic_reauth::issuer::{Database, Issuer};

use crate::site::*;

on_both_databases!(
    only_hashes_are_stored_and_both_kinds_work_either_way,
    deleting_a_user_or_session_deletes_its_tokens,
    a_purge_removes_what_has_expired_and_no_more,
    rows_of_the_first_release_still_work,
    a_database_of_a_newer_release_is_refused,
);

async fn only_hashes_are_stored_and_both_kinds_work_either_way(site: Site) {
    let (plain, slow) = (site.issuer(), site.builder().bcrypt(4).build().unwrap());
    let first = login(&plain, "alice").await;
    let second = slow.refresh(first.refresh_token()).await.unwrap();
    let wrong = format!("{}{}", &second.refresh_token()[..37], "A".repeat(43));
    assert_eq!(slow.refresh(&wrong).await.unwrap_err().kind(), Invalid);
    let third = plain.refresh(second.refresh_token()).await.unwrap();

    let rows = site.select("hash, salt", "refresh_tokens ORDER BY id").await;
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| row.starts_with("$2b$04$"))),
        [false, true, false]
    );
    for tokens in [first, second, third] {
        let secret = tokens.refresh_token().split_once('.').unwrap().1;
        assert!(secret.len() == 43 && !format!("{rows:?} {tokens:?} {plain:?}").contains(secret));
    }
}

async fn deleting_a_user_or_session_deletes_its_tokens(site: Site) {
    let (issuer, odd) = (site.issuer(), "'; DROP TABLE reauth_users; --é");
    let [first, second, _] =
        [login(&issuer, odd).await, login(&issuer, odd).await, login(&issuer, "b").await];
    issuer.refresh(first.refresh_token()).await.unwrap();
    issuer.create_code(odd).await.unwrap();

    assert!(issuer.delete_session(first.session_id()).await.unwrap());
    assert_eq!(site.select("user_id", "refresh_tokens ORDER BY id").await, [odd, "b"]);
    assert!(issuer.delete_user(odd).await.unwrap() && !issuer.delete_user(odd).await.unwrap());
    assert_eq!(site.select("user_id", "refresh_tokens").await, ["b"]);
    assert!(site.select("hash", "exchange_codes").await.is_empty());
    assert_eq!(refusal(&issuer, &second).await, NotFound);
}

async fn a_purge_removes_what_has_expired_and_no_more(site: Site) {
    let issuer = site.builder().grace_period(Duration::from_secs(10)).build().unwrap();
    let four_days = Duration::from_secs(4 * 24 * 60 * 60);
    let (active, _idle) = (login(&issuer, "active").await, login(&issuer, "idle").await);
    issuer.create_code("idle").await.unwrap();
    site.age(four_days).await;
    let active = issuer.refresh(active.refresh_token()).await.unwrap();
    site.age(four_days).await;

    assert_eq!(issuer.purge().await.unwrap(), 2);
    assert_eq!(site.select("user_id, salt", "refresh_tokens").await, ["active -"]);
    assert_eq!(site.select("user_id", "sessions").await, ["active"]);
    assert!(site.select("hash", "exchange_codes").await.is_empty());
    issuer.refresh(active.refresh_token()).await.unwrap();
}

async fn rows_of_the_first_release_still_work(site: Site) {
    let id = "0193e000-0000-7000-8000-000000000000";
    site.execute(&format!(
        "INSERT INTO reauth_users (id) VALUES ('alice');
         INSERT INTO reauth_sessions (id, user_id, created_at, last_used_at, expires_at)
         VALUES ('s', 'alice', 1, 1, 9000000000000);
         INSERT INTO reauth_refresh_tokens (id, user_id, session_id, hash, created_at, updated_at,
             expires_at, rotation_count, token_version, global_version)
         VALUES ('{id}', 'alice', 's', 'ZtNPunH49FD35FWYhT5Tv8I7vRKQJ8uxMaL0_9eHjNA', 1, 1, 9000000000000, 0, 1, 1)"
    ))
    .await;
    let tokens = site.issuer().refresh(&format!("{id}.{}", "a".repeat(43))).await.unwrap();
    assert_eq!((tokens.user().id(), tokens.session_id()), ("alice", "s"));
}

async fn a_database_of_a_newer_release_is_refused(site: Site) {
    site.execute("UPDATE reauth_migrations SET version = 9999").await;
    let error = Database::connect(&site.url).await.unwrap_err();
    assert!(error.to_string().contains("from a newer release"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_can_set_up_a_new_file_at_once() {
    let dir = tempfile::tempdir().unwrap();
    for round in 0..5 {
        let url = format!("sqlite://{}/{round}.db", dir.path().display());
        try_join_all((0..4).map(|_| Database::connect(&url))).await.unwrap();
    }
}

#[tokio::test]
async fn a_database_in_memory_works_and_a_bad_url_is_not_quoted() {
    let database = Database::connect("sqlite::memory:").await.unwrap();
    let issuer = Issuer::builder(database, key(), Everyone::default()).build().unwrap();
    issuer.refresh(login(&issuer, "alice").await.refresh_token()).await.unwrap();

    for url in [
        "auth.db",
        "mysql://me:hunter2@db",
        "postgres://me:hunter2@db:port",
        "sqlite://a?hunter2=1",
    ] {
        let error = Database::connect(url).await.unwrap_err();
        assert!(error.kind() == Misconfigured && !error.to_string().contains("hunter2"), "{error}");
    }
}

#[cfg(all(feature = "issuer-postgres", unix))]
#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/interop"]
async fn a_crash_of_postgres_is_an_outage_and_no_logout() {
    let mut server = crate::common::postgres::Postgres::start().await;
    let issuer = Site::at(server.url.clone(), ()).await.issuer();
    let tokens = login(&issuer, "alice").await;
    server.stop();
    assert_eq!(refusal(&issuer, &tokens).await, Unavailable);
    server.resume().await;
    issuer.refresh(tokens.refresh_token()).await.unwrap();
}

#[cfg(all(feature = "issuer-postgres", unix))]
#[tokio::test]
#[ignore = "needs PostgreSQL: run scripts/interop"]
async fn a_commit_that_lands_after_its_timeout_still_gives_the_client_its_tokens() {
    let site = Site::postgres().await;
    let tokens = login(&site.issuer(), "alice").await;
    site.execute(
        "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN PERFORM pg_sleep(11); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON reauth_refresh_tokens
             INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION stall()",
    )
    .await;
    let tokens = site.issuer().refresh(tokens.refresh_token()).await.unwrap();
    site.execute("DROP TRIGGER stall ON reauth_refresh_tokens").await;
    site.issuer().refresh(tokens.refresh_token()).await.unwrap();
}
