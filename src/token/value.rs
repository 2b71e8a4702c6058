use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::HeaderValue;
use secrecy::{ExposeSecret, SecretString};
use tokio::time::Instant;

use super::cached::CachedTokens;
use super::error::{TokenError, TokenErrorKind};
use super::extras::Extras;
use super::history::{History, Origin, Standing, Verdict};
use super::jwt::unverified_claims;
use super::login::Login;
use crate::rt::wall_clock;

const MAX_LEN: usize = 64 * 1024;
const SCHEME: &str = "Bearer ";
const EXPIRY_SLACK: Duration = Duration::from_secs(5);

/// A token that is fit to be sent in a header.
///
/// Clones share one allocation. `Debug` does not show the text. Two tokens are equal when their
/// text is; the comparison does not take constant time, so a server should not use it.
///
/// A `Token` is also a [`CurrentTokenProvider`](crate::CurrentTokenProvider) that never changes.
#[derive(Clone)]
pub struct Token(Arc<Inner>);

struct Inner {
    text: SecretString,
    bearer: HeaderValue,
    bare: HeaderValue,
    expires_at: Option<SystemTime>,
    extras: Extras,
    history: History<Token>,
}

impl Token {
    /// Makes a token from its text, without the white space around it.
    ///
    /// # Errors
    ///
    /// [`TokenErrorKind::InvalidToken`] if the text is empty, longer than 64 KiB, or not printable
    /// ASCII. The error does not quote it.
    pub fn new(text: impl AsRef<str>) -> Result<Self, TokenError> {
        Self::build(text.as_ref(), None, Extras::default())
    }

    /// Makes a token that is known to expire at `expires_at`.
    ///
    /// If the token expires while a streaming request is being sent, the layer does not replay that
    /// request, unless its method is [safe to repeat](crate::AuthLayer::safe_to_repeat).
    ///
    /// # Errors
    ///
    /// As for [`Token::new`].
    pub fn expiring(text: impl AsRef<str>, expires_at: SystemTime) -> Result<Self, TokenError> {
        Self::build(text.as_ref(), Some(expires_at), Extras::default())
    }

    pub(crate) fn of(tokens: &CachedTokens) -> Result<Self, TokenError> {
        Self::build(tokens.id_token(), tokens.expires_at(), tokens.extras().clone())
    }

    /// What an attempt has in place of a token if nobody is logged in. It is never sent or shown to the user.
    pub(crate) fn none() -> Self {
        let (text, expires_at, extras) = Default::default();
        let [bearer, bare] = [""; 2].map(HeaderValue::from_static);
        Self(Arc::new(Inner { text, bearer, bare, expires_at, extras, history: History::new() }))
    }

    #[inline]
    pub(crate) fn is_none(&self) -> bool {
        self.0.bare.is_empty()
    }

    fn build(
        text: &str,
        expires_at: Option<SystemTime>,
        extras: Extras,
    ) -> Result<Self, TokenError> {
        let invalid = |why: &'static str| TokenError::new(TokenErrorKind::InvalidToken, why);
        let text = text.trim();
        if text.is_empty() {
            return Err(invalid("it is empty"));
        }
        if text.len() > MAX_LEN {
            return Err(invalid("it is longer than 64 KiB"));
        }
        let header = |bytes| {
            header(bytes).ok_or_else(|| invalid("it holds a character that a header cannot carry"))
        };
        let bearer = Bytes::from([SCHEME, text].concat());
        Ok(Self(Arc::new(Inner {
            text: text.into(),
            bare: header(bearer.slice(SCHEME.len()..))?,
            bearer: header(bearer)?,
            expires_at,
            extras,
            history: History::new(),
        })))
    }

    /// The token's text. Keep it out of logs.
    pub fn expose(&self) -> &str {
        self.0.text.expose_secret()
    }

    /// The value that the source has [attached](CachedTokens::with_extra) under `name`. Keep it out
    /// of logs.
    pub fn extra(&self, name: &str) -> Option<&str> {
        self.0.extras.get(name)
    }

    pub(crate) fn secrets(&self) -> Vec<&str> {
        self.0.extras.iter().map(|(_, value)| value).chain([self.expose()]).collect()
    }

    /// Whether the values that came with it are the same too.
    pub(crate) fn is_identical(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || (self == other && self.0.extras == other.0.extras)
    }

    /// When the token expires by the local clock, if that is known.
    #[inline]
    pub fn expires_at(&self) -> Option<SystemTime> {
        self.0.expires_at
    }

    pub(crate) fn is_expired_at(&self, now: SystemTime) -> bool {
        self.0.expires_at.is_some_and(|at| at <= now)
    }

    /// Whether a call that began with this token live, and has `lasted` until `now`, was cut at the
    /// token's expiry. The server's idea of that is earlier than ours by the source's latency, and by
    /// the rounding of a JWT's times. A call that was rejected at once gets no such slack.
    pub(crate) fn expired_during(&self, lasted: Duration, now: SystemTime) -> bool {
        self.is_expired_at(now + lasted.min(EXPIRY_SLACK))
    }

