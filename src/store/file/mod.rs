//! Tokens in a JSON file.

mod disk;
mod document;

use std::io;
use std::path::{Component, Path, PathBuf};

use self::disk::Disk;
use self::document::Document;
use super::flock::{FileLock, digest};
use super::{BlockingStore, StoreLock, SyncTokenStore, TokenStore};
use crate::token::{BoxError, CachedTokens};

/// Keeps tokens in a JSON file that any number of processes can share.
///
/// The file is replaced in one step, and on Unix only its owner can read it. Other accounts and
/// unknown keys in it are kept. One that is corrupt is set aside with a warning, never overwritten.
///
/// ```
/// use tonic_reauth::{TokenManager, TokenSource, store::FileStore};
///
/// fn remembered(source: impl TokenSource) -> std::io::Result<TokenManager> {
///     let store = FileStore::for_app("my-cli")?;
///     Ok(TokenManager::builder(source).store(store, "you@example.com").build())
/// }
/// ```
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

    /// The Python client takes no account's lock, so this compares under the file's.
    async fn clear_if(&self, account: &str, refused: &CachedTokens) -> Result<(), BoxError> {
        let refused = refused.clone();
        self.file
            .access(account, move |file, account| file.write(account, None, Some(&refused)))
            .await
    }

    async fn lock(&self, account: &str) -> Result<StoreLock, BoxError> {
        let (path, suffix) = (self.path.clone(), format!("{}.lock", digest(account)));
        FileLock::wait(move || Ok(Disk::at(&path)?.sibling(&suffix))).await
    }
}

struct TokenFile(PathBuf);

impl TokenFile {
    fn read(&self) -> Result<Document, BoxError> {
        let disk = Disk::at(&self.0)?;
        // Writers replace the file in one step, so only a corrupt one needs the lock.
        match Document::parse(&disk.read()?) {
            Ok(document) => Ok(document),
            Err(_) => Self::read_locked(&disk, &disk.lock()?),
        }
    }

    fn read_locked(disk: &Disk, _: &FileLock) -> Result<Document, BoxError> {
        Document::parse(&disk.read()?).or_else(|why| {
            let kept = disk.set_aside()?;
            tracing::warn!(file = %disk, kept = %kept.display(), %why, "corrupt token file set aside");
            Ok(Document::default())
        })
    }

    fn write(
        &self,
        account: &str,
        tokens: Option<&CachedTokens>,
        only_over: Option<&CachedTokens>,
    ) -> Result<(), BoxError> {
        let disk = Disk::at(&self.0)?;
        let lock = disk.lock()?;
        let mut document = Self::read_locked(&disk, &lock)?;
        if only_over
            .is_some_and(|old| !document.get(account).is_some_and(|now| now.same_tokens(old)))
        {
            return Ok(());
        }
        if document.is_malformed(account) {
            let kept = disk.copy_aside()?;
            tracing::warn!(file = %disk, kept = %kept.display(), account, "malformed entry set aside");
        }
        document.set(account, tokens)?;
        disk.replace(document.to_json()?.as_bytes())
    }
}

impl SyncTokenStore for TokenFile {
    fn load(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        let document = self.read()?;
        if document.is_malformed(account) {
            tracing::warn!(file = %self.0.display(), account, "malformed entry in the token file");
        }
        Ok(document.get(account))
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
