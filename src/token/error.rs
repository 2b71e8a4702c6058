use std::convert::Infallible;
use std::error::Error;
use std::fmt;
use std::iter::successors;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tonic::{Code, Status};

/// The metadata that names the kind of an error, and the kinds that a stream must not take for a plain rejection.
const KIND_MARK: &str = "tonic-reauth-error";
const MARKED: [TokenErrorKind; 2] = [TokenErrorKind::RejectedAgain, TokenErrorKind::LoggedOut];

/// Any error. Stores and hooks return it, so that `?` works in them.
pub type BoxError = Box<dyn Error + Send + Sync>;

/// The class of a [`TokenError`] or a [`SourceError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TokenErrorKind {
    /// The source failed, timed out or panicked. A later try may work.
    Unavailable,
    /// The source refused the refresh token or the login.
    Refused,
    /// The source cannot work as it is set up.
    Misconfigured,
    /// The token is empty, too long, or cannot be a header value.
    InvalidToken,
    /// The store could not be locked, read or written.
    Store,
    /// A hook or the policy failed.
    Hook,
    /// A server rejected a token and then its replacement.
    RejectedAgain,
    /// The login that the caller was using or waiting for has ended: by a logout, or because another
    /// subject has logged in.
    LoggedOut,
    /// The manager was shut down.
    ShutDown,
    /// A source, store or hook asked for a token that only its own refresh could give, for
    /// example by calling `get` on its own manager.
    Reentrant,
}

impl TokenErrorKind {
    fn describe(self) -> &'static str {
        match self {
            Self::Unavailable => "token source unavailable",
            Self::Refused => "login refused",
            Self::Misconfigured => "token source misconfigured",
            Self::InvalidToken => "invalid token",
            Self::Store => "token store failed",
            Self::Hook => "refresh hook failed",
            Self::RejectedAgain => "server rejected a new token too",
            Self::LoggedOut => "logged out",
            Self::ShutDown => "token manager shut down",
            Self::Reentrant => "token asked for from inside its own refresh",
        }
    }

    /// The kind of the error that `status` stands for, if it is one of ours.
    pub(crate) fn of(status: &Status) -> Option<Self> {
        let mut causes = successors(status.source(), |&error| error.source());
        causes.find_map(|cause| Some(cause.downcast_ref::<TokenError>()?.kind)).or_else(|| {
            let mark = status.metadata().get(KIND_MARK)?;
            MARKED.into_iter().find(|kind| mark == kind.describe())
        })
    }

    /// Keeps the kind of `status` where [`of`](Self::of) finds it once the status has lost its source.
    #[cfg(any(feature = "adapt", feature = "channel"))]
    pub(crate) fn mark(status: &Status, headers: &mut http::HeaderMap) {
        if let Some(kind) = Self::of(status).filter(|kind| MARKED.contains(kind)) {
            headers.insert(KIND_MARK, http::HeaderValue::from_static(kind.describe()));
        }
    }

    pub(crate) fn is_outage(self) -> bool {
        matches!(self, Self::Unavailable | Self::Store | Self::Hook)
    }
}

/// Why there is no token. Everyone who waited for one refresh gets a clone of the same error.
///
/// It converts to a [`Status`] that has it as its [`source`](Error::source): `UNAVAILABLE` for an
/// outage of the source, the store or a hook, and `UNAUTHENTICATED` otherwise.
#[derive(Clone, Debug)]
pub struct TokenError {
    kind: TokenErrorKind,
    cause: Option<Arc<dyn Error + Send + Sync>>,
    retry_after: Option<Duration>,
    /// What is left of `retry_after`, for a caller that gets this error some time later.
    wait: Option<Duration>,
    /// For a refusal: the source only infers it, so the refresh token may still be good.
    inferred: bool,
}

impl TokenError {
    pub(crate) fn new(kind: TokenErrorKind, cause: impl Into<BoxError>) -> Self {
        Self { cause: Some(cause.into().into()), ..Self::bare(kind) }
    }

    pub(crate) fn bare(kind: TokenErrorKind) -> Self {
        Self { kind, cause: None, retry_after: None, wait: None, inferred: false }
    }

    pub(crate) fn no_runtime() -> Self {
        Self::new(TokenErrorKind::Unavailable, "no Tokio runtime is running")
            .with_wait(Duration::MAX)
    }

