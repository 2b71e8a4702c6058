use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::users::DynUsers;
use super::{Inner, Issuer, Reuse};
use crate::issuer::{Database, IssuerError, SigningKey, Verifier, VerifyingKey};
use crate::rt::BoxFuture;

const DAY: u64 = 24 * 60 * 60;
const LIFETIMES: RangeInclusive<Duration> =
    Duration::from_secs(1)..=Duration::from_secs(100 * 365 * DAY);

type Hook = Box<dyn Fn(Reuse) -> BoxFuture<'static, ()> + Send + Sync>;

pub(super) struct Settings {
    pub(super) issuer: Option<String>,
    pub(super) audience: Option<String>,
    pub(super) not_before: bool,
    pub(super) access_lifetime: Duration,
    pub(super) refresh_lifetime: Duration,
    pub(super) code_lifetime: Duration,
    pub(super) rotation: bool,
    pub(super) grace: Duration,
    pub(super) bcrypt_cost: Option<u32>,
    pub(super) on_reuse: Option<Hook>,
}

/// Sets up an [`Issuer`].
#[must_use]
pub struct IssuerBuilder {
    database: Database,
    key: SigningKey,
    other_keys: Vec<VerifyingKey>,
    users: Box<dyn DynUsers>,
    settings: Settings,
}

impl IssuerBuilder {
    pub(super) fn new(database: Database, key: SigningKey, users: Box<dyn DynUsers>) -> Self {
        let settings = Settings {
            issuer: None,
            audience: None,
            not_before: false,
            access_lifetime: Duration::from_secs(15 * 60),
            refresh_lifetime: Duration::from_secs(7 * DAY),
            code_lifetime: Duration::from_secs(60),
            rotation: true,
            grace: Duration::ZERO,
            bcrypt_cost: None,
            on_reuse: None,
        };
        Self { database, key, other_keys: Vec::new(), users, settings }
    }

    /// Puts `iss` in access tokens.
    pub fn issuer(mut self, issuer: impl Into<String>) -> Self {
        self.settings.issuer = Some(issuer.into());
        self
    }

    /// Puts `aud` in access tokens.
    pub fn audience(mut self, audience: impl Into<String>) -> Self {
        self.settings.audience = Some(audience.into());
        self
    }

    /// Puts `nbf` in access tokens. A verifier whose clock is behind then needs a leeway.
    pub fn not_before(mut self) -> Self {
        self.settings.not_before = true;
        self
    }

    /// Accepts tokens that are signed with another key, and publishes that key. When you rotate
    /// keys, use it for the next key before you switch, and for the previous key until its tokens
    /// have expired.
    pub fn verifying_key(mut self, key: VerifyingKey) -> Self {
        self.other_keys.push(key);
        self
    }

    /// How long an access token lasts: 15 minutes by default.
    pub fn access_lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.access_lifetime = lifetime;
        self
    }

    /// How long a refresh token lasts: 7 days by default. Each rotation starts that anew.
    pub fn refresh_lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.refresh_lifetime = lifetime;
        self
    }

    /// How long an exchange code lasts: 60 seconds by default.
    pub fn code_lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.code_lifetime = lifetime;
        self
    }

    /// Lets a refresh token be used until it expires. Its theft then goes unnoticed.
    pub fn without_rotation(mut self) -> Self {
        self.settings.rotation = false;
        self
    }

    /// Lets a client that lost the reply to a refresh keep its login. Off by default.
    ///
    /// For this long after a rotation, the issuer answers the old refresh token with the same new
    /// one as before, as long as nobody has used the new one.
    ///
    /// The price is that the issuer notices a thief who uses a token within the period only at a later
    /// rotation. It still stores no token: it derives the new secret from the old one and a stored salt,
    /// which it erases when the new token is used, or in [`purge`](Issuer::purge).
    pub fn grace_period(mut self, grace: Duration) -> Self {
        self.settings.grace = grace;
        self
    }

    /// Hashes new refresh tokens with bcrypt at `cost`, from 4 to 31, not with SHA-256. Tokens of both
    /// kinds are accepted either way. SHA-256, the default, is enough for a secret of 256 random bits.
    pub fn bcrypt(mut self, cost: u32) -> Self {
        self.settings.bcrypt_cost = Some(cost);
        self
    }

    /// Calls `hook` when a client presents a refresh token that was already replaced. The hook runs
    /// in a task of its own, once for each session, after the issuer has revoked that session.
    pub fn on_reuse<F>(mut self, hook: impl Fn(Reuse) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.settings.on_reuse = Some(Box::new(move |reuse| Box::pin(hook(reuse))));
        self
    }

    /// Builds the issuer. This does no I/O.
    ///
    /// # Errors
    ///
    /// If a lifetime is under a second or over a century, an access token or the grace period would
    /// outlast a refresh token, or the bcrypt cost is out of range.
    pub fn build(self) -> Result<Issuer, IssuerError> {
        let Self { database, key, other_keys, users, settings } = self;
        let Settings { access_lifetime: access, refresh_lifetime: refresh, .. } = settings;
        if ![access, refresh, settings.code_lifetime].iter().all(|span| LIFETIMES.contains(span)) {
            return Err(IssuerError::misconfigured(
                "a lifetime must be from a second to a century",
            ));
        }
        if access.max(settings.grace) > refresh {
            let why = "`access_lifetime` and `grace_period` must not exceed `refresh_lifetime`";
            return Err(IssuerError::misconfigured(why));
        }
        if settings.bcrypt_cost.is_some_and(|cost| !(4..=31).contains(&cost)) {
            return Err(IssuerError::misconfigured("the bcrypt cost must be from 4 to 31"));
        }
        let mut verifier = Verifier::new([key.verifying_key()].into_iter().chain(other_keys));
        verifier = settings.issuer.iter().fold(verifier, Verifier::issuer);
        verifier = settings.audience.iter().fold(verifier, Verifier::audience);
        Ok(Issuer(Arc::new(Inner { database, key, verifier, users, settings })))
    }
}

impl fmt::Debug for IssuerBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IssuerBuilder").field("key", &self.key).finish_non_exhaustive()
    }
}
