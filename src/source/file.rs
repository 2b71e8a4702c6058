use std::fs::File;
use std::io::{self, Read as _};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{TokenRequest, TokenSource, plain};
use crate::token::{CachedTokens, SourceError};

/// Reads the token from a file that another program rotates, such as a Kubernetes projected token.
///
/// The path is opened anew each time, so a swapped symbolic link is followed. The file is read again
/// after a rejection, before a JWT's `exp`, and before [`max_age`](Self::max_age) is up.
///
/// ```
/// use tonic_reauth::{TokenManager, source::FileSource};
///
/// let source = FileSource::new("/var/run/secrets/kubernetes.io/serviceaccount/token");
/// let tokens = TokenManager::builder(source).build();
/// ```
#[derive(Clone, Debug)]
pub struct FileSource {
    path: PathBuf,
    max_age: Duration,
}

impl FileSource {
    /// A source for the file at `path`, which holds the token [alone or in JSON](crate::source).
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self { path: path.as_ref().to_owned(), max_age: Duration::from_secs(120) }
    }

    /// Sets the longest time that a token is used before the file is read again: 2 minutes by
    /// default, and at least a second.
    #[must_use]
    pub fn max_age(self, max_age: Duration) -> Self {
        Self { max_age, ..self }
    }
}

impl TokenSource for FileSource {
    async fn fetch(&self, _: TokenRequest) -> Result<CachedTokens, SourceError> {
        let (path, origin) = (self.path.clone(), format!("token file `{}`", self.path.display()));
        let read = tokio::task::spawn_blocking(move || {
            let mut bytes = Vec::new();
            File::open(path)?.take(plain::MAX_BYTES).read_to_end(&mut bytes).map(|_| bytes)
        });
        // A file that is missing or empty may be in the middle of its rotation.
        match read.await.unwrap_or_else(|error| Err(io::Error::other(error))) {
            Ok(bytes) => plain::read(&origin, &bytes, Some(self.max_age)),
            Err(error) => Err(SourceError::transient(format!("{origin}: {error}"))),
        }
    }
}
