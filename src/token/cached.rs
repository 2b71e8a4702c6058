use std::fmt;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use secrecy::{ExposeSecret, SecretString};

use super::error::{TokenError, TokenErrorKind};
use super::extras::Extras;
use super::facts::Facts;
use super::jwt::unverified_claims;
use crate::rt::wall_clock;

pub(crate) const EXPIRY_BUFFER: Duration = Duration::from_secs(5 * 60);

/// Providers write "never" as a huge number. Beyond this, a lifetime is taken to mean that.
const MAX_LIFETIME: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// What a source issues and a store keeps: a token, the means to renew it, and its expiry.
///
/// The *id token* is the one sent to the server, whatever its provider calls it.
///
/// ```
/// use std::time::Duration;
/// use tonic_reauth::CachedTokens;
///
/// let tokens = CachedTokens::new("id")
///     .with_refresh_token("refresh")
///     .with_lifetime(Duration::from_secs(3600));
/// assert!(!tokens.is_expired());
/// ```
///
/// # Expiry
///
/// The manager takes the expiry from the lifetime or date that the source states. If there is none
/// and the token is a JWT, it uses the `exp`, but allows no more than the lifetime `exp - iat`. So
/// a source may return a JWT from a cache of its own. The manager checks the wall clock at each
/// use, and so notices a token that expired while the machine was suspended.
///
/// If a new token's expiry date is in the past or less than a second ahead, the manager assumes
/// that a clock is wrong, and ignores the date. A JWT then gets its whole lifetime. A local clock
/// that is ahead by less than that causes some extra refreshes, but no loop.
#[derive(Clone)]
pub struct CachedTokens {
    id_token: SecretString,
    refresh_token: Option<SecretString>,
    device_key: Option<Box<str>>,
    extras: Extras,
    issued_at: Option<SystemTime>,
    expires_at: Option<SystemTime>,
    /// Whether this login's provider has been seen to replace a refresh token when it is used.
    rotation_seen: bool,
    facts: Option<Arc<Facts>>,
    /// Why the source has no id token to give. It is never stored.
    lack: Option<Arc<(TokenErrorKind, String)>>,
}

impl CachedTokens {
    /// Tokens with no refresh token and no stated expiry. White space around tokens is trimmed.
    pub fn new(id_token: impl Into<String>) -> Self {
        Self {
            id_token: trimmed(id_token.into()),
            refresh_token: None,
            device_key: None,
            extras: Extras::default(),
            issued_at: None,
            expires_at: None,
            rotation_seen: false,
            facts: None,
            lack: None,
        }
    }

    /// Sets the refresh token. An empty one means none.
    #[must_use]
    pub fn with_refresh_token(mut self, refresh_token: impl Into<String>) -> Self {
        self.refresh_token =
            Some(trimmed(refresh_token.into())).filter(|token| !token.expose_secret().is_empty());
        self
    }

    /// Sets the key of the device that the refresh token is tied to. An empty one means none.
    #[must_use]
    pub fn with_device_key(mut self, device_key: impl Into<String>) -> Self {
        self.device_key =
            Some(device_key.into().trim()).filter(|key| !key.is_empty()).map(Box::from);
        self
    }

    /// Attaches a named value that came with the login, such as an instance URL or a project.
    /// [`HeaderFormat::custom`](crate::HeaderFormat::custom) reads it with
    /// [`Token::extra`](crate::Token::extra).
    ///
    /// It is stored with the tokens, and hidden like them. It stays over a refresh that does not
    /// repeat it, but not over a new login. An empty value removes it. All audiences of one login
    /// share its values.
    ///
    /// If the source has no refresh token, the manager drops the values at
    /// [`invalidate`](crate::TokenManager::invalidate). A store of your own keeps them only if it saves
    /// whole entries.
    #[must_use]
    pub fn with_extra(self, name: impl AsRef<str>, value: impl AsRef<str>) -> Self {
        let extras = self.extras.iter().chain([(name.as_ref(), value.as_ref())]).collect();
        Self { extras, ..self }
    }

    /// States that the id token was issued now and lasts for `lifetime`.
    ///
    /// Zero, or more than a century, leaves the expiry unstated.
    #[must_use]
    pub fn with_lifetime(mut self, lifetime: Duration) -> Self {
        let now = wall_clock();
        self.issued_at = Some(now);
        self.expires_at = (!lifetime.is_zero() && lifetime <= MAX_LIFETIME).then(|| now + lifetime);
        self
    }

    /// States when the id token expires. A source should prefer [`with_lifetime`], which holds
    /// when the local clock is wrong.
    ///
    /// [`with_lifetime`]: Self::with_lifetime
    #[must_use]
    pub fn with_expires_at(mut self, expires_at: SystemTime) -> Self {
        self.expires_at = Some(expires_at);
        self
    }

    /// States when the id token was issued, so that a reader of the store knows its lifetime.
    #[must_use]
    pub fn with_issued_at(mut self, issued_at: SystemTime) -> Self {
        self.issued_at = Some(issued_at);
        self
    }

    /// The token that is sent to the server. Keep it out of logs.
    pub fn id_token(&self) -> &str {
        self.id_token.expose_secret()
    }

    /// The token that the source exchanges for the next id token. Keep it out of logs.
    pub fn refresh_token(&self) -> Option<&str> {
        self.refresh_token.as_ref().map(ExposeSecret::expose_secret)
    }