    pub(crate) fn with_wait(self, wait: Duration) -> Self {
        Self { wait: Some(wait), ..self }
    }

    /// For an outage that a call may wait out: the least time before the provider is asked again.
    pub(crate) fn passes_after(&self) -> Option<Duration> {
        let passes = matches!(self.kind, TokenErrorKind::Unavailable | TokenErrorKind::Store);
        passes.then(|| self.wait.or(self.retry_after).unwrap_or_default())
    }

    pub(crate) fn inferred(self) -> Self {
        Self { inferred: self.kind == TokenErrorKind::Refused, ..self }
    }

    /// Whether this is a refusal that leaves the refresh token in place until a login succeeds.
    pub(crate) fn is_inferred_refusal(&self) -> bool {
        self.inferred
    }

    /// The class of the error.
    pub fn kind(&self) -> TokenErrorKind {
        self.kind
    }

    /// How long the source asked us to wait before the next try.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// Replaces a cause that quotes one of `secrets`, as providers' messages sometimes do.
    pub(crate) fn without_secrets(mut self, secrets: &[&str]) -> Self {
        let Some(cause) = self.source() else { return self };
        let shown: String = successors(Some(cause), |&error| error.source())
            .map(|error| format!("{error} {error:?} "))
            .collect();
        if redact(&shown, secrets) != shown {
            self.cause = Some(BoxError::from(redact(&cause.to_string(), secrets)).into());
        }
        self
    }
}

/// What `error` says without the name of its kind, for another error that quotes it.
pub(crate) fn cause_of(error: &impl Error) -> String {
    error.source().map(ToString::to_string).unwrap_or_default()
}

/// `text` with each of `secrets` blanked out. Secrets that overlap are blanked out as one.
pub(crate) fn redact(text: &str, secrets: &[&str]) -> String {
    // Anything shorter is no secret, and would blank out parts of ordinary words.
    const MIN_LEN: usize = 6;
    let secrets = secrets.iter().filter(|secret| secret.len() >= MIN_LEN);
    let mut spans: Vec<_> = secrets.flat_map(|secret| spans_of(secret, text)).collect();
    spans.sort_unstable_by_key(|span| span.start);
    let (mut shown, mut done) = (String::new(), 0);
    for span in spans {
        if span.start >= done {
            shown.extend([&text[done..span.start], "[redacted]"]);
        }
        done = done.max(span.end);
    }
    shown + &text[done..]
}

/// Ranges that cover every occurrence of `secret` in `text`.
fn spans_of(secret: &str, text: &str) -> impl Iterator<Item = Range<usize>> {
    text.match_indices(secret).map(move |(start, _)| {
        // The search skips an occurrence that begins inside this one.
        let near = (start..start + 2 * secret.len()).rev().find_map(|end| text.get(start..end));
        let last = near.and_then(|near| near.rfind(secret)).unwrap_or_default();
        start..start + last + secret.len()
    })
}

impl fmt::Display for TokenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind.describe())?;
        self.cause.as_ref().map_or(Ok(()), |cause| write!(f, ": {cause}"))
    }
}

impl Error for TokenError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause.as_deref().map(|cause| cause as _)
    }
}

impl From<Infallible> for TokenError {
    fn from(never: Infallible) -> Self {
        match never {}
    }
}

impl From<SourceError> for TokenError {
    fn from(error: SourceError) -> Self {
        error.0
    }
}

impl From<TokenError> for Status {
    fn from(error: TokenError) -> Self {
        let code = if error.kind.is_outage() { Code::Unavailable } else { Code::Unauthenticated };
        let mut status = Status::new(code, error.to_string());
        status.set_source(Arc::new(error));
        status
    }
}

/// The status for a call whose new token was rejected too. It keeps the server's code, details and
/// metadata.
pub(crate) fn rejected_again(server: &Status, secrets: &[&str]) -> Status {
    if TokenErrorKind::of(server) == Some(TokenErrorKind::RejectedAgain) {
        return server.clone();
    }
    let error = match redact(server.message(), secrets) {
        cause if cause.is_empty() => TokenError::bare(TokenErrorKind::RejectedAgain),
        cause => TokenError::new(TokenErrorKind::RejectedAgain, cause),
    };
    let (details, metadata) = (server.details().to_vec().into(), server.metadata().clone());
    let mut status =
        Status::with_details_and_metadata(server.code(), error.to_string(), details, metadata);
    status.set_source(Arc::new(error));
    status
}

