//! The token file among other users, mounts and full disks.
//!
//! Each test runs itself again under `unshare -m`, so its mounts are private, and from there starts
//! short programs. Two folders that share one mounted file stand for a host and its container.

mod full_disk;
mod mounts;
mod program;
mod sudo;

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt as _;
use std::path::{Path, PathBuf};
use std::process::Command;

use tonic_reauth::CachedTokens;
use tonic_reauth::store::{FileStore, TokenStore};

use self::program::{ACCOUNT, Order};
use crate::common::Role;
use crate::common::peer::run;

const ROOT: u32 = 0;
const USER: u32 = 54_321;

struct Machine(PathBuf);

impl Machine {
    /// Gives the machine to the process that is to run the test's body. The others end here.
    async fn enter() -> Option<Self> {
        match Role::given() {
            Some(folder) if folder.starts_with('/') => return Some(Self(folder.into())),
            Some(role) => program::play(&role).await,
            None => {
                let dir = tempfile::tempdir().unwrap();
                fs::create_dir(dir.path().join("provider")).unwrap();
                for (folder, mode) in [("", 0o755), ("provider", 0o777)] {
                    let mode = Permissions::from_mode(mode);
                    fs::set_permissions(dir.path().join(folder), mode).unwrap();
                }
                let test = Role::command(dir.path().to_str().unwrap());
                let mut private = Command::new("unshare");
                private.arg("-m").arg(test.get_program()).args(test.get_args());
                private.envs(test.get_envs().map(|(name, value)| (name, value.unwrap())));
                assert!(run(&mut private).contains("1 passed"));
            }
        }
        None
    }

    fn folder(&self, name: &str, owner: u32) -> PathBuf {
        let folder = self.0.join(name);
        fs::create_dir(&folder).unwrap();
        std::os::unix::fs::chown(&folder, Some(owner), Some(owner)).unwrap();
        folder
    }

    /// Runs a short program as `user`, and returns what it says.
    async fn run(&self, user: u32, order: Order, file: &Path) -> String {
        let command = Role::command(&program::role(user, order, file, &self.0.join("provider")));
        let output = tokio::process::Command::from(command).output().await.unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{said}");
        said
    }

    /// How many refresh tokens the provider has been given.
    fn spent(&self) -> usize {
        fs::read_dir(self.0.join("provider")).unwrap().count()
    }
}

fn mount(options: &str, from: impl AsRef<Path>, to: &Path) {
    run(Command::new("mount").args(options.split(' ')).args([from.as_ref(), to]));
}

async fn log_in(file: &Path) {
    let tokens = CachedTokens::new("id").with_refresh_token("0");
    FileStore::new(file).save(ACCOUNT, &tokens).await.unwrap();
}

async fn why_unwritable(file: &Path) -> String {
    let error = FileStore::new(file).check_writable(ACCOUNT).await.unwrap_err().to_string();
    assert!(error.contains(file.to_str().unwrap()), "{error}");
    error
}
