//! Locks between processes, on files. The system releases one when its holder dies.
//!
//! A lock file is never removed: two processes could then hold locks on two files of one name.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::hash::Hasher as _;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::StoreLock;
use super::blocking::unblock;
use crate::recovery::Backoff;
use crate::token::BoxError;

const POLL: Backoff =
    Backoff { first: Duration::from_millis(1), max: Duration::from_millis(50), jitter: 0.5 };

/// How long a thread waits for a lock that is meant to be brief.
const PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct FileLock {
    file: File,
    path: PathBuf,
}

impl FileLock {
    /// Waits for a lock that may be held for minutes. This takes no thread, and can be cancelled.
    pub(super) async fn wait(
        path: impl FnOnce() -> Result<PathBuf, BoxError> + Send + 'static,
    ) -> Result<StoreLock, BoxError> {
        let lock = unblock(move || Self::open(path()?)).await?;
        let mut tries = 0u32;
        while !lock.try_lock()? {
            tries = tries.saturating_add(1);
            tokio::time::sleep(POLL.delay(tries)).await;
        }
        Ok(StoreLock::new(lock))
    }

    /// Blocks for a lock that is held for one read and write.
    pub(super) fn brief(path: PathBuf) -> Result<Self, BoxError> {
        let (lock, start, mut tries) = (Self::open(path)?, Instant::now(), 0);
        while !lock.try_lock()? {
            if start.elapsed() > PATIENCE {
                return Err(failed("lock", &lock.path)(io::ErrorKind::TimedOut.into()));
            }
            tries += 1;
            std::thread::sleep(POLL.delay(tries));
        }
        Ok(lock)
    }

    fn open(path: PathBuf) -> Result<Self, BoxError> {
        let mut folder = DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
        if let Some(parent) = path.parent() {
            folder.recursive(true).create(parent).map_err(failed("create", parent))?;
        }
        let file = private().create(true).open(&path).map_err(failed("open", &path))?;
        Ok(Self { file, path })
    }

    fn try_lock(&self) -> Result<bool, BoxError> {
        match self.file.try_lock() {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(failed("lock", &self.path)(error)),
        }
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        // Closing would not do: a child that was forked meanwhile shares the descriptor.
        let _ = self.file.unlock();
    }
}

/// Options to write a file that only its owner can read.
pub(super) fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

/// Any text as part of a file's name. Two texts that collide merely share a lock.
pub(super) fn digest(text: &str) -> String {
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(text.as_bytes());
    format!("{:016x}", hasher.finish())
}

/// Adds what was tried, and on which path, to an error.
pub(super) fn failed(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> BoxError {
    move |error| {
        let message = format!("cannot {verb} `{}`: {error}", path.display());
        io::Error::new(error.kind(), message).into()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn lock_names_are_the_same_in_every_release() {
        assert_eq!(super::digest("foobar"), "85944171f73967e8");
    }
}
