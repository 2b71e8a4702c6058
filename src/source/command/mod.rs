//! A program that prints a token.

#[cfg(unix)]
mod family;
mod process;
mod stderr;

use std::error::Error as _;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io::{self, ErrorKind, IsTerminal as _};
use std::process::Stdio;
use std::time::Duration;

use tokio::process::Command;

use self::process::Process;
use super::{TokenRequest, TokenSource, plain};
use crate::token::{CachedTokens, SourceError, TokenErrorKind};

const TIMEOUT: Duration = Duration::from_secs(20);

/// The endings of scripts that a shell finds by their bare names, and `Command` does not.
const SCRIPTS: &[&str] = if cfg!(windows) { &[".cmd", ".bat"] } else { &[] };

/// Runs a program that prints a token: alone, or in JSON such as a Kubernetes `ExecCredential`.
///
/// No shell is involved, so each argument reaches the program as it is. The program gets no input,
/// but can prompt on the terminal. Its output may hold a secret, so by default no error quotes it.
///
/// ```
/// use tonic_reauth::{TokenManager, source::CommandSource};
///
/// let source = CommandSource::new("gcloud").args(["auth", "print-identity-token"]);
/// let tokens = TokenManager::builder(source).build();
/// ```
///
/// The [module's docs](crate::source) say what the program may print. The source takes the token when
/// the program exits. A child that it leaves behind, such as an agent, keeps running, and the source
/// closes the pipes that the child inherited. If the program exits without printing anything, the source
/// waits for such a child's output.
#[derive(Clone)]
pub struct CommandSource {
    program: OsString,
    args: Vec<OsString>,
    timeout: Option<Duration>,
    interactive: bool,
    max_age: Option<Duration>,
    stderr_in_errors: bool,
}

impl CommandSource {
    /// A source that runs `program`, which is a path or a name on `PATH`. On Windows, a bare name
    /// also finds a `.cmd` or `.bat` file, such as `az` and `gcloud` are.
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        let program = program.as_ref().to_owned();
        Self {
            program,
            args: Vec::new(),
            timeout: None,
            interactive: false,
            max_age: None,
            stderr_in_errors: false,
        }
    }

    /// Adds arguments.
    #[must_use]
    pub fn args(mut self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.args.extend(args.into_iter().map(|arg| arg.as_ref().to_owned()));
        self
    }

    /// Sets how long the program may run before the source kills it: 20 seconds by default. On Unix
    /// the processes that it started are killed too. The manager's
    /// [`refresh_timeout`](crate::TokenManagerBuilder::refresh_timeout) also applies.
    ///
    /// On a Unix terminal, the source misses a process whose parent has already exited. On Windows, it
    /// kills the program alone.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Declares that the program may ask a person to log in, as many plugins of kubectl do.
    ///
    /// Its standard error then goes to yours, and so not into errors. It gets your standard input if
    /// that is a terminal. Unless you set a [`timeout`](Self::timeout), it may run for the manager's
    /// [`login_timeout`](crate::TokenManagerBuilder::login_timeout). No timer ever starts it.
    ///
    /// A run that fails or times out counts as a refused login, so the manager pauses before the next.
    #[must_use]
    pub fn interactive(self) -> Self {
        Self { interactive: true, ..self }
    }

    /// Sets the longest time that a token is used before the program is run again, at least a
    /// second. By default a token is used until it expires or is rejected.
    #[must_use]
    pub fn max_age(self, max_age: Duration) -> Self {
        Self { max_age: Some(max_age), ..self }
    }

    /// Adds the last 2 KiB of the program's standard error to the source's error when a run fails.
    ///
    /// Errors are logged, so use this only for a program that writes no secret there. The source blanks
    /// out only what the program also printed to its standard output.
    #[must_use]
    pub fn stderr_in_errors(self) -> Self {
        Self { stderr_in_errors: true, ..self }
    }

    /// Starts the program, or else the first that has its name with one of the `endings`.
    fn start(&self, endings: &[&str]) -> io::Result<Process> {
        let mut started = self.start_as(&self.program);
        for ending in endings {
            if started.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                started = self.start_as(&OsString::from_iter([&*self.program, ending.as_ref()]));
            }
        }
        started
    }

    fn start_as(&self, program: &OsStr) -> io::Result<Process> {
        let stderr = match (self.interactive, self.stderr_in_errors) {
            (true, _) => Stdio::inherit(),
            (false, true) => Stdio::piped(),
            (false, false) => Stdio::null(),
        };
        let reads = self.interactive && io::stdin().is_terminal();
        let mut command = Command::new(program);
        command.stdin(if reads { Stdio::inherit() } else { Stdio::null() });
        command.args(&self.args).stdout(Stdio::piped()).stderr(stderr);
        Process::start(command)
    }
}

impl TokenSource for CommandSource {
    async fn fetch(&self, _: TokenRequest) -> Result<CachedTokens, SourceError> {
        let origin = format!("token command `{}`", self.program.display());
        // A prompt that was declined or not answered is not mended by trying again.
        let class = if self.interactive { SourceError::rejected } else { SourceError::transient };
        let failed = |error: io::Error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::PermissionDenied | ErrorKind::InvalidInput => {
                SourceError::misconfigured(format!("{origin}: {error}"))
            }
            _ => class(format!("{origin}: {error}")),
        };
        let mut process = self.start(SCRIPTS).map_err(failed)?;
        let timeout =
            self.timeout.unwrap_or(if self.interactive { Duration::MAX } else { TIMEOUT });
        let finished = tokio::time::timeout(timeout, process.finish()).await;
        let what = if process.has_exited() { "still no output" } else { "killed" };
        let late = |_| Err(io::Error::other(format!("{what} after {timeout:?}")));
        finished
            .unwrap_or_else(late)
            .map_err(failed)
            .and_then(|()| plain::read(&origin, &process.stdout, self.max_age))
            .map_err(|error| explained(error, &process.stderr.line(&process.stdout)))
    }

    fn is_interactive(&self) -> bool {
        self.interactive
    }
}

/// `error`, followed by what the program said.
fn explained(error: SourceError, stderr: &str) -> SourceError {
    let Some(cause) = error.source().filter(|_| !stderr.is_empty()) else { return error };
    let cause = format!("{cause}; it said: {stderr}");
    match error.kind() {
        TokenErrorKind::Misconfigured => SourceError::misconfigured(cause),
        _ => SourceError::transient(cause),
    }
}

/// Leaves out the arguments, which may hold a secret.
impl fmt::Debug for CommandSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CommandSource").field("program", &self.program).finish_non_exhaustive()
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_program_is_found_by_its_name_without_an_ending() {
        let source = CommandSource::new("ech").args(["found"]);
        assert_eq!(source.start(&[".cmd"]).err().unwrap().kind(), ErrorKind::NotFound);
        let mut process = source.start(&[".cmd", "o", ".bat"]).unwrap();
        process.finish().await.unwrap();
        assert_eq!(process.stdout, b"found\n");
    }
}
