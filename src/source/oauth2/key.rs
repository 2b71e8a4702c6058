//! Signs assertions (RFC 7523, section 3).

use std::fmt;
use std::time::UNIX_EPOCH;

use base64::Engine as _;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use jsonwebtoken::crypto::{self, CryptoProvider, aws_lc};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde_json::json;
use sha2::{Digest as _, Sha256};

use super::assertion::Assertion;
use super::random::unguessable;
use crate::rt::wall_clock;
use crate::text;
use crate::token::SourceError;

/// An assertion is dated back by this many seconds, for a provider whose clock is behind ours.
const SKEW: u64 = 10;
/// In seconds. Providers refuse an assertion that lasts long.
const LIFETIME: u64 = 120;

/// The claims that change with each assertion.
const FRESH_CLAIMS: [&str; 4] = ["exp", "iat", "jti", "nbf"];

/// A key that signs a new JWT for each request: for
/// [`private_key_jwt`](super::OAuth2SourceBuilder::private_key_jwt) or
/// [`jwt_bearer`](super::OAuth2SourceBuilder::jwt_bearer).
///
/// The JWT's `iss` and `sub` are the client's id, and its `aud` is the URL that it is sent to. It has
/// a random `jti`, and lasts two minutes. If the provider refuses a client for that `aud`, the source
/// signs another JWT with the issuer in its place, or with the token URL if you gave no issuer. It
/// remembers which one worked. Each JWT is valid from 10 seconds before it is signed.
///
/// ```no_run
/// use tonic_reauth::source::{OAuth2Source, PrivateKey};
///
/// let key = PrivateKey::from_pem(std::fs::read("client.pem")?)?.key_id("2026-12");
/// let source = OAuth2Source::builder("my-service")
///     .issuer("https://login.example.com")
///     .private_key_jwt(key)
///     .client_credentials()
///     .build()?;
/// # Ok::<_, tonic_reauth::BoxError>(())
/// ```
#[derive(Clone)]
pub struct PrivateKey {
    key: EncodingKey,
    header: Header,
    claims: Vec<(String, String)>,
}

impl PrivateKey {
    /// Reads a private key. Its type decides the algorithm: RS256 for RSA, ES256 for P-256, ES384
    /// for P-384, and EdDSA for Ed25519.
    ///
    /// # Errors
    ///
    /// If `pem` is not such a private key, is encrypted, or is an RSA key of under 2,048 bits.
    ///
    /// `openssl pkey -in old.pem -out new.pem` converts a key of another form, and removes its
    /// passphrase.
    pub fn from_pem(pem: impl AsRef<[u8]>) -> Result<Self, SourceError> {
        // With two backends turned on, `jsonwebtoken` picks none and panics.
        if CryptoProvider::try_get_default().is_none() {
            let _ = aws_lc::DEFAULT_PROVIDER.install_default();
        }
        let pem = text::decode(pem.as_ref()).unwrap_or_default().into_bytes();
        let readings = [
            (Algorithm::RS256, EncodingKey::from_rsa_pem(&pem)),
            (Algorithm::ES256, EncodingKey::from_ec_pem(&pem)),
            (Algorithm::ES384, EncodingKey::from_ec_pem(&pem)),
            (Algorithm::EdDSA, EncodingKey::from_ed_pem(&pem)),
        ];
        let signs = |(algorithm, key): (_, Result<_, _>)| {
            let key = key.ok().filter(|key| crypto::sign(b"proof", key, algorithm).is_ok())?;
            Some(Self { key, header: Header::new(algorithm), claims: Vec::new() })
        };
        readings.into_iter().find_map(signs).ok_or_else(|| {
            SourceError::misconfigured(
                "the key is not a private RSA (2,048 bits or more), P-256, P-384 or Ed25519 key, as unencrypted PEM from `openssl pkey`",
            )
        })
    }

    /// Names the key in the JWT's header, as `kid`.
    #[must_use]
    pub fn key_id(mut self, id: impl Into<String>) -> Self {
        self.header.kid = Some(id.into());
        self
    }

