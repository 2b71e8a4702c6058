//! The right to refresh an account, and the right to write the file. Each is a lock file and a
//! [`Claim`] on the token file.

use std::path::PathBuf;

use tokio::sync::OwnedMutexGuard;

use super::claim::{Claim, Mode};
use super::disk::Disk;
use super::system;
use crate::store::StoreLock;
use crate::store::blocking::unblock;
use crate::store::flock::{FileLock, digest, folder_of, poll, poll_briefly};
use crate::store::folder::Folder;
use crate::token::BoxError;

/// The lock file that every writer holds, the Python client too.
const WRITERS: &str = "lock";

/// Waits for the sole right to refresh `account`.
pub(super) async fn refresh(path: PathBuf, account: &str) -> Result<StoreLock, BoxError> {
    let suffix = format!("{}.lock", digest(account));
    let (disk, lock, mode) = unblock(move || {
        let disk = Disk::at(&path)?;
        let folder = folder_of(disk.path())?;
        let (lock, mode) = open(&disk, &folder, &suffix)?;
        // A save that needs the exclusive claim would wait in vain for our shared one.
        let mode = if mode == Mode::Shared { write_mode(&disk, &folder)? } else { mode };
        Ok((disk, lock, mode))
    })
    .await?;
    if let Some(lock) = &lock {
        poll(|| async { lock.try_lock() }).await?;
    }
    let claim = poll(|| {
        let disk = disk.clone();
        unblock(move || Claim::attempt(&disk, mode))
    })
    .await?;
    let turn = match &claim {
        Claim::Exclusive(ours) => Some(ours.accounts.lock(account).await),
        Claim::Shared { .. } => None,
    };
    Ok(StoreLock::new((turn, claim, lock)))
}

/// The sole right to write the file.
pub(super) struct WriteLock {
    _turn: Option<OwnedMutexGuard<()>>,
    claim: Claim,
    _lock: Option<FileLock>,
}

impl WriteLock {
    pub(super) fn take(disk: &Disk, folder: &Folder) -> Result<Self, BoxError> {
        poll_briefly(disk.path(), || Self::attempt(disk, folder))
    }

    /// Takes all or nothing: whoever has the claim for a refresh needs the lock file to finish.
    fn attempt(disk: &Disk, folder: &Folder) -> Result<Option<Self>, BoxError> {
        let (lock, mode) = open(disk, folder, WRITERS)?;
        if lock.as_ref().map_or(Ok(Some(())), FileLock::try_lock)?.is_none() {
            return Ok(None);
        }
        let Some(claim) = Claim::attempt(disk, mode)? else { return Ok(None) };
        let turn = match &claim {
            Claim::Exclusive(ours) => ours.writer.clone().try_lock_owned().map(Some),
            Claim::Shared { .. } => Ok(None),
        };
        Ok(turn.ok().map(|turn| Self { _turn: turn, claim, _lock: lock }))
    }

    pub(super) fn mode(&self) -> Mode {
        match self.claim {
            Claim::Shared { .. } => Mode::Shared,
            Claim::Exclusive(_) => Mode::Exclusive,
        }
    }
}

/// How a write would claim the file. This waits for nobody.
pub(super) fn write_mode(disk: &Disk, folder: &Folder) -> Result<Mode, BoxError> {
    Ok(open(disk, folder, WRITERS)?.1)
}

/// Opens a lock file, and says how the token file must be claimed with it.
fn open(disk: &Disk, folder: &Folder, suffix: &str) -> Result<(Option<FileLock>, Mode), BoxError> {
    match FileLock::open(folder, disk.sibling(suffix)) {
        Ok(lock) if system::is_mount(disk.path()) => Ok((Some(lock), Mode::Exclusive)),
        Ok(lock) => Ok((Some(lock), Mode::Shared)),
        Err(_) if cfg!(unix) && disk.path().is_file() => Ok((None, Mode::Exclusive)),
        Err(error) => Err(error),
    }
}
