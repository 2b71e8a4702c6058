use std::borrow::Cow;
use std::error::Error;
use std::fmt;

/// The class of an [`IssuerError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IssuerErrorKind {
    /// The application did not accept the credentials, or no longer knows the user.
    BadCredentials,
    /// No record has the token's id, or the code is unknown or used.
    NotFound,
    /// The token is malformed, or its secret, signature or claims are wrong.
    Invalid,
    /// The token or code has expired.
    Expired,
    /// The token's session has ended, or its version is below the minimum.
    Revoked,
    /// The refresh token had been replaced already.
    Reused,
    /// The database or the application failed. A later try may work.
    Unavailable,
    /// A key, a setting or the application's claims cannot be used.
    Misconfigured,
}

/// Why a token was not issued or not accepted. It quotes no token.
///
/// Its kind and message are for your logs. Tell a client only whether it [is a
/// refusal](Self::is_refusal).
#[derive(Clone, Debug)]
pub struct IssuerError {
    kind: IssuerErrorKind,
    message: Cow<'static, str>,
}

impl IssuerError {
    pub(super) fn new(kind: IssuerErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(super) fn invalid(message: &'static str) -> Self {
        Self::new(IssuerErrorKind::Invalid, message)
    }

    pub(super) fn misconfigured(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(IssuerErrorKind::Misconfigured, message)
    }

    /// The class of the error.
    pub fn kind(&self) -> IssuerErrorKind {
        self.kind
    }

    /// Whether the caller's credentials or token are at fault, and not the server.
    pub fn is_refusal(&self) -> bool {
        !matches!(self.kind, IssuerErrorKind::Unavailable | IssuerErrorKind::Misconfigured)
    }
}

impl fmt::Display for IssuerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for IssuerError {}
