//! The token file among modes, links, other programs' locks and `kill -9`.

use std::fs::{self, File};
use std::io::{BufRead as _, BufReader};
use std::os::unix::fs::{PermissionsExt as _, symlink};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use tonic_reauth::store::{FileStore, TokenStore};
use tonic_reauth::testing::MockAuth;
use tonic_reauth::{CachedTokens, RefreshFailureAction, TokenManager};

use super::file::{YOU, store};
use crate::common::{Role, promptly};

fn mode(path: impl AsRef<Path>) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[tokio::test]
async fn only_the_owner_can_read_what_is_made() {
    let (dir, _) = store();
    let store = FileStore::new(dir.path().join("app/tokens.json"));
    store.save(YOU, &CachedTokens::new("id")).await.unwrap();
    assert_eq!((mode(dir.path().join("app")), mode(store.path())), (0o700, 0o600));
}

#[tokio::test]
async fn a_linked_file_stays_linked() {
    let (dir, store) = store();
    symlink("real.json", store.path()).unwrap();
    store.save(YOU, &CachedTokens::new("id")).await.unwrap();
    assert!(store.path().is_symlink());
    assert_eq!(FileStore::new(dir.path().join("real.json")).list().await.unwrap(), [YOU]);
}

#[tokio::test]
async fn a_folder_in_the_files_place_is_an_error_that_names_it() {
    let (_dir, store) = store();
    fs::create_dir(store.path()).unwrap();
    let error = store.save(YOU, &CachedTokens::new("id")).await.unwrap_err().to_string();
    assert!(error.ends_with("tokens.json`: it is not a file"), "{error}");
}

#[tokio::test]
async fn a_save_waits_for_the_lock_that_the_python_client_takes() {
    let (dir, store) = store();
    let lock = File::create(dir.path().join("tokens.json.lock")).unwrap();
    lock.lock().unwrap();
    let tokens = CachedTokens::new("id");
    let mut save = std::pin::pin!(store.save(YOU, &tokens));
    tokio::time::timeout(Duration::from_millis(200), &mut save).await.unwrap_err();
    fs::write(store.path(), r#"{"python": {"id_token": "p"}}"#).unwrap();
    lock.unlock().unwrap();

    promptly(save).await.unwrap();
    assert_eq!(store.list().await.unwrap(), ["python", YOU]);
}

#[tokio::test]
async fn two_hundred_kills_during_saves_leave_the_file_whole() {
    let pair = |n: u32| {
        let text = format!("{n:08}").repeat(100);
        CachedTokens::new(&text).with_refresh_token(text)
    };
    if let Some(path) = Role::given() {
        let store = FileStore::new(path);
        for n in 0..100_000 {
            store.save(YOU, &pair(n)).await.unwrap();
            eprintln!("saved");
        }
        return;
    }

    let (dir, store) = store();
    store.save("other", &pair(7)).await.unwrap();
    let (mut random, mut cut_short) = (fastrand::Rng::with_seed(16), 0);
    for _ in 0..200 {
        let mut command = Role::command(store.path().to_str().unwrap());
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let (first, start) = (lines.next(), Instant::now());
        lines.next();
        // At any point of the next save, however long one takes here.
        std::thread::sleep(start.elapsed().mul_f64(random.f64()));
        child.kill().and_then(|()| child.wait()).unwrap();
        assert_eq!(first.unwrap().unwrap(), "saved");

        let tokens = store.load(YOU).await.unwrap().unwrap();
        assert!(
            tokens.id_token().len() == 800 && tokens.refresh_token() == Some(tokens.id_token())
        );
        assert_eq!(store.list().await.unwrap(), ["other", YOU]);
        cut_short += usize::from(dir.path().join("tokens.json.new").exists());
    }
    assert!(cut_short > 0, "no kill came in the middle of a save");
}

#[tokio::test]
async fn a_refusal_spares_tokens_that_the_python_client_is_saving() {
    let (dir, store) = store();
    store.save(YOU, &CachedTokens::new("").with_refresh_token("spent")).await.unwrap();
    let lock = File::create(dir.path().join("tokens.json.lock")).unwrap();
    lock.lock().unwrap();
    let builder = TokenManager::builder(MockAuth::new().source()).store(store.clone(), YOU);
    let tokens = builder.policy(RefreshFailureAction::Raise).build();
    tokio::time::timeout(Duration::from_millis(300), tokens.get()).await.unwrap_err();
    fs::write(store.path(), format!(r#"{{"{YOU}": {{"refresh_token": "newer"}}}}"#)).unwrap();
    lock.unlock().unwrap();

    tokens.shutdown().await.unwrap();
    assert_eq!(store.load(YOU).await.unwrap().unwrap().refresh_token(), Some("newer"));
}
