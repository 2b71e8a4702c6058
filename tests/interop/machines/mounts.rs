use std::fs;
use std::path::PathBuf;

use futures_util::future::join_all;
use tonic_reauth::store::{FileStore, TokenStore};
use tonic_reauth::testing::StoreSuite;

use super::program::ACCOUNT;
use super::{Machine, Order, ROOT, USER, log_in, mount, why_unwritable};

/// The user's file on the host, logged in.
async fn host(machine: &Machine) -> PathBuf {
    let file = machine.folder("host", USER).join("tokens.json");
    log_in(&file).await;
    file
}

/// Mounts the host's file into a folder of `owner`. The options are the folder's and the file's.
fn container(machine: &Machine, name: &str, owner: u32, [outer, inner]: [&str; 2]) -> PathBuf {
    let folder = machine.folder(name, owner);
    let file = folder.join("tokens.json");
    fs::write(&file, "").unwrap();
    mount(&format!("--bind -o {outer}"), &folder, &folder);
    mount(&format!("--bind -o {inner}"), machine.0.join("host/tokens.json"), &file);
    file
}

/// The host's file, and the same in a writable, a read-only and someone else's folder.
async fn host_and_containers(machine: &Machine) -> [PathBuf; 4] {
    [
        host(machine).await,
        container(machine, "writable", USER, ["rw", "rw"]),
        container(machine, "read-only", USER, ["ro", "rw"]),
        container(machine, "foreign", ROOT, ["rw", "rw"]),
    ]
}

#[tokio::test]
#[ignore = "needs root and mounts: run scripts/interop"]
async fn a_host_and_its_containers_share_a_mounted_file() {
    let Some(machine) = Machine::enter().await else { return };
    let files = host_and_containers(&machine).await;
    for file in files.iter().rev() {
        assert_eq!(machine.run(USER, Order::Refresh, file).await, "ok", "{file:?}");
    }
    assert_eq!(machine.spent(), 4);
    for order in [Order::Refresh, Order::Refresh, Order::Churn] {
        let twice = files.iter().chain(&files);
        assert_eq!(join_all(twice.map(|file| machine.run(USER, order, file))).await, ["ok"; 8]);
    }
    for file in &files {
        let store = FileStore::new(file);
        let tokens = store.load(ACCOUNT).await.unwrap().unwrap();
        assert_eq!(tokens.refresh_token(), Some(&*machine.spent().to_string()));
        assert_eq!(store.list().await.unwrap().len(), 1 + 8);
    }
}

#[tokio::test]
#[ignore = "needs root and mounts: run scripts/interop"]
async fn a_mounted_file_passes_the_suite() {
    let Some(machine) = Machine::enter().await else { return };
    for file in &host_and_containers(&machine).await[1..3] {
        StoreSuite::new(FileStore::new(file), FileStore::new(file)).run().await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs root and mounts: run scripts/interop"]
async fn a_read_only_mount_leaves_the_refresh_token_to_the_host() {
    let Some(machine) = Machine::enter().await else { return };
    let host = host(&machine).await;
    assert_eq!(machine.run(USER, Order::Refresh, &host).await, "ok");
    for outer in ["rw", "ro"] {
        let mounted = container(&machine, outer, USER, [outer, "ro"]);
        assert!(why_unwritable(&mounted).await.ends_with("mount its folder writable"));
        assert_eq!(machine.run(USER, Order::Get, &mounted).await, "ok");
        let error = machine.run(USER, Order::Refresh, &mounted).await;
        assert!(error.contains("mount its folder writable"), "{error}");
    }
    assert_eq!(machine.spent(), 1);
    assert_eq!(machine.run(USER, Order::Refresh, &host).await, "ok");
}

#[tokio::test]
#[ignore = "needs root and mounts: run scripts/interop"]
async fn a_container_that_the_host_has_cut_off_spends_nothing() {
    let Some(machine) = Machine::enter().await else { return };
    // No rotation has been seen when the file is mounted.
    let [host, containers @ ..] = host_and_containers(&machine).await;
    for _ in 0..2 {
        assert_eq!(machine.run(USER, Order::Refresh, &host).await, "ok");
    }
    for mounted in containers {
        assert!(why_unwritable(&mounted).await.contains("restart the container"));
        assert_eq!(machine.run(USER, Order::Get, &mounted).await, "ok");
        let error = machine.run(USER, Order::Refresh, &mounted).await;
        assert!(error.contains("restart the container"), "{error}");
    }
    assert_eq!(machine.run(USER, Order::Refresh, &host).await, "ok");
    assert_eq!(machine.spent(), 3);
}

#[tokio::test]
#[ignore = "needs root and mounts: run scripts/interop"]
async fn client_credentials_work_from_memory_in_a_read_only_folder() {
    let Some(machine) = Machine::enter().await else { return };
    let existing = host(&machine).await;
    let folder = existing.parent().unwrap();
    mount("--bind -o ro", folder, folder);
    for file in [folder.join("missing.json"), folder.join("app/tokens.json"), existing.clone()] {
        assert!(why_unwritable(&file).await.ends_with("mount its folder writable"));
        let said = machine.run(USER, Order::UseClientCredentials, &file).await;
        assert_eq!(said, "1 warning, ok", "{file:?}");
    }
}
