use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use tonic_reauth::CachedTokens;
use tonic_reauth::store::{FileStore, TokenStore};

use super::program::ACCOUNT;
use super::{Machine, Order, ROOT, log_in, mount, why_unwritable};

fn file_on_a_small_disk(machine: &Machine) -> PathBuf {
    let folder = machine.folder("disk", ROOT);
    mount("-t tmpfs -o size=256k,nr_inodes=16", "tmpfs", &folder);
    folder.join("tokens.json")
}

/// Takes every block and every inode that is left.
fn fill_the_disk(file: &Path) {
    let filler = |n: u32| file.with_file_name(format!("filler-{n}"));
    let mut first = File::options().create(true).append(true).open(filler(0)).unwrap();
    let full = io::copy(&mut io::Read::take(io::repeat(0), 1 << 20), &mut first);
    assert_eq!(full.unwrap_err().kind(), ErrorKind::StorageFull);
    assert!((1..20).any(|n| File::create(filler(n)).is_err()));
}

#[tokio::test]
#[ignore = "needs root and mounts: run scripts/interop"]
async fn longer_tokens_are_saved_on_a_full_disk() {
    let Some(machine) = Machine::enter().await else { return };
    let file = file_on_a_small_disk(&machine);
    log_in(&file).await;
    drop(FileStore::new(&file).lock(ACCOUNT).await.unwrap());
    // The file outgrows its first block on the way.
    for run in 1..=10 {
        fill_the_disk(&file);
        assert_eq!(machine.run(ROOT, Order::Refresh, &file).await, "ok");
        assert_eq!(machine.spent(), run);
    }
}

#[tokio::test]
#[ignore = "needs root and mounts: run scripts/interop"]
async fn a_file_without_spare_room_is_used_while_it_fits_and_then_left_whole() {
    let Some(machine) = Machine::enter().await else { return };
    let file = file_on_a_small_disk(&machine);
    // As another program leaves it: no lock files, and no space set aside.
    fs::write(&file, format!(r#"{{"{ACCOUNT}": {{"refresh_token": "0"}}}}"#)).unwrap();
    fill_the_disk(&file);
    let mut said = Vec::new();
    while said.last().is_none_or(|last| last == "ok") {
        said.push(machine.run(ROOT, Order::Refresh, &file).await);
    }
    assert!(said.len() > 2 && said.last().unwrap().contains("free some space"), "{said:?}");
    assert!(why_unwritable(&file).await.ends_with("free some space"));

    let before = fs::read(&file).unwrap();
    let huge = CachedTokens::new("x".repeat(100_000));
    FileStore::new(&file).save("other", &huge).await.unwrap_err();
    assert_eq!(fs::read(&file).unwrap(), before);
    fs::remove_file(file.with_file_name("filler-0")).unwrap();
    assert_eq!(machine.run(ROOT, Order::Refresh, &file).await, "ok");
    assert_eq!(machine.spent(), said.len());
}
