use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io::{self, ErrorKind};
use std::process::Stdio;
use std::time::Duration;

use tokio::io::AsyncReadExt as _;
use tokio::process::Command;

use super::{TokenRequest, TokenSource, plain};
use crate::token::{CachedTokens, SourceError};

/// Runs a program that prints a token.
///
/// No shell is involved, so each argument reaches the program as it is. The program gets no input,
/// and its error output is discarded: either output may hold a secret, so no error quotes it.
///
/// ```
/// use tonic_reauth::{TokenManager, source::CommandSource};
///
/// let source = CommandSource::new("gcloud").args(["auth", "print-identity-token"]);
/// let tokens = TokenManager::builder(source).build();
/// ```
#[derive(Clone)]
pub struct CommandSource {
    program: OsString,
    args: Vec<OsString>,
    timeout: Duration,
    max_age: Option<Duration>,
}

impl CommandSource {
    /// A source that runs `program`, which is a path or a name on `PATH`.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        let program = program.as_ref().to_owned();
        Self { program, args: Vec::new(), timeout: Duration::from_secs(20), max_age: None }
    }

    /// Adds arguments.
    #[must_use]
    pub fn args(mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.args.extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    /// Sets when the program is killed: after 20 seconds by default. The manager's `refresh_timeout`
    /// applies too.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sets how long one token is used. By default that is until a JWT's `exp`, or a rejection.
    #[must_use]
    pub fn max_age(self, max_age: Duration) -> Self {
        Self { max_age: Some(max_age), ..self }
    }

    async fn output(&self) -> io::Result<Vec<u8>> {
        let mut command = Command::new(&self.program);
        command.args(&self.args).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.kill_on_drop(true).spawn()?;
        let stdout = child.stdout.take().ok_or(ErrorKind::BrokenPipe)?;
        let mut bytes = Vec::new();
        if stdout.take(plain::MAX_BYTES).read_to_end(&mut bytes).await? as u64 == plain::MAX_BYTES {
            return Err(io::Error::other("it printed more than a token"));
        }
        match child.wait().await? {
            status if status.success() => Ok(bytes),
            status => Err(io::Error::other(format!("it failed ({status})"))),
        }
    }
}

impl TokenSource for CommandSource {
    async fn fetch(&self, _: TokenRequest) -> Result<CachedTokens, SourceError> {
        let origin = format!("token command `{}`", self.program.display());
        let late = |_| Err(io::Error::other(format!("killed after {:?}", self.timeout)));
        match tokio::time::timeout(self.timeout, self.output()).await.unwrap_or_else(late) {
            Ok(bytes) => plain::read(&origin, &bytes, self.max_age),
            Err(error) => Err(match error.kind() {
                ErrorKind::NotFound | ErrorKind::PermissionDenied | ErrorKind::InvalidInput => {
                    SourceError::misconfigured(format!("{origin}: {error}"))
                }
                _ => SourceError::transient(format!("{origin}: {error}")),
            }),
        }
    }
}

/// Leaves out the arguments, which may hold a secret.
impl fmt::Debug for CommandSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CommandSource").field("program", &self.program).finish_non_exhaustive()
    }
}
