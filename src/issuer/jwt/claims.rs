use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize};

use crate::rt::wall_clock;

/// The year 10000. Later times are cut to it, so that every platform can hold them.
const END_OF_TIME: u64 = 253_402_300_800;

/// The claims that are ours to set.
pub(super) const REGISTERED: [&str; 8] =
    ["sub", "exp", "iat", "nbf", "iss", "aud", "scope", "rfid"];

/// What an access token says. `C` holds the application's own claims, beside the standard ones.
///
/// A handler behind a [`VerifyLayer`](crate::issuer::VerifyLayer) finds this in its request's
/// extensions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claims<C = ()> {
    sub: String,
    exp: Seconds,
    #[serde(skip_serializing_if = "Option::is_none")]
    iat: Option<Seconds>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nbf: Option<Seconds>,
    #[serde(skip_serializing_if = "Option::is_none")]
    iss: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    aud: Option<OneOrMany>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<OneOrMany>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rfid: Option<String>,
    #[serde(flatten)]
    custom: C,
}

impl Claims {
    /// Claims about `subject` that are issued now and hold for `lifetime`, in whole seconds.
    pub fn new(subject: impl Into<String>, lifetime: Duration) -> Self {
        let now = Seconds::of(wall_clock());
        let exp = Seconds(now.0.saturating_add(lifetime.as_secs()).min(END_OF_TIME));
        let (sub, iat) = (subject.into(), Some(now));
        Self { sub, exp, iat, nbf: None, iss: None, aud: None, scope: None, rfid: None, custom: () }
    }

    /// Adds the application's claims: a struct or map, with none of the standard names.
    #[must_use]
    pub fn with_custom<C>(self, custom: C) -> Claims<C> {
        let Self { sub, exp, iat, nbf, iss, aud, scope, rfid, custom: () } = self;
        Claims { sub, exp, iat, nbf, iss, aud, scope, rfid, custom }
    }
}

impl<C> Claims<C> {
    /// Sets `nbf`.
    #[must_use]
    pub fn with_not_before(self, time: SystemTime) -> Self {
        Self { nbf: Some(Seconds::of(time)), ..self }
    }

    /// Sets `iss`.
    #[must_use]
    pub fn with_issuer(self, issuer: impl Into<String>) -> Self {
        Self { iss: Some(issuer.into()), ..self }
    }

    /// Sets `aud`.
    #[must_use]
    pub fn with_audience(self, audience: impl Into<String>) -> Self {
        Self { aud: Some(OneOrMany::One(audience.into())), ..self }
    }

    /// Sets `scope`: names with spaces between them.
    #[must_use]
    pub fn with_scope(self, scope: impl Into<String>) -> Self {
        Self { scope: Some(OneOrMany::One(scope.into())), ..self }
    }

    #[cfg(any(feature = "issuer-sqlite", feature = "issuer-postgres"))]
    pub(in crate::issuer) fn with_refresh_token_id(self, id: &str) -> Self {
        Self { rfid: Some(id.to_owned()), ..self }
    }

    pub(super) fn set_scope(&mut self, scope: String) {
        self.scope = Some(OneOrMany::One(scope));
    }

    /// `sub`: the user's id.
    pub fn subject(&self) -> &str {
        &self.sub
    }

    /// `exp`.
    pub fn expires_at(&self) -> SystemTime {
        self.exp.time()
    }

    /// `iat`.
    pub fn issued_at(&self) -> Option<SystemTime> {
        self.iat.map(Seconds::time)
    }

    /// `nbf`.
    pub fn not_before(&self) -> Option<SystemTime> {
        self.nbf.map(Seconds::time)
    }

    /// `iss`.
    pub fn issuer(&self) -> Option<&str> {
        self.iss.as_deref()
    }

    /// Each name in `aud`.
    pub fn audiences(&self) -> impl Iterator<Item = &str> {
        self.aud.iter().flat_map(OneOrMany::iter)
    }

    /// Each name in `scope`, or in the claims given to [`scopes_from`](super::Verifier::scopes_from).
    pub fn scopes(&self) -> impl Iterator<Item = &str> {
        self.scope.iter().flat_map(OneOrMany::iter).flat_map(str::split_ascii_whitespace)
    }

    /// `rfid`: the id of the refresh token that came with this token.
    pub fn refresh_token_id(&self) -> Option<&str> {
        self.rfid.as_deref()
    }

    /// The application's claims.
    pub fn custom(&self) -> &C {
        &self.custom
    }
}

/// Unix time. Others may write a fraction, which is dropped.
#[derive(Clone, Copy, Debug, Serialize)]
struct Seconds(u64);

impl Seconds {
    fn of(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().min(END_OF_TIME))
    }

    fn time(self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(self.0)
    }
}

impl<'de> Deserialize<'de> for Seconds {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        f64::deserialize(deserializer).map(|seconds| Self((seconds as u64).min(END_OF_TIME)))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum OneOrMany {
    One(String),
    Many(Vec<String>),
}

impl OneOrMany {
    fn iter(&self) -> impl Iterator<Item = &str> {
        let all = match self {
            Self::One(one) => std::slice::from_ref(one),
            Self::Many(many) => many,
        };
        all.iter().map(String::as_str)
    }
}
