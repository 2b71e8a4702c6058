//! The lock on the token file itself.
//!
//! Processes usually keep each other out with lock files. A container that has the file alone
//! mounted does not share those, and a process in a folder that it cannot write has none. Such a
//! process locks the token file exclusively. All others hold a shared lock on it while they refresh
//! or write, so the two kinds never overlap.

use std::fs::{self, File};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use super::disk::Disk;
use super::system::{self, FileId};
use crate::store::flock::{FileLock, failed};
use crate::store::lock::AccountLocks;
use crate::token::BoxError;

/// A save must not wait for the lock that its own process holds for the refresh.
static HELD: Mutex<Vec<Weak<Exclusive>>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Shared,
    Exclusive,
}

pub(super) enum Claim {
    /// Without a lock if there is no file yet, or the system cannot lock it.
    Shared { _lock: Option<FileLock> },
    /// The lock belongs to this very file, so its holder must not replace the file.
    Exclusive(Arc<Exclusive>),
}

/// One process's exclusive lock, and what stands in for the lock files within that process.
pub(super) struct Exclusive {
    _lock: FileLock,
    id: FileId,
    pub(super) accounts: AccountLocks,
    pub(super) writer: Arc<tokio::sync::Mutex<()>>,
}

impl Claim {
    /// `None` if another process is in the way.
    pub(super) fn attempt(disk: &Disk, mode: Mode) -> Result<Option<Self>, BoxError> {
        match Self::lock(disk, mode) {
            // The lock files still do their work, and whoever reads the file reports its fault.
            Err(_) if mode == Mode::Shared => Ok(Some(Self::Shared { _lock: None })),
            claim => claim,
        }
    }

    fn lock(disk: &Disk, mode: Mode) -> Result<Option<Self>, BoxError> {
        let path = disk.path();
        let id_now =
            || fs::metadata(path).ok().filter(|f| f.is_file()).and_then(|f| system::id(&f));
        // There is none on Windows, where a lock would keep readers out.
        let Some(id) = id_now() else { return Ok(Some(Self::Shared { _lock: None })) };
        // NFS grants an exclusive lock only on a file that is open for writing.
        let file = File::options().read(true).write(mode == Mode::Exclusive).open(path);
        let file = file.or_else(|_| File::open(path)).map_err(failed("open", path))?;
        let opened = system::id(&file.metadata()?);
        if mode == Mode::Exclusive && system::is_mount(path) {
            system::mark_as_mounted(&file);
        }
        let lock = FileLock::on(file, path.to_owned());

        let mut held = HELD.lock().unwrap_or_else(PoisonError::into_inner);
        held.retain(|held| held.strong_count() > 0);
        if let Some(ours) = held.iter().filter_map(Weak::upgrade).find(|held| held.id == id) {
            return Ok(Some(Self::Exclusive(ours)));
        }
        let locked = match mode {
            Mode::Shared => lock.try_with(File::try_lock_shared)?,
            Mode::Exclusive => lock.try_lock()?,
        };
        // A lock on a file that has been replaced meanwhile keeps nobody out.
        if locked.is_none() || opened != Some(id) || id_now() != Some(id) {
            return Ok(None);
        }
        if mode == Mode::Shared {
            return Ok(Some(Self::Shared { _lock: Some(lock) }));
        }
        let (accounts, writer) = Default::default();
        let ours = Arc::new(Exclusive { _lock: lock, id, accounts, writer });
        held.push(Arc::downgrade(&ours));
        Ok(Some(Self::Exclusive(ours)))
    }
}
