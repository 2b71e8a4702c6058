use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};

use super::dialect::Dialect;
use super::{Claims, VerifyingKey, jwk};
#[cfg(feature = "jwks")]
use super::{follower::Follower, jwks::JwksUrl};
use crate::issuer::{IssuerError, IssuerErrorKind};
use crate::rt::wall_clock;

const MAX_LEEWAY: Duration = Duration::from_secs(24 * 60 * 60);
const NOT_SIGNED: &str = "the token is not signed by a known key";

/// Checks an access token's signature, times, issuer and audience. It needs no database.
///
/// Clones share their keys.
///
/// A token must have `sub` and `exp`. The verifier chooses its key by the `kid`, and each key works with
/// one algorithm. If it refuses a token, the error's message tells you what to change:
///
/// | the message says | what to do |
/// |---|---|
/// | `not signed by a known key` | After a change of keys, call `set_keys`, or follow the JWKS. |
/// | `is not supported` | Have the provider sign with another algorithm. |
/// | `for another audience` | Set [`audience`](Self::audience). |
/// | `another client`, `another use`, `another type` | Check whether the client sends its ID token. |
/// | `not valid yet` | The clocks differ. Set a [`leeway`](Self::leeway). |
/// | `a claim is missing` | The token lacks `sub`, `exp`, or a field of your claims type. |
#[derive(Clone, Debug)]
pub struct Verifier {
    keys: Arc<ArcSwap<Vec<VerifyingKey>>>,
    issuer: Option<String>,
    audiences: Option<Vec<String>>,
    jwt_type: Option<String>,
    leeway: Duration,
    dialect: Dialect,
    #[cfg(feature = "jwks")]
    follower: Option<Arc<Follower>>,
}

/// `jku`, `x5u` and `jwk` are never read: a token does not choose where its key comes from.
#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    #[serde(default)]
    typ: Value,
    /// Extensions that a verifier must know. We know none.
    crit: Option<IgnoredAny>,
}

impl Verifier {
    /// Accepts tokens that one of `keys` has signed.
    pub fn new(keys: impl IntoIterator<Item = VerifyingKey>) -> Self {
        let keys = Arc::new(ArcSwap::from_pointee(Vec::from_iter(keys)));
        Self {
            keys,
            issuer: None,
            audiences: None,
            jwt_type: None,
            leeway: Duration::ZERO,
            dialect: Dialect::default(),
            #[cfg(feature = "jwks")]
            follower: None,
        }
    }

    /// Accepts tokens that are signed by a key in the JSON Web Key Set (JWKS) at `url`.
    ///
    /// A task on the current runtime fetches the keys at once, and then at
    /// [intervals](JwksUrl::refresh_interval). It also fetches them when no known key has
    /// signed a token, at most once a second. If a fetch fails, the verifier keeps the keys that it has.
    ///
    /// A call whose key is unknown waits for two fetches at most, each of up to 5 seconds, and is
    /// refused if they do not bring the key. If a fetch fails or lists no key, the calls that waited get
    /// `UNAVAILABLE`, and the task tries again within 10 seconds. If that goes on, check that `url` is
    /// the provider's `jwks_uri`.
    ///
    /// The verifier skips a key that is symmetric, for encryption, damaged, or for an algorithm that it
    /// lacks. While it has no keys, calls get `UNAVAILABLE`, so that clients keep their tokens. A token
    /// that no public key could verify, such as an HS256 one, is still refused.
    ///
    /// The task ends when the last clone of the verifier is dropped. If its runtime shuts down
    /// first, the verifier drops its keys, because nothing could withdraw them any more.
    ///
    /// ```no_run
    /// use tonic_reauth::issuer::{JwksUrl, Verifier, VerifyLayer};
    ///
    /// let keys = JwksUrl::new("https://login.example.com/jwks")?;
    /// let verifier = Verifier::from_jwks_url(keys)?.issuer("https://login.example.com").audience("api");
    /// let layer = VerifyLayer::new(verifier);
    /// # Ok::<_, tonic_reauth::issuer::IssuerError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If this is called outside a Tokio runtime.
    #[cfg(feature = "jwks")]
    pub fn from_jwks_url(url: JwksUrl) -> Result<Self, IssuerError> {
        let verifier = Self::new([]);
        let follower = Follower::start(url, verifier.keys.clone())?;
        Ok(Self { follower: Some(Arc::new(follower)), ..verifier })
    }

    /// Refuses a token unless its `iss` is `issuer`. By default any issuer is accepted.
    #[must_use]
    pub fn issuer(self, issuer: impl Into<String>) -> Self {
        Self { issuer: Some(issuer.into()), ..self }
    }

    /// Refuses a token unless its `aud` includes `audience`. If you do not set this, the verifier
    /// refuses every token that has an audience.
    #[must_use]
    pub fn audience(self, audience: impl Into<String>) -> Self {
        self.audiences([audience])
    }

