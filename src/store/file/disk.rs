//! Reads and replaces the token file, so that a crash at any point leaves a whole one.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, Read as _, Write as _};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use crate::rt::wall_clock;
use crate::store::flock::{FileLock, failed, private};
use crate::token::BoxError;

const MAX_SIZE: u64 = 16 * 1024 * 1024;
const MAX_LINKS: usize = 40;

/// The file itself, behind any symbolic links. Replacing a link would cut it.
pub(super) struct Disk(PathBuf);

impl Disk {
    pub(super) fn at(path: &Path) -> Result<Self, BoxError> {
        let mut real = path.to_owned();
        for _ in 0..MAX_LINKS {
            let Ok(target) = fs::read_link(&real) else { return Ok(Self(real)) };
            real.pop();
            real.push(target);
        }
        Err(failed("open", path)(io::Error::other("too many symbolic links")))
    }

    pub(super) fn sibling(&self, suffix: &str) -> PathBuf {
        let mut name = self.0.clone().into_os_string();
        name.extend([".", suffix].map(std::ffi::OsStr::new));
        name.into()
    }

    /// The lock that every writer of the file holds, the Python client too.
    pub(super) fn lock(&self) -> Result<FileLock, BoxError> {
        FileLock::brief(self.sibling("lock"))
    }

    /// A missing file reads as an empty one.
    pub(super) fn read(&self) -> Result<Vec<u8>, BoxError> {
        let read = || {
            let mut bytes = Vec::new();
            match fs::metadata(&self.0) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(bytes),
                // A device or a pipe must not be waited on, and still less replaced.
                Ok(found) if !found.is_file() => return Err(io::Error::other("it is not a file")),
                _ => File::open(&self.0)?.take(MAX_SIZE + 1).read_to_end(&mut bytes)?,
            };
            check_size(&bytes).map(|()| bytes)
        };
        read().map_err(failed("read", &self.0))
    }

    /// The caller holds the lock, so one name serves for the new file, and crashes leave one at most.
    pub(super) fn replace(&self, bytes: &[u8]) -> Result<(), BoxError> {
        let new = self.sibling("new");
        let _ = fs::remove_file(&new);
        let replaced = check_size(bytes)
            .and_then(|()| create(&new, bytes))
            .and_then(|()| fs::rename(&new, &self.0));
        if replaced.is_err() {
            let _ = fs::remove_file(&new);
        }
        replaced.map_err(failed("write", &self.0))?;
        // Windows and some file systems cannot sync a folder. The new file is in place all the same.
        let _ = self.0.parent().map(|folder| File::open(folder)?.sync_all());
        Ok(())
    }

    pub(super) fn set_aside(&self) -> Result<PathBuf, BoxError> {
        let aside = self.aside();
        fs::rename(&self.0, &aside).map_err(failed("set aside", &self.0))?;
        Ok(aside)
    }

    pub(super) fn copy_aside(&self) -> Result<PathBuf, BoxError> {
        let aside = self.aside();
        create(&aside, &self.read()?).map_err(failed("write", &aside))?;
        Ok(aside)
    }

    fn aside(&self) -> PathBuf {
        let now = wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        self.sibling(&format!("corrupt-{now}-{:08x}", fastrand::u32(..)))
    }
}

impl fmt::Display for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.display().fmt(f)
    }
}

fn check_size(bytes: &[u8]) -> io::Result<()> {
    if bytes.len() as u64 > MAX_SIZE {
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, "it is larger than 16 MiB"));
    }
    Ok(())
}

fn create(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = private().create_new(true).open(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}
