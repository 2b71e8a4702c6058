//! Refresh tokens and codes: random text, of which only a hash is stored.

use aws_lc_rs::{constant_time, digest, hmac, rand};
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use secrecy::{ExposeSecret as _, SecretString};
use uuid::Uuid;

use crate::issuer::{IssuerError, IssuerErrorKind};

/// 256 bits in base64url.
const SECRET_LEN: usize = 43;

/// An id for a token or a session. Ids sort by time, so that new rows fall together in an index.
pub(super) fn new_id() -> String {
    Uuid::now_v7().to_string()
}

#[derive(Clone)]
pub(super) struct Secret(SecretString);

impl Secret {
    pub(super) fn random() -> Result<Self, IssuerError> {
        let mut bytes = [0; 32];
        rand::fill(&mut bytes).map_err(|_| failed("the system gave no random bytes"))?;
        Ok(Self::of(&bytes))
    }

    fn of(bytes: &[u8]) -> Self {
        Self(URL_SAFE_NO_PAD.encode(bytes).into())
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        (text.len() == SECRET_LEN && text.is_ascii()).then(|| Self(text.into()))
    }

    /// Reads `<id>.<secret>`. An id alone, which each access token shows, is no token.
    pub(super) fn parse_token(token: &str) -> Option<(&str, Self)> {
        let (id, secret) = token.trim().split_once('.')?;
        Uuid::try_parse(id).ok().and(Self::parse(secret)).map(|secret| (id, secret))
    }

    pub(super) fn token(&self, id: &str) -> SecretString {
        [id, self.expose()].join(".").into()
    }

    pub(super) fn expose(&self) -> &str {
        self.0.expose_secret()
    }

    /// The next secret. It takes both halves: the client has this one, and the database the salt.
    pub(super) fn successor(&self, salt: &str) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.expose().as_bytes());
        Self::of(hmac::sign(&key, salt.as_bytes()).as_ref())
    }

    pub(super) fn sha256(&self) -> String {
        URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, self.expose().as_bytes()))
    }

    pub(super) async fn hash(&self, bcrypt_cost: Option<u32>) -> Result<String, IssuerError> {
        let Some(cost) = bcrypt_cost else { return Ok(self.sha256()) };
        self.slowly(move |secret| bcrypt::hash(secret, cost)).await
    }

    pub(super) async fn matches(&self, hash: &str) -> Result<bool, IssuerError> {
        if !hash.starts_with('$') {
            let ours = self.sha256();
            return Ok(
                constant_time::verify_slices_are_equal(ours.as_bytes(), hash.as_bytes()).is_ok()
            );
        }
        let hash = hash.to_owned();
        self.slowly(move |secret| bcrypt::verify(secret, &hash)).await
    }

    async fn slowly<T: Send + 'static>(
        &self,
        work: impl FnOnce(&str) -> bcrypt::BcryptResult<T> + Send + 'static,
    ) -> Result<T, IssuerError> {
        let secret = self.clone();
        let done = tokio::task::spawn_blocking(move || work(secret.expose())).await;
        done.ok().and_then(Result::ok).ok_or_else(|| failed("bcrypt failed"))
    }
}

fn failed(why: &'static str) -> IssuerError {
    IssuerError::new(IssuerErrorKind::Unavailable, why)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The right-hand sides are from Python's `hashlib` and `hmac`.
    #[test]
    fn stored_forms_are_the_same_in_every_release() {
        let secret = Secret::parse(&"a".repeat(SECRET_LEN)).unwrap();
        assert_eq!(secret.sha256(), "ZtNPunH49FD35FWYhT5Tv8I7vRKQJ8uxMaL0_9eHjNA");
        assert_eq!(
            secret.successor("salt").expose(),
            "2n_M2DHJqiBxSHt6x0Dx2SxblkoZRr4xyuKyln6YusM"
        );
    }
}