    /// Refuses a token unless its `aud` includes one of `audiences`. A later call of this or of
    /// [`audience`](Self::audience) replaces the list.
    #[must_use]
    pub fn audiences(self, audiences: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { audiences: Some(audiences.into_iter().map(Into::into).collect()), ..self }
    }

    /// Refuses a token unless its header has this `typ`. With `at+jwt` (RFC 9068), an ID token
    /// cannot pass for an access token. Case and a leading `application/` do not matter. The
    /// tokens of this crate's issuer have the type `JWT`.
    #[must_use]
    pub fn jwt_type(self, typ: impl AsRef<str>) -> Self {
        Self { jwt_type: Some(media_type(typ.as_ref())), ..self }
    }

    /// Accepts a token for this long after its `exp` and before its `nbf`, to allow for clocks that
    /// differ. The default is zero, and the most is a day.
    #[must_use]
    pub fn leeway(self, leeway: Duration) -> Self {
        Self { leeway: leeway.min(MAX_LEEWAY), ..self }
    }

    /// Reads a token's scopes from all of these claims, such as `scp` and `roles`, in place of
    /// `scope`.
    ///
    /// Each claim may be a list of names, or a text with spaces between the names. The verifier
    /// ignores a list entry that holds a space, so that a role named `former admin` does not grant
    /// `admin`.
    ///
    /// A claim of any other shape gets the token refused. List `scope` too if you want to keep it.
    #[must_use]
    pub fn scopes_from(mut self, claims: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.dialect.scope_claims = Some(claims.into_iter().map(Into::into).collect());
        self
    }

    /// Refuses a token unless its `client_id` is one of `ids`. Cognito's access tokens have that
    /// claim in place of `aud`. A later call replaces the list.
    #[must_use]
    pub fn client_ids(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.dialect.client_ids = Some(ids.into_iter().map(Into::into).collect());
        self
    }

    /// Refuses a token unless its claim `token_use` has this value. Cognito sets the claim to
    /// `access` or `id`.
    #[must_use]
    pub fn token_use(mut self, token_use: impl Into<String>) -> Self {
        self.dialect.token_use = Some(token_use.into());
        self
    }

    /// Replaces the keys of this verifier, of its clones, and of every layer that uses one of them.
    /// If the verifier fetches its keys from a URL, the next fetch replaces them again.
    pub fn set_keys(&self, keys: impl IntoIterator<Item = VerifyingKey>) {
        self.keys.store(Arc::new(Vec::from_iter(keys)));
    }

    /// The public keys, as a JSON Web Key Set. An HS256 secret is never in it.
    pub fn jwks(&self) -> String {
        let keys: Vec<_> = self.keys.load().iter().filter_map(VerifyingKey::jwk).collect();
        json!({ "keys": keys }).to_string()
    }

    /// The claims of `token`, if it is valid now.
    ///
    /// This never waits. If the verifier fetches its keys from a URL and lacks the token's key, it
    /// refuses the token and starts a fetch. To wait for that fetch, use `fetch_and_verify`.
    ///
    /// # Errors
    ///
    /// [`IssuerErrorKind::Expired`], or [`IssuerErrorKind::Invalid`] with the cause.
    /// [`IssuerErrorKind::Unavailable`] if the verifier fetches its keys from a URL and has none.
    pub fn verify<C: DeserializeOwned>(&self, token: &str) -> Result<Claims<C>, IssuerError> {
        self.verify_cached(token)?.ok_or_else(|| {
            #[cfg(feature = "jwks")]
            self.follower.iter().for_each(|follower| follower.ask());
            self.unknown_key()
        })
    }

    /// `None` if the verifier lacks the token's key, and a fetch may bring it. A provider can replace a key
    /// and keep its id, so that goes for any bad signature.
    pub(in crate::issuer) fn verify_cached<C: DeserializeOwned>(
        &self,
        token: &str,
    ) -> Result<Option<Claims<C>>, IssuerError> {
        let Some(payload) = self.signed_payload(token)? else { return Ok(None) };
        let unreadable = || IssuerError::invalid("a claim is missing, or has the wrong type");
        let mut claims = part(payload).ok_or_else(unreadable)?;
        if !self.dialect.is_default() {
            self.dialect.apply(&part(payload).ok_or_else(unreadable)?, &mut claims)?;
        }
        self.check(&claims, wall_clock()).map(|()| Some(claims))
    }

