//! Where a provider publishes its keys, and one fetch of them.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt as _;

use super::keys::VerifyingKey;
use crate::issuer::{IssuerError, IssuerErrorKind};
use crate::rt;
use crate::source::HttpClient;
use crate::source::document::Document;

/// Short, because calls wait for a fetch.
const TIMEOUT: Duration = Duration::from_secs(5);
const DEFAULT_INTERVAL: Duration = Duration::from_secs(5 * 60);
const MAX_INTERVAL: Duration = Duration::from_secs(24 * 60 * 60);

/// The address of a JSON Web Key Set, from which a [verifier](super::Verifier::from_jwks_url) fetches
/// its keys.
///
/// The verifier fetches from no other URL. It follows no redirect, takes no address from a token, and
/// reads at most 1 MiB.
#[derive(Clone)]
#[must_use]
pub struct JwksUrl {
    document: Document,
    pub(super) refresh_interval: Duration,
}

impl JwksUrl {
    /// The key set at `url`, which a provider's discovery document calls `jwks_uri`.
    ///
    /// # Errors
    ///
    /// If `url` is neither https nor on loopback, or holds a user name or password.
    pub fn new(url: impl AsRef<str>) -> Result<Self, IssuerError> {
        let document = Document::at(url.as_ref()).ok_or_else(|| {
            IssuerError::misconfigured(
                "the JWKS URL must be https, or http on loopback, with no user name or password",
            )
        })?;
        Ok(Self { document, refresh_interval: DEFAULT_INTERVAL })
    }

    /// Sets how often the verifier fetches the keys, so that a key which the provider has withdrawn
    /// stops working. The default is 5 minutes, and the value is kept between a second and a day.
    /// If the reply has a shorter `Cache-Control: max-age`, that counts, except for `max-age=0` beside
    /// `no-store`.
    pub fn refresh_interval(self, interval: Duration) -> Self {
        Self { refresh_interval: interval.min(MAX_INTERVAL), ..self }
    }

    /// Fetches the keys through `client`, for example to trust a private root certificate.
    pub fn http_client(mut self, client: impl HttpClient) -> Self {
        self.document.set_client(client);
        self
    }

    /// The usable keys, and the time until the next fetch. There are no keys if the provider has moved to
    /// algorithms that we lack.
    pub(super) async fn fetch(&self) -> Result<(Vec<VerifyingKey>, Duration), IssuerError> {
        let get = AssertUnwindSafe(self.document.get()).catch_unwind();
        let (set, max_age) = rt::unless(rt::sleep(TIMEOUT), get)
            .await
            .ok_or_else(|| not_fetched(format_args!("no answer within {TIMEOUT:?}")))?
            .map_err(|_| not_fetched("the HTTP client panicked"))?
            .map_err(not_fetched)?;
        // A provider always has a key, so a set without one is a fault and not a withdrawal.
        let listed =
            set["keys"].as_array().filter(|keys| keys.iter().any(|key| key["kty"].is_string()));
        let listed = listed.ok_or_else(|| not_fetched("the reply lists no key"))?;
        let interval = self.refresh_interval.min(max_age.unwrap_or(Duration::MAX));
        Ok((listed.iter().filter_map(VerifyingKey::from_jwk).collect(), interval))
    }
}

pub(super) fn not_fetched(why: impl fmt::Display) -> IssuerError {
    IssuerError::new(IssuerErrorKind::Unavailable, format!("the JWKS was not fetched: {why}"))
}

/// Leaves out the URL, whose query may hold a secret.
impl fmt::Debug for JwksUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JwksUrl")
            .field("refresh_interval", &self.refresh_interval)
            .finish_non_exhaustive()
    }
}
