//! Tokens in a JSON file.

mod claim;
mod disk;
mod document;
mod locks;
mod syntax;
mod system;
mod writer;

use std::io;
use std::path::{Component, Path, PathBuf};

use self::disk::Disk;
use self::document::Document;
use self::writer::Writer;
use super::{BlockingStore, StoreLock, SyncTokenStore, TokenStore};
use crate::token::{BoxError, CachedTokens};

/// Keeps tokens in a JSON file that any number of processes can share.
///
/// On Unix only the file's owner can read it, and the user still owns it after a run under `sudo`.
/// A save renames a new file into place. If the file is bind-mounted by itself or the disk is full,
/// the save overwrites it in place. Other accounts and unknown keys are kept. If the file cannot be
/// read, the store returns an error and leaves the file as it is.
///
/// ```
/// use tonic_reauth::{TokenManager, TokenSource, store::FileStore};
///
/// fn remembered(source: impl TokenSource) -> std::io::Result<TokenManager> {
///     let store = FileStore::for_app("my-cli")?;
///     Ok(TokenManager::builder(source).store(store, "you@example.com").build())
/// }
/// ```
///
/// The store follows a symbolic link to the file. A writer waits up to 20 seconds for another. Leave the
/// lock files beside the file in place while a process runs. The Python project `quilt-hp-python` can
/// share the file, but it takes no account's lock, so it can refresh at the same moment as this crate.
///
/// # A damaged file
///
/// If the file is cut short, is not a JSON object, or is in a legacy code page, loads and saves fail
/// with its path, line and column. Repair it, or move it away and log in again. A file over 16 MiB is
/// refused. If one entry is malformed, that account has no tokens, and a warning says where the next
/// save has kept the old entry. A save drops the file's comments.
///
/// # Under `sudo`
///
/// As root, the store gives what it creates to the owner of the token file. If that is missing or is
/// root's, it gives them to the owner of the folder. It replaces a lock file that another program has
/// left to root, even while that program runs. If another program has left the token file to root, run
/// `chown` on it, or let your program refresh once more under `sudo`.
///
/// # A file that is mounted alone
///
/// Mount the file's folder if you can, for that has none of these limits. A read-only mount, such as a
/// Kubernetes Secret, cannot keep a refresh token that rotates.
///
/// If only the file is mounted, or the process cannot write the folder, the store locks the file itself
/// and overwrites it in place. While it refreshes or logs in, all other processes wait, whatever their
/// account. A crash can leave the file half written. The store recognises mounts on Linux only, and the
/// host and the container must share a kernel.
///
/// If the host renames a new file into place, the container keeps seeing the old one, and cannot save
/// until it restarts. To prevent that, the container's first refresh or save sets the extended attribute
/// `user.tonic-reauth.mounted`, which makes a store on the host write in place too. `setfattr -x`
/// removes it. The attribute does not help in these cases:
///
/// - The host saves before it is set, or the file system has no extended attributes. The container still
///   sees a logout or the first rotation, which the host also writes to the old file.
/// - An editor, `quilt-hp-python` or an earlier release replaces the file. If the old file is kept as a
///   backup, the container cannot even tell that it has been replaced.
///
/// # A full disk
///
/// On Linux, each save reserves 8 KiB for the file to grow into, and the store counts as writable while
/// the file can grow by 1 KiB. A copy-on-write file system, such as Btrfs or ZFS, may need free space
/// even so.
#[derive(Clone, Debug)]
pub struct FileStore {
    path: PathBuf,
    file: BlockingStore<TokenFile>,
}

impl FileStore {
    /// A store at `path`. The file and its folders are made when they are first needed.
    pub fn new(path: impl AsRef<Path>) -> Self {
        // A later change of the working directory must not move the store.
        let path = std::path::absolute(&path).unwrap_or_else(|_| path.as_ref().to_owned());
        Self { file: BlockingStore::new(TokenFile(path.clone())), path }
    }