    /// The key that has to go with the refresh token, in a Cognito pool that remembers devices.
    pub fn device_key(&self) -> Option<&str> {
        self.device_key.as_deref()
    }

    /// The value that was [attached](Self::with_extra) under `name`. Keep it out of logs.
    pub fn extra(&self, name: &str) -> Option<&str> {
        self.extras.get(name)
    }

    /// When the id token was issued, if that is known.
    pub fn issued_at(&self) -> Option<SystemTime> {
        self.issued_at
    }

    /// When the id token expires, if that is known.
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.expires_at
    }

    /// Whether the id token has expired or will within five minutes. False if that is unknown.
    pub fn is_expired(&self) -> bool {
        self.expires_at.is_some_and(|at| at <= wall_clock() + EXPIRY_BUFFER)
    }

    /// What a logout leaves in a store. Readers that do not know it see an entry that has expired.
    pub(crate) fn logged_out() -> Self {
        Self::new("").with_expires_at(SystemTime::UNIX_EPOCH)
    }

    pub(crate) fn rotation_seen(&self) -> bool {
        self.rotation_seen
    }

    pub(crate) fn with_rotation_seen(mut self) -> Self {
        self.rotation_seen = true;
        self
    }

    pub(crate) fn facts(&self) -> &Facts {
        static NONE: LazyLock<Facts> = LazyLock::new(Facts::default);
        self.facts.as_deref().unwrap_or_else(|| &NONE)
    }

    pub(crate) fn with_facts(self, facts: Facts) -> Self {
        Self { facts: (!facts.is_empty()).then(|| Arc::new(facts)), ..self }
    }

    /// For a source that fails, but must not lose the refresh token that it has just been given.
    #[cfg(feature = "oauth2")]
    pub(crate) fn lacking(self, error: super::SourceError) -> Self {
        let why = super::cause_of(&error);
        Self { lack: Some(Arc::new((error.kind(), why))), ..self.without_access_token() }
    }

    /// The error of [`lacking`](Self::lacking). The refresh token is alive, so a refusal is inferred.
    pub(crate) fn take_lack(&mut self) -> Option<TokenError> {
        let (kind, why) = Arc::unwrap_or_clone(self.lack.take()?);
        Some(TokenError::new(kind, why).inferred())
    }

    /// The empty token counts as expired, for readers that look only at the expiry.
    pub(crate) fn without_access_token(self) -> Self {
        self.with_access_token_of(&Self::logged_out())
    }

    /// Takes the id token of `other`, and its times.
    pub(crate) fn with_access_token_of(self, other: &Self) -> Self {
        let Self { issued_at, expires_at, .. } = *other;
        Self { id_token: other.id_token.clone(), issued_at, expires_at, ..self }
    }

    pub(crate) fn without_expiry(mut self) -> Self {
        self.expires_at = None;
        self
    }

    pub(crate) fn without_refresh_token(mut self) -> Self {
        self.refresh_token = None;
        self
    }

    pub(crate) fn extras(&self) -> &Extras {
        &self.extras
    }

    /// Adds the values of the `earlier` tokens that these do not have, unless those were another subject's.
    pub(crate) fn with_extras_of(self, earlier: &Self) -> Self {
        let subject = |own: &Self| Some(unverified_claims(own.id_token())?.get_mut("sub")?.take());
        let mut values = earlier.extras.iter().peekable();
        if values.peek().is_none()
            || subject(earlier).zip(subject(&self)).is_some_and(|(a, b)| a != b)
        {
            return self;
        }
        Self { extras: values.chain(self.extras.iter()).collect(), ..self }
    }

    pub(crate) fn secrets(&self) -> Vec<&str> {
        let tokens = [self.id_token(), self.refresh_token().unwrap_or_default()];
        tokens.into_iter().chain(self.extras.iter().map(|(_, value)| value)).collect()
    }

    /// Whether there is no token at all, which is how a store without `clear` forgets a login.
    pub(crate) fn is_blank(&self) -> bool {
        self.id_token().is_empty() && self.refresh_token.is_none()
    }

    /// Compares the tokens alone, because stores round times.
    pub(crate) fn same_tokens(&self, other: &Self) -> bool {
        self.id_token() == other.id_token() && self.refresh_token() == other.refresh_token()
    }
}

fn trimmed(text: String) -> SecretString {
    SecretString::from(text).expose_secret().trim().into()
}

impl fmt::Debug for CachedTokens {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CachedTokens")
            .field("has_refresh_token", &self.refresh_token.is_some())
            .field("issued_at", &self.issued_at)
            .field("expires_at", &self.expires_at)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_expired_applies_the_buffer() {
        let lasting = |seconds| CachedTokens::new("a").with_lifetime(Duration::from_secs(seconds));
        assert!(lasting(299).is_expired());
        assert!(!lasting(330).is_expired());
        assert!(!CachedTokens::new("a").is_expired());
        assert_eq!(lasting(0).expires_at(), None);
        assert_eq!(lasting(u64::MAX).expires_at(), None);
    }

    #[test]
    fn secrets_are_trimmed_and_hidden() {
        let tokens = CachedTokens::new(" secret-a\n").with_refresh_token("secret-b ");
        assert_eq!((tokens.id_token(), tokens.refresh_token()), ("secret-a", Some("secret-b")));
        assert!(!format!("{tokens:?}").contains("secret"));
        assert_eq!(tokens.with_refresh_token(" ").refresh_token(), None);
    }
}
