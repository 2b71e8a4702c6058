use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::json;

use super::{Claims, VerifyingKey};
use crate::issuer::{IssuerError, IssuerErrorKind};
use crate::rt::wall_clock;

const MAX_LEEWAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Checks an access token's signature, times, issuer and audience. It needs no database.
///
/// Clones share their keys.
#[derive(Clone, Debug)]
pub struct Verifier {
    keys: Arc<ArcSwap<Vec<VerifyingKey>>>,
    issuer: Option<String>,
    audience: Option<String>,
    leeway: Duration,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    /// Extensions that a verifier must know. We know none.
    crit: Option<IgnoredAny>,
}

impl Verifier {
    /// Accepts tokens that one of `keys` has signed.
    pub fn new(keys: impl IntoIterator<Item = VerifyingKey>) -> Self {
        let keys = Arc::new(ArcSwap::from_pointee(Vec::from_iter(keys)));
        Self { keys, issuer: None, audience: None, leeway: Duration::ZERO }
    }

    /// Demands this `iss`.
    #[must_use]
    pub fn issuer(self, issuer: impl Into<String>) -> Self {
        Self { issuer: Some(issuer.into()), ..self }
    }

    /// Demands this name in `aud`. Without it, a token that has an audience is refused.
    #[must_use]
    pub fn audience(self, audience: impl Into<String>) -> Self {
        Self { audience: Some(audience.into()), ..self }
    }

    /// Allows for clocks that differ by this much, at `exp` and `nbf`: none by default, a day at most.
    #[must_use]
    pub fn leeway(self, leeway: Duration) -> Self {
        Self { leeway: leeway.min(MAX_LEEWAY), ..self }
    }

    /// Replaces the keys, in every clone and every layer made of one.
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
    /// # Errors
    ///
    /// [`IssuerErrorKind::Expired`], or [`IssuerErrorKind::Invalid`] with the cause.
    pub fn verify<C: DeserializeOwned>(&self, token: &str) -> Result<Claims<C>, IssuerError> {
        let malformed = || IssuerError::invalid("the token is not a signed JWT");
        let (message, signature) = token.rsplit_once('.').ok_or_else(malformed)?;
        let (header, payload) = message.split_once('.').ok_or_else(malformed)?;
        let header: Header = part(header).ok_or_else(malformed)?;
        let keys = self.keys.load();
        let signed = keys
            .iter()
            .filter(|key| header.alg == key.algorithm.name() && header.crit.is_none())
            .filter(|key| header.kid.as_ref().is_none_or(|id| *id == key.id))
            .any(|key| key.has_signed(message, signature));
        if !signed {
            return Err(IssuerError::invalid("the token is not signed by a known key"));
        }
        let claims = part(payload)
            .ok_or_else(|| IssuerError::invalid("a claim is missing, or has the wrong type"))?;
        self.check(&claims, wall_clock()).map(|()| claims)
    }

    /// The first moment at which the token is refused.
    pub(in crate::issuer) fn end_of<C>(&self, claims: &Claims<C>) -> SystemTime {
        claims.expires_at() + self.leeway
    }

    fn check<C>(&self, claims: &Claims<C>, now: SystemTime) -> Result<(), IssuerError> {
        let for_us = match &self.audience {
            Some(ours) => claims.audiences().any(|audience| audience == ours),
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