    /// A store at `<name>/tokens.json` in the user's config folder: `~/.config` on Linux,
    /// `~/Library/Application Support` on macOS, `%APPDATA%` on Windows.
    ///
    /// # Errors
    ///
    /// If `name` is not the name of one folder, or the user has no config folder.
    pub fn for_app(name: &str) -> io::Result<Self> {
        let [Component::Normal(folder)] = Path::new(name).components().collect::<Vec<_>>()[..]
        else {
            let message = format!("{name:?} is not the name of a folder");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        };
        let config = dirs::config_dir().ok_or_else(|| {
            io::Error::new(io::ErrorKind::NotFound, "the user has no config folder; give a path")
        })?;
        Ok(Self::new(config.join(folder).join("tokens.json")))
    }

    /// Where the file is.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl TokenStore for FileStore {
    delegate_access!(file);
    keeps_marks!(but clear_if);

    async fn load_with_marks(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        self.file.load(account).await
    }

    /// Compares and clears while it holds the lock on the whole file, because the Python client
    /// writes without taking an account's lock.
    async fn clear_if(&self, account: &str, refused: &CachedTokens) -> Result<(), BoxError> {
        let (mark, refused) = (refused.refusal_mark(), refused.clone());
        self.file
            .access(account, move |file, account| file.write(account, Some(&mark), Some(&refused)))
            .await
    }

    async fn check_writable(&self, account: &str) -> Result<(), BoxError> {
        self.file.check_writable(account).await
    }

    async fn lock(&self, account: &str) -> Result<StoreLock, BoxError> {
        locks::refresh(self.path.clone(), account).await
    }
}

struct TokenFile(PathBuf);

impl TokenFile {
    fn read(&self) -> Result<Document, BoxError> {
        Disk::at(&self.0)?.read()
    }

    fn write(
        &self,
        account: &str,
        tokens: Option<&CachedTokens>,
        only_over: Option<&CachedTokens>,
    ) -> Result<(), BoxError> {
        let disk = Disk::at(&self.0)?;
        let writer = Writer::lock(&disk)?;
        let mut document = writer.read()?;
        if only_over
            .is_some_and(|old| !document.get(account).is_some_and(|now| now.same_tokens(old)))
        {
            return Ok(());
        }
        if document.is_malformed(account) {
            let kept = writer.set_aside(&mut document, account);
            tracing::warn!(file = %disk, %kept, account, "malformed entry set aside");
        }
        // A container that is left with the old file must learn not to spend its refresh token.
        let rotates = |tokens: Option<&CachedTokens>| tokens.is_some_and(|t| t.rotation_seen());
        let is_news = tokens.is_none_or(CachedTokens::is_blank)
            || (rotates(tokens) && !rotates(document.get(account).as_ref()));
        document.set(account, tokens)?;
        let json = document.to_json()?;
        if let Some(replaced) = writer.write(json.as_bytes())?.filter(|_| is_news) {
            replaced.update(json.as_bytes());
        }
        Ok(())
    }
}

impl SyncTokenStore for TokenFile {
    fn load(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        let document = self.read()?;
        if document.is_malformed(account) {
            tracing::warn!(file = %self.0.display(), account, "malformed entry in the token file");
        }
        if document.has_unclear_expiry(account) {
            tracing::warn!(
                file = %self.0.display(),
                account,
                "`expires_at` counts as past: write Unix seconds, or a date with its time zone",
            );
        }
        Ok(document.get(account))
    }

    fn check_writable(&self, _: &str) -> Result<(), BoxError> {
        let disk = Disk::at(&self.0)?;
        writer::check_writable(&disk, disk.read()?.to_json()?.len())
    }

    fn save(&self, account: &str, tokens: &CachedTokens) -> Result<(), BoxError> {
        self.write(account, Some(tokens), None)
    }

    fn clear(&self, account: &str) -> Result<(), BoxError> {
        if self.read()?.contains(account) { self.write(account, None, None) } else { Ok(()) }
    }

    fn list(&self) -> Result<Vec<String>, BoxError> {
        Ok(self.read()?.accounts())
    }
}
