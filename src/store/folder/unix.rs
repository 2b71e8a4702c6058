//! Under `sudo`, root works in a folder that a user controls. What root makes there must become the
//! user's, and nothing else may. So the owner is read from the open folder, every name is looked up
//! in that folder without following links, and only open files change hands.

use std::ffi::OsStr;
use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

const ROOT: u32 = 0;

/// On Linux, a folder can be opened without the right to list it.
#[cfg(target_os = "linux")]
const SEARCH: OFlags = OFlags::PATH;
#[cfg(not(target_os = "linux"))]
const SEARCH: OFlags = OFlags::RDONLY;

/// An open folder. Its methods take the paths of files in it, and use only their last part.
pub(in crate::store) struct Folder {
    handle: OwnedFd,
    /// Set only if this process is root and the place is another user's.
    user: Option<Owner>,
}

#[derive(Clone, Copy)]
struct Owner {
    uid: u32,
    gid: u32,
}

impl Owner {
    fn to_keep(stat: &Stat) -> Option<Self> {
        let is_sudo = rustix::process::geteuid().is_root() && stat.st_uid != ROOT;
        is_sudo.then_some(Self { uid: stat.st_uid, gid: stat.st_gid })
    }
}

impl Folder {
    /// Opens or makes the folder of `file`. New files go to the owner of `file`, or of the folder.
    pub(in crate::store) fn around(file: &Path) -> io::Result<Self> {
        let mut folder = Self::at(parent(file))?;
        if let Some(stat) = folder.stat(file).filter(is_file) {
            // With a second name, root's file may be a secret from elsewhere.
            folder.user = Owner::to_keep(&stat).or(folder.user.filter(|_| stat.st_nlink == 1));
        }
        Ok(folder)
    }

    fn at(path: &Path) -> io::Result<Self> {
        let flags = SEARCH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let handle = match fs::open(path, flags, Mode::empty()) {
            Err(Errno::NOENT) if parent(path) != path => {
                Self::at(parent(path))?.make_folder(path)?
            }
            opened => opened?,
        };
        Ok(Self { user: Owner::to_keep(&fs::fstat(&handle)?), handle })
    }

    fn make_folder(&self, path: &Path) -> io::Result<OwnedFd> {
        let made = match fs::mkdirat(&self.handle, name(path), Mode::RWXU) {
            Err(Errno::EXIST) => false,
            made => made.map(|()| true)?,
        };
        let folder = self.open(path, OFlags::RDONLY | OFlags::DIRECTORY)?;
        if made {
            // Some file systems have no owners.
            let _ = self.give(&folder);
        }
        Ok(folder.into())
    }

    fn open(&self, file: &Path, flags: OFlags) -> io::Result<File> {
        // Without `NONBLOCK`, opening a pipe would wait for its other end.
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        Ok(fs::openat(&self.handle, name(file), flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    fn open_itself(&self) -> io::Result<File> {
        self.open(Path::new("."), OFlags::RDONLY)
    }

    fn stat(&self, file: &Path) -> Option<Stat> {
        fs::statat(&self.handle, name(file), AtFlags::SYMLINK_NOFOLLOW).ok()
    }

    pub(in crate::store) fn open_to_read(&self, file: &Path) -> io::Result<File> {
        self.open(file, OFlags::RDONLY)
    }

    pub(in crate::store) fn open_to_write(&self, file: &Path) -> io::Result<File> {
        self.open(file, OFlags::WRONLY)
    }

    /// Makes a new file that only its owner can read. The caller [`give`](Self::give)s it away.
    pub(in crate::store) fn create(&self, file: &Path) -> io::Result<File> {
        self.open(file, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)
    }

    /// Opens or makes a lock file, such that both the user and root can open it afterwards.
    pub(in crate::store) fn open_lock(&self, file: &Path) -> io::Result<File> {
        let open = || self.open(file, OFlags::WRONLY | OFlags::CREATE);
        if self.user.is_some() {
            return self.alone(|| {
                let lock = open()?;
                if is_roots_lock(&fs::fstat(&lock)?) {
                    let _ = self.give(&lock);
                }
                Ok(lock)
            });
        }
        match open() {
            Err(denied) if denied.kind() == io::ErrorKind::PermissionDenied => {
                self.open_to_read(file).or_else(|_| {
                    self.alone(|| {
                        // Another program left it behind under `sudo`, for we give ours away.
                        if self.stat(file).as_ref().is_some_and(is_roots_lock) {
                            self.remove(file);
                        }
                        open()
                    })
                })
            }
            opened => opened,
        }
    }

    /// Keeps a user from replacing a lock file that root is about to give away, or that another of
    /// the user's processes has just replaced. That takes microseconds, so a folder that stays
    /// locked, or cannot be, is not waited for.
    fn alone<T>(&self, work: impl FnOnce() -> T) -> T {
        let Ok(folder) = self.open_itself() else { return work() };
        for _ in 0..200 {
            let Err(TryLockError::WouldBlock) = folder.try_lock() else { break };
            std::thread::sleep(Duration::from_millis(5));
        }
        let done = work();
        let _ = folder.unlock();
        done
    }

    /// Under `sudo`, makes `file` the user's.
    pub(in crate::store) fn give(&self, file: &File) -> io::Result<()> {
        let Some(Owner { uid, gid }) = self.user else { return Ok(()) };
        std::os::unix::fs::fchown(file, Some(uid), Some(gid))
    }

    pub(in crate::store) fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::renameat(&self.handle, name(from), &self.handle, name(to))?;
        // Some file systems cannot sync a folder. The new file is in place all the same.
        let _ = self.open_itself().and_then(|folder| folder.sync_all());
        Ok(())
    }

    /// Removes `file` if it can.
    pub(in crate::store) fn remove(&self, file: &Path) {
        let _ = fs::unlinkat(&self.handle, name(file), AtFlags::empty());
    }
}

fn is_file(stat: &Stat) -> bool {
    FileType::from_raw_mode(stat.st_mode) == FileType::RegularFile
}

fn is_roots_lock(stat: &Stat) -> bool {
    is_file(stat) && stat.st_uid == ROOT && stat.st_size == 0 && stat.st_nlink == 1
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn name(path: &Path) -> &OsStr {
    path.components().next_back().map_or(OsStr::new("."), |last| last.as_os_str())
}