    /// `None` as for [`verify_cached`](Self::verify_cached).
    fn signed_payload<'a>(&self, token: &'a str) -> Result<Option<&'a str>, IssuerError> {
        let malformed = || IssuerError::invalid("the token is not a signed JWT");
        let (message, signature) = token.rsplit_once('.').ok_or_else(malformed)?;
        let (header, payload) = message.split_once('.').ok_or_else(malformed)?;
        let header: Header = part(header).ok_or_else(malformed)?;
        let (keys, algorithm) = (self.keys.load(), header.alg.parse().ok());
        let mut named = keys
            .iter()
            .filter(|key| algorithm == Some(key.algorithm) && header.crit.is_none())
            .filter(|key| header.kid.as_ref().is_none_or(|id| *id == key.id));
        if named.any(|key| key.has_signed(message, signature)) {
            let is_other =
                |ours: &String| header.typ.as_str().map(media_type).as_ref() != Some(ours);
            if self.jwt_type.as_ref().is_some_and(is_other) {
                return Err(IssuerError::invalid("the token is of another type"));
            }
            Ok(Some(payload))
        } else if let Some(name) = jwk::lacked(&header.alg) {
            let why = format!("{NOT_SIGNED}: the algorithm {name} is not supported");
            Err(IssuerError::new(IssuerErrorKind::Invalid, why))
        } else if self.follows()
            && header.crit.is_none()
            && jwk::public_algorithm(&header.alg).is_some()
        {
            Ok(None)
        } else {
            Err(IssuerError::invalid(NOT_SIGNED))
        }
    }

    fn follows(&self) -> bool {
        #[cfg(feature = "jwks")]
        return self.follower.is_some();
        #[cfg(not(feature = "jwks"))]
        false
    }

    /// With no keys at all, the fault is the server's and not the token's.
    fn unknown_key(&self) -> IssuerError {
        if self.keys.load().is_empty() {
            let why = "the verifier has no usable key from its JWKS";
            return IssuerError::new(IssuerErrorKind::Unavailable, why);
        }
        IssuerError::invalid(NOT_SIGNED)
    }

    /// As [`verify`](Self::verify), but if no known key has signed the token, this waits for a fetch of the
    /// JWKS. [`VerifyLayer`](crate::issuer::VerifyLayer) does the same.
    ///
    /// # Errors
    ///
    /// Those of `verify`, and [`IssuerErrorKind::Unavailable`] if that fetch fails.
    #[cfg(feature = "jwks")]
    pub async fn fetch_and_verify<C: DeserializeOwned>(
        &self,
        token: &str,
    ) -> Result<Claims<C>, IssuerError> {
        if let Some(claims) = self.verify_cached(token)? {
            return Ok(claims);
        }
        let fetched = self.fetch_key(token).await;
        self.verify_cached(token)?
            .ok_or_else(|| fetched.err().unwrap_or_else(|| self.unknown_key()))
    }

    #[cfg(feature = "jwks")]
    async fn fetch_key(&self, token: &str) -> Result<(), IssuerError> {
        let follower = self.follower.as_ref().expect("only a follower lacks a key");
        follower.fetch_until(|| !matches!(self.signed_payload(token), Ok(None))).await
    }

    /// The first moment at which the token is refused.
    pub(in crate::issuer) fn end_of<C>(&self, claims: &Claims<C>) -> SystemTime {
        claims.expires_at() + self.leeway
    }

    fn check<C>(&self, claims: &Claims<C>, now: SystemTime) -> Result<(), IssuerError> {
        let for_us = match &self.audiences {
            Some(ours) => claims.audiences().any(|audience| ours.iter().any(|own| own == audience)),
            None => claims.audiences().next().is_none(),
        };
        if !for_us {
            Err(IssuerError::invalid("the token is for another audience"))
        } else if self.issuer.is_some() && self.issuer.as_deref() != claims.issuer() {
            Err(IssuerError::invalid("the token is from another issuer"))
        } else if claims.not_before().is_some_and(|start| now + self.leeway < start) {
            Err(IssuerError::invalid("the token is not valid yet"))
        } else if self.end_of(claims) <= now {
            Err(IssuerError::new(IssuerErrorKind::Expired, "the token has expired"))
        } else {
            Ok(())
        }
    }
}

/// A `typ` in one spelling (RFC 7515, section 4.1.9).
fn media_type(typ: &str) -> String {
    let typ = typ.to_ascii_lowercase();
    typ.strip_prefix("application/").unwrap_or(&typ).to_owned()
}

fn part<T: DeserializeOwned>(base64: &str) -> Option<T> {
    serde_json::from_str(str::from_utf8(&URL_SAFE_NO_PAD.decode(base64).ok()?).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use std::time::UNIX_EPOCH;

    use super::*;

    #[test]
    fn a_token_holds_from_nbf_until_just_before_exp_give_or_take_the_leeway() {
        let claims: Claims = serde_json::from_str(r#"{"sub":"a","nbf":100,"exp":200.9}"#).unwrap();
        let holds = |leeway, now| {
            let verifier = Verifier::new([]).leeway(Duration::from_secs(leeway));
            verifier.check(&claims, UNIX_EPOCH + Duration::from_secs(now)).is_ok()
        };
        assert_eq!([99, 100, 199, 200].map(|now| holds(0, now)), [false, true, true, false]);
        assert_eq!([89, 90, 209, 210].map(|now| holds(10, now)), [false, true, true, false]);
        assert!(holds(u64::MAX, 300));
    }
}
