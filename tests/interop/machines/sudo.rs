use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt as _, PermissionsExt as _, symlink};
use std::path::Path;

use super::{Machine, Order, ROOT, USER};

fn assert_all_is_the_users(path: &Path) {
    let found = fs::symlink_metadata(path).unwrap();
    assert_eq!((found.uid(), found.gid()), (USER, USER), "{path:?}");
    for entry in fs::read_dir(path).into_iter().flatten() {
        assert_all_is_the_users(&entry.unwrap().path());
    }
}

#[tokio::test]
#[ignore = "needs root: run scripts/interop"]
async fn what_root_makes_in_a_users_folder_is_the_users() {
    let Some(machine) = Machine::enter().await else { return };
    let home = machine.folder("home", USER);
    let (file, locks) = (home.join(".config/app/tokens.json"), home.join(".local/share/locks"));
    assert_eq!(machine.run(ROOT, Order::LogIn, &file).await, "ok");
    for user in [ROOT, USER, ROOT, USER] {
        assert_eq!(machine.run(user, Order::Refresh, &file).await, "ok");
        assert_eq!(machine.run(user, Order::LockKeychain, &locks).await, "ok");
        assert_all_is_the_users(&home);
    }
    assert_eq!(machine.spent(), 4);
}

#[tokio::test]
#[ignore = "needs root: run scripts/interop"]
async fn a_users_file_in_roots_folder_stays_the_users() {
    let Some(machine) = Machine::enter().await else { return };
    let file = machine.folder("etc", ROOT).join("tokens.json");
    assert_eq!(machine.run(ROOT, Order::LogIn, &file).await, "ok");
    std::os::unix::fs::chown(&file, Some(USER), Some(USER)).unwrap();
    for user in [USER, ROOT, USER] {
        assert_eq!(machine.run(user, Order::Refresh, &file).await, "ok");
        assert_all_is_the_users(&file);
    }
    assert_eq!(machine.spent(), 3);
}

#[tokio::test]
#[ignore = "needs root: run scripts/interop"]
async fn what_another_program_left_to_root_locks_nobody_out() {
    let Some(machine) = Machine::enter().await else { return };
    let home = machine.folder("home", USER);
    let file = home.join("tokens.json");
    let use_all = async || {
        assert_eq!(machine.run(USER, Order::Refresh, &file).await, "ok");
        assert_eq!(machine.run(USER, Order::LockKeychain, &home).await, "ok");
    };
    assert_eq!(machine.run(USER, Order::LogIn, &file).await, "ok");
    use_all().await;
    let take = |path: &Path| std::os::unix::fs::chown(path, Some(ROOT), Some(ROOT)).unwrap();
    let paths = fs::read_dir(&home).unwrap().map(|entry| entry.unwrap().path());
    assert_eq!(paths.filter(|path| *path != file).inspect(|lock| take(lock)).count(), 3);
    use_all().await;
    assert_all_is_the_users(&home);

    take(&file);
    let error = machine.run(USER, Order::Get, &file).await;
    assert!(error.contains("tokens.json") && error.contains("the owner"), "{error}");
    assert_eq!(machine.run(ROOT, Order::Refresh, &file).await, "ok");
    assert_all_is_the_users(&home);
}

#[tokio::test]
#[ignore = "needs root: run scripts/interop"]
async fn root_gives_away_nothing_that_a_link_leads_to() {
    let Some(machine) = Machine::enter().await else { return };
    let (home, private) = (machine.folder("home", USER), machine.folder("private", ROOT));
    let target = private.join("empty");
    fs::write(&target, "").unwrap();
    fs::set_permissions(&target, Permissions::from_mode(0o600)).unwrap();
    for (name, is_symbolic) in [("a.json", true), ("b.json", false)] {
        assert_eq!(machine.run(USER, Order::LogIn, &home.join(name)).await, "ok");
        for link in ["lock", "new"].map(|suffix| home.join(format!("{name}.{suffix}"))) {
            let _ = fs::remove_file(&link);
            if is_symbolic { symlink(&target, link) } else { fs::hard_link(&target, link) }
                .unwrap();
        }
        assert_eq!(machine.run(ROOT, Order::LogIn, &home.join(name)).await, "ok");
        assert_all_is_the_users(&home.join(name));
    }
    symlink(&private, home.join("app")).unwrap();
    assert_eq!(machine.run(ROOT, Order::LogIn, &home.join("app/tokens.json")).await, "ok");
    for entry in fs::read_dir(&private).unwrap() {
        assert_eq!(entry.unwrap().metadata().unwrap().uid(), ROOT);
    }
    assert_eq!(fs::read(&target).unwrap(), b"");
}