/// Why a source gave no tokens. The constructor that you choose tells the manager whether to keep
/// the refresh token, and whether to try again.
///
/// If the error quotes a token that the manager gave to the source, the manager blanks that out.
#[derive(Clone, Debug)]
pub struct SourceError(TokenError);

impl SourceError {
    /// An outage: a timeout, a lost connection, HTTP 429 or 5xx. The refresh token is kept.
    ///
    /// The provider may have rotated the refresh token although its reply was lost, and may accept
    /// the old one for only a few more seconds. So the manager sends the same refresh token again
    /// within 2 seconds, even if no call waits. It makes up to four such tries in a row, and then
    /// one after each later failure. It makes none if the error has a
    /// [`Retry-After`](Self::with_retry_after), or if you have said that the provider never
    /// [rotates](crate::TokenManagerBuilder::refresh_token_rotates) refresh tokens.
    pub fn transient(cause: impl Into<BoxError>) -> Self {
        Self(TokenError::new(TokenErrorKind::Unavailable, cause))
    }

    /// A refusal of the refresh token or the login. The refresh token is never used again, and the
    /// policy decides whether to log in.
    ///
    /// The manager also clears the store, unless another process has saved newer tokens there.
    pub fn rejected(cause: impl Into<BoxError>) -> Self {
        Self(TokenError::new(TokenErrorKind::Refused, cause))
    }

    /// What looks like a refusal of the refresh token. The policy decides whether to log in, but the
    /// refresh token is kept, and tried again, until a login succeeds.
    #[cfg(feature = "oauth2")]
    pub(crate) fn probably_rejected(cause: String) -> Self {
        Self(Self::rejected(cause).0.inferred())
    }

    /// A fault that neither waiting nor a new login can fix, such as a wrong client secret. The
    /// refresh token is kept.
    pub fn misconfigured(cause: impl Into<BoxError>) -> Self {
        Self(TokenError::new(TokenErrorKind::Misconfigured, cause))
    }

    /// Asks that the source is not called again for `delay`, as HTTP's `Retry-After` does. The
    /// manager waits an hour at most.
    #[must_use]
    pub fn with_retry_after(mut self, delay: Duration) -> Self {
        self.0.retry_after = Some(delay);
        self
    }

    /// `Unavailable` for [`transient`](Self::transient), `Refused` for
    /// [`rejected`](Self::rejected), and `Misconfigured` for
    /// [`misconfigured`](Self::misconfigured).
    pub fn kind(&self) -> TokenErrorKind {
        self.0.kind
    }
}

impl fmt::Display for SourceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Error for SourceError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.0.source()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn secrets_that_contain_or_overlap_each_other_are_blanked_out_whole() {
        for (text, mut secrets) in [
            ("<secret-and-more>", ["secret", "secret-and-more"]),
            ("<a-secret-inside>", ["secret", "a-secret-inside"]),
            ("<first-shared-last>", ["first-shared", "shared-last"]),
            ("<abcabcabc>", ["abcabc", ""]),
            ("<secret>", ["secret", "redacted"]),
        ] {
            assert_eq!(redact(text, &secrets), "<[redacted]>");
            secrets.reverse();
            assert_eq!(redact(text, &secrets), "<[redacted]>");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn exactly_the_text_outside_every_secret_is_left(
            text in "[xé]{0,60}",
            secrets in proptest::collection::vec("[xé]{6,7}|é{3,4}|(xé){2,3}", 0..6),
        ) {
            let secrets: Vec<_> = secrets.iter().map(String::as_str).collect();
            let is_secret = |at: usize| {
                text.char_indices().take_while(|&(start, _)| start <= at).any(|(start, _)| {
                    secrets.iter().any(|s| text[start..].starts_with(s) && at < start + s.len())
                })
            };
            let left: String =
                text.char_indices().filter(|&(at, _)| !is_secret(at)).map(|(_, char)| char).collect();
            prop_assert_eq!(redact(&text, &secrets).replace("[redacted]", ""), left);
        }
    }
}
