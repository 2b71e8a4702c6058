//! A token that proves who we are, got anew for each request.

use std::fmt;
use std::fs::File;
use std::future::Future;
use std::io::{self, Read as _};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use secrecy::SecretString;

use crate::rt::BoxFuture;
use crate::text;
use crate::token::{BoxError, SourceError};

const MAX_FILE: u64 = 256 * 1024;

type Made = BoxFuture<'static, Result<String, SourceError>>;

/// Takes the client's id, and the assertion's audience.
type Make = dyn Fn(&str, &str) -> Made + Send + Sync;

/// Tells an [`OAuth2Source`](super::OAuth2Source) where to get a token that it presents to the
/// provider.
///
/// That token can be a client assertion, the assertion of the JWT bearer grant, or the subject
/// token of an exchange. The source gets it anew for each request that needs it.
///
/// ```
/// use tonic_reauth::source::{Assertion, OAuth2Source};
///
/// let subject = Assertion::from_file("/var/run/secrets/tokens/sts");
/// let source = OAuth2Source::builder("my-service")
///     .token_url("https://sts.example.com/token")
///     .token_exchange(subject, "urn:ietf:params:oauth:token-type:jwt")
///     .build()?;
/// # Ok::<_, tonic_reauth::SourceError>(())
/// ```
#[derive(Clone)]
pub struct Assertion {
    /// How errors and `Debug` name it.
    origin: String,
    make: Arc<Make>,
    /// Whether the source chooses its `aud`.
    pub(super) takes_audience: bool,
}

impl Assertion {
    pub(super) fn new(
        origin: String,
        make: impl Fn(&str, &str) -> Made + Send + Sync + 'static,
    ) -> Self {
        Self { origin, make: Arc::new(make), takes_audience: false }
    }

    /// Reads the file at `path` each time, so that another program can rotate it. A file that is
    /// missing, empty, unreadable or over 256 KiB counts as an outage.
    pub fn from_file(path: impl AsRef<Path>) -> Self {
        let path = path.as_ref().to_owned();
        Self::new(name(&path), move |_, _| Box::pin(read(path.clone())))
    }

    /// Calls `get` each time the token is needed. If `get` fails or returns an empty text, that
    /// counts as an outage.
    pub fn from_fn<F>(get: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<String, BoxError>> + Send + 'static,
    {
        Self::new("the assertion function".to_owned(), move |_, _| {
            let made = get();
            Box::pin(async move { made.await.map_err(SourceError::transient) })
        })
    }

    pub(super) async fn get(
        &self,
        client_id: &str,
        audience: &str,
    ) -> Result<SecretString, SourceError> {
        match (self.make)(client_id, audience).await?.trim() {
            "" => Err(SourceError::transient(format!("{} gave an empty text", self.origin))),
            text => Ok(text.into()),
        }
    }
}

fn name(path: &Path) -> String {
    format!("the assertion file `{}`", path.display())
}

async fn read(path: PathBuf) -> Result<String, SourceError> {
    let origin = name(&path);
    let read = tokio::task::spawn_blocking(move || {
        let mut bytes = Vec::new();
        if File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
            return Err(io::Error::other("it is larger than 256 KiB"));
        }
        text::decode(&bytes).ok_or_else(|| io::Error::other("it is not text"))
    });
    let text = read.await.map_err(SourceError::transient)?;
    text.map_err(|error| SourceError::transient(format!("{origin}: {error}")))
}

impl fmt::Debug for Assertion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Assertion").field(&self.origin).finish()
    }
}