    #[inline]
    pub(crate) fn bearer_header(&self) -> &HeaderValue {
        &self.0.bearer
    }

    #[inline]
    pub(crate) fn bare_header(&self) -> &HeaderValue {
        &self.0.bare
    }

    #[inline]
    pub(crate) fn note(&self, verdict: Verdict) {
        self.0.history.note(verdict);
    }

    pub(crate) fn has(&self, verdict: Verdict) -> bool {
        self.0.history.has(verdict)
    }

    #[inline]
    pub(crate) fn standing(&self) -> Standing {
        self.0.history.standing()
    }

    pub(crate) fn origin<R>(&self, access: impl FnOnce(&mut Origin<Self>) -> R) -> R {
        self.0.history.origin(access)
    }

    pub(crate) fn login(&self) -> Option<Login> {
        self.origin(|origin| origin.login.clone())
    }

    /// The `sub` of a JWT.
    pub(crate) fn subject(&self) -> Option<serde_json::Value> {
        Some(unverified_claims(self.expose())?.get_mut("sub")?.take())
    }

    pub(crate) fn snapshot(&self, now: Instant, wall: SystemTime) -> Snapshot {
        let (issued, doubted, no_claims_tried) =
            self.origin(|own| (own.issued, own.doubted, own.no_claims_tried));
        let age = issued.map(|at| now.saturating_duration_since(at));
        let standing = if self.is_expired_at(wall) { Standing::Expired } else { self.standing() };
        Snapshot {
            token: self.clone(),
            standing,
            disputed: self.has(Verdict::Disputed),
            age,
            doubted,
            no_claims_tried,
        }
    }

    /// The older tokens that could be sent while the servers do not know this one.
    pub(crate) fn stand_ins(&self) -> impl Iterator<Item = Snapshot> + use<> {
        let unknown = self.standing() == Standing::Unknown;
        let older = if unknown { self.origin(|origin| origin.older.clone()) } else { Vec::new() };
        let older = older.into_iter().map(|own| own.snapshot(Instant::now(), wall_clock()));
        older.filter(|own| own.standing.is_usable())
    }
}

/// What is known of a token at one moment.
#[derive(Clone, Debug)]
pub(crate) struct Snapshot {
    pub(crate) token: Token,
    pub(crate) standing: Standing,
    pub(crate) disputed: bool,
    pub(crate) age: Option<Duration>,
    /// Since when it has only been rejected.
    pub(crate) doubted: Option<Instant>,
    pub(crate) no_claims_tried: bool,
}

fn header(bytes: Bytes) -> Option<HeaderValue> {
    let mut value =
        HeaderValue::from_maybe_shared(bytes).ok().filter(|value| value.to_str().is_ok())?;
    value.set_sensitive(true);
    Some(value)
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.expose() == other.expose()
    }
}

impl Eq for Token {}

impl TryFrom<String> for Token {
    type Error = TokenError;

    fn try_from(text: String) -> Result<Self, TokenError> {
        Self::new(text)
    }
}

impl TryFrom<&str> for Token {
    type Error = TokenError;

    fn try_from(text: &str) -> Result<Self, TokenError> {
        Self::new(text)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").field("expires_at", &self.0.expires_at).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn is_trimmed_and_sensitive() {
        let token = Token::new(" \tsecret\r\n").unwrap();
        assert_eq!(token.expose(), "secret");
        assert_eq!(token.bearer_header(), "Bearer secret");
        assert_eq!(token.bare_header(), "secret");
        assert!(token.bearer_header().is_sensitive() && token.bare_header().is_sensitive());
        assert!(!format!("{token:?}").contains("secret"));
    }

    #[test]
    fn a_long_call_that_is_cut_just_before_the_expiry_was_cut_by_it() {
        let (now, millis) = (SystemTime::now(), Duration::from_millis);
        let cut = |lasted, left| {
            Token::expiring("a", now + millis(left)).unwrap().expired_during(millis(lasted), now)
        };
        assert!(cut(0, 0) && cut(2000, 900) && cut(60_000, 5000));
        assert!(!cut(10, 900) && !cut(60_000, 5001));
        assert!(!Token::new("a").unwrap().expired_during(Duration::MAX, now));
    }

    #[test]
    fn unfit_text_is_refused_without_being_quoted() {
        let long = format!("secret{}", "x".repeat(MAX_LEN - 5));
        for text in ["", " \n", "secret\r\nx-admin: 1", "secret\0", "secret\u{e9}", &long] {
            let error = Token::new(text).unwrap_err();
            assert_eq!(error.kind(), TokenErrorKind::InvalidToken);
            assert!(!format!("{error} {error:?}").contains("secret"));
        }
        assert!(Token::new(&long[1..]).is_ok());
    }
}
