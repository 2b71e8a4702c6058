//! The device authorization grant (RFC 8628).

use std::fmt;
use std::time::Duration;

use tokio::time::Instant;

use super::client::{Client, Field, SecretIn};
use super::endpoints::Endpoint;
use super::grant;
use crate::rt::{self, BoxFuture};
use crate::source::reply::{Reply, seconds, text};
use crate::token::{BoxError, CachedTokens, SourceError, TokenError, TokenErrorKind};

const GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";

/// The standard's interval between polls, and what `slow_down` adds to it.
const INTERVAL: Duration = Duration::from_secs(5);
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);
const DEFAULT_LIFETIME: Duration = Duration::from_secs(15 * 60);

pub(super) type Show =
    Box<dyn Fn(DevicePrompt) -> BoxFuture<'static, Result<(), BoxError>> + Send + Sync>;

/// What a person must be told to approve a device login.
///
/// The source then polls at the provider's interval, or every 5 seconds if it names none. It keeps
/// polling through an outage, until the code expires.
#[derive(Clone)]
pub struct DevicePrompt {
    user_code: String,
    verification_uri: String,
    verification_uri_complete: Option<String>,
    expires_in: Duration,
}

impl DevicePrompt {
    /// The code to enter.
    pub fn user_code(&self) -> &str {
        &self.user_code
    }

    /// The page to enter it on.
    pub fn verification_uri(&self) -> &str {
        &self.verification_uri
    }

    /// A link that has the code in it, if the provider gives one.
    pub fn verification_uri_complete(&self) -> Option<&str> {
        self.verification_uri_complete.as_deref()
    }

    /// How long the code lasts.
    pub fn expires_in(&self) -> Duration {
        self.expires_in
    }
}

impl fmt::Debug for DevicePrompt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DevicePrompt")
            .field("verification_uri", &self.verification_uri)
            .finish_non_exhaustive()
    }
}

impl Client {
    /// Providers disagree on how a client with a secret asks. Dex and Google read the form only,
    /// and Dex says so only once the person has logged in. Okta refuses a client that is named in
    /// both the header and the form. So the ways are tried in turn, while the refusal may be of the way.
    async fn ask_for_code(&self, form: &[Field<'_>]) -> Result<Reply, SourceError> {
        let url = self.url(Endpoint::Device).await?;
        let ways: &[_] = match self.secret_in() {
            SecretIn::Header if self.endpoints.takes_secret_in_form() => {
                &[SecretIn::Form, SecretIn::HeaderWithIdInForm, SecretIn::Header]
            }
            SecretIn::Header => &[SecretIn::HeaderWithIdInForm, SecretIn::Header],
            _ => &[SecretIn::Form],
        };
        let mut reply = self.post(&url, form, ways[0]).await?;
        for &way in &ways[1..] {
            let code = grant::error_code(&reply);
            if reply.status != 401 && !matches!(code, Some("invalid_request" | "invalid_client")) {
                break;
            }
            let next = self.post(&url, form, way).await?;
            // This code says less than the refusal before it: the way was wrong as well.
            if grant::error_code(&next) != Some("invalid_request") {
                reply = next;
            }
        }
        Ok(reply)
    }

    pub(super) async fn device_login(
        &self,
        show: &Show,
        request: &[Field<'_>],
        claims: Option<&str>,
    ) -> Result<CachedTokens, SourceError> {
        let reply = self.ask_for_code(request).await?;
        grant::check_request(&reply)?;
        let (started, json) = (Instant::now(), &reply.json);
        let missing = |key| reply.outage(&format!("the reply is not JSON with a {key}"));
        let required = |key| text(json, key).ok_or_else(|| missing(key));
        let fields = [("grant_type", GRANT), ("device_code", required("device_code")?)];
        // Google's name for it is older than the standard.
        let uri =
            text(json, "verification_url").map_or_else(|| required("verification_uri"), Ok)?;
        let expires_in = seconds(json, "expires_in").unwrap_or(DEFAULT_LIFETIME);
        let prompt = DevicePrompt {
            user_code: required("user_code")?.to_owned(),
            verification_uri: uri.to_owned(),
            verification_uri_complete: text(json, "verification_uri_complete").map(str::to_owned),
            expires_in,
        };
        show(prompt).await.map_err(SourceError::rejected)?;

        let mut interval = seconds(json, "interval").unwrap_or(INTERVAL).max(MIN_INTERVAL);
        let (mut wait, mut accepted) = (interval, false);
        while let Some(left) = expires_in.checked_sub(started.elapsed()).filter(|t| !t.is_zero()) {
            rt::sleep(wait.min(left)).await;
            let answer = match self.ask(&fields, claims).await {
                Ok(reply) => match grant::error_code(&reply) {
                    Some(code @ ("authorization_pending" | "slow_down")) => {
                        if code == "slow_down" {
                            interval = interval.saturating_add(INTERVAL);
                        }
                        wait = interval.max(reply.retry_after.unwrap_or_default());
                        accepted = true;
                        continue;
                    }
                    // The provider has taken this very request before, so the refusal is a gateway's.
                    None if accepted && !reply.status.is_success() => {
                        Err(reply.outage(&grant::words(&reply)))
                    }
                    _ => grant::check_answer(&reply).and_then(|()| self.logged_in(&reply)),
                },
                Err(error) => Err(error),
            };
            match answer {
                // The person may be halfway through. An outage must not make them start again.
                Err(error) if error.kind() == TokenErrorKind::Unavailable => {
                    tracing::debug!(%error, "a poll for the device login failed");
                    let asked = TokenError::from(error).retry_after().unwrap_or_default();
                    wait = wait.saturating_mul(2).min(MAX_BACKOFF).max(interval).max(asked);
                }
                answer => return answer,
            }
        }
        Err(SourceError::rejected("the device code expired before it was approved"))
    }
}