    /// Computes the thumbprint of the key's certificate, and puts it in the JWT's header as
    /// `x5t#S256`. Microsoft Entra needs that.
    ///
    /// `pem` is the certificate itself, and not its thumbprint. If it holds several certificates,
    /// the first is used.
    ///
    /// # Errors
    ///
    /// If `pem` holds no certificate.
    pub fn certificate(mut self, pem: impl AsRef<[u8]>) -> Result<Self, SourceError> {
        let der = text::decode(pem.as_ref()).and_then(|pem| {
            let (_, rest) = pem.split_once("-----BEGIN CERTIFICATE-----")?;
            let (body, _) = rest.split_once("-----END CERTIFICATE-----")?;
            STANDARD
                .decode(String::from_iter(body.split_whitespace()))
                .ok()
                .filter(|der| !der.is_empty())
        });
        let der = der.ok_or_else(|| SourceError::misconfigured("the certificate is not PEM"))?;
        self.header.x5t_s256 = Some(URL_SAFE_NO_PAD.encode(Sha256::digest(der)));
        Ok(self)
    }

    /// Signs by PS256, not RS256.
    ///
    /// # Errors
    ///
    /// If this is not an RSA key.
    pub fn use_ps256(mut self) -> Result<Self, SourceError> {
        if !matches!(self.header.alg, Algorithm::RS256 | Algorithm::PS256) {
            return Err(SourceError::misconfigured("PS256 needs an RSA key"));
        }
        self.header.alg = Algorithm::PS256;
        Ok(self)
    }

    /// Adds a claim, or replaces `iss`, `sub` or `aud`.
    ///
    /// # Errors
    ///
    /// If `name` is `exp`, `iat`, `jti` or `nbf`, which are new in each JWT.
    pub fn claim(
        mut self,
        name: impl Into<String>,
        value: impl Into<String>,
    ) -> Result<Self, SourceError> {
        let name = name.into();
        if FRESH_CLAIMS.contains(&&*name) {
            return Err(SourceError::misconfigured(format!("`{name}` is set by the key itself")));
        }
        self.claims.push((name, value.into()));
        Ok(self)
    }

    fn sign(&self, client_id: &str, audience: &str) -> Result<String, SourceError> {
        let now = wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let start = now.saturating_sub(SKEW);
        let mut claims = json!({
            "iss": client_id, "sub": client_id, "aud": audience, "jti": unguessable()?,
            "iat": start, "nbf": start, "exp": now + LIFETIME,
        });
        for (name, value) in &self.claims {
            claims[name] = value.as_str().into();
        }
        jsonwebtoken::encode(&self.header, &claims, &self.key).map_err(SourceError::misconfigured)
    }
}

impl From<PrivateKey> for Assertion {
    fn from(key: PrivateKey) -> Self {
        let takes_audience = key.claims.iter().all(|(name, _)| name != "aud");
        let mut assertion = Self::new("the private key".to_owned(), move |client_id, audience| {
            Box::pin(std::future::ready(key.sign(client_id, audience)))
        });
        assertion.takes_audience = takes_audience;
        assertion
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PrivateKey")
            .field("algorithm", &self.header.alg)
            .field("key_id", &self.header.kid)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn thumbprint(pem: &str) -> Option<String> {
        let key = EncodingKey::from_secret(&[7; 32]).unwrap();
        let key = PrivateKey { key, header: Header::default(), claims: Vec::new() };
        key.certificate(pem).ok()?.header.x5t_s256
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_thumbprint_is_of_the_first_certificate_and_of_no_part_of_it(
            der in proptest::collection::vec(any::<u8>(), 0..100),
            width in 1..80usize,
            newline in "\r?\n {0,2}",
            before in "(subject=CN = [a-z]{1,5}\n)?",
            cut: proptest::sample::Index,
        ) {
            let pem = |der: &[u8]| {
                let body = STANDARD.encode(der).into_bytes();
                let mut lines = Vec::from_iter(body.chunks(width).map(String::from_utf8_lossy));
                lines.insert(0, format!("{before}-----BEGIN CERTIFICATE-----").into());
                lines.push("-----END CERTIFICATE-----".into());
                lines.join(&newline)
            };
            let expected = (!der.is_empty()).then(|| URL_SAFE_NO_PAD.encode(Sha256::digest(&der)));
            let first = pem(&der);
            prop_assert_eq!(thumbprint(&format!("{first}\n{}", pem(b"issuer"))), expected);
            prop_assert_eq!(thumbprint(&first[..cut.index(first.len())]), None);
        }
    }
}
