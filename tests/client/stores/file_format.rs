//! What the token file may hold: earlier releases' files, and files that people have edited.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use tonic_reauth::store::{FileStore, TokenStore};

use super::file::{YOU, store};

/// Written by the first release's `FileStore`. Never edit it.
const FIRST_RELEASE: &str = include_str!("../../fixtures/tokens-0.1.json");

async fn assert_holds_the_first_releases_accounts(store: &FileStore) {
    let accounts = [
        ("api \"key\"", "id-4", None, None, None),
        ("service", "id-3", None, None, Some(1_720_000_000.0)),
        (YOU, "id-1", Some("refresh-1"), Some(1_719_996_400.0), Some(1_720_000_000.5)),
        ("zoë@例え.jp 🏠", "id-2", Some("refresh-2"), None, None),
        ("Ångström", "", Some("refresh-5"), None, None),
    ];
    assert_eq!(store.list().await.unwrap(), accounts.map(|account| account.0));
    let seconds = |at: SystemTime| at.duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
    for expected @ (account, ..) in accounts {
        let tokens = store.load(account).await.unwrap().unwrap();
        let [issue, expiry] = [tokens.issued_at(), tokens.expires_at()].map(|at| at.map(seconds));
        assert_eq!((account, tokens.id_token(), tokens.refresh_token(), issue, expiry), expected);
    }
}

#[tokio::test]
async fn the_first_releases_file_opens_whole_and_is_written_the_same() {
    let (_dir, store) = store();
    fs::write(store.path(), FIRST_RELEASE).unwrap();
    assert_holds_the_first_releases_accounts(&store).await;
    for account in store.list().await.unwrap() {
        store.save(&account, &store.load(&account).await.unwrap().unwrap()).await.unwrap();
    }
    assert_eq!(fs::read_to_string(store.path()).unwrap(), FIRST_RELEASE);
}
