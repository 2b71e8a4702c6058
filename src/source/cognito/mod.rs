//! AWS Cognito user pools.
//!
//! Nothing here has run against AWS. Every flow is tested on a mock that follows botocore's model of
//! `cognito-idp`, or on moto 5.2, which covers the two password logins and `REFRESH_TOKEN_AUTH`. The SRP
//! proof is checked against pycognito 2024.5.

mod api;
mod builder;
mod device;
mod login;
mod refresh;
mod region;
#[cfg(feature = "cognito-srp")]
mod srp;

use std::fmt;
use std::sync::Arc;

use http::Uri;
use serde_json::{Value, json};

pub use self::builder::CognitoSourceBuilder;
use self::builder::Config;
pub use self::login::CodePrompt;
use super::reply::{Reply, seconds, text};
use super::{TokenRequest, TokenSource};
use crate::token::{CachedTokens, JwtTimes, SourceError, TokenErrorKind, TokenPurpose};

/// Gets tokens from an AWS Cognito user pool. It needs no AWS credentials.
///
/// By default your server gets Cognito's IdToken. Many servers that take an IdToken want it without
/// the `Bearer` prefix: see [`HeaderFormat::bare`](crate::HeaderFormat::bare).
///
/// ```
/// use tonic_reauth::{TokenManager, source::CognitoSource};
///
/// # async fn read_line() -> std::io::Result<String> { Ok(String::new()) }
/// let source = CognitoSource::builder("us-west-2", "app-client-id")
///     .email_otp(|prompt| async move {
///         eprintln!("Enter the code that was sent to {}:", prompt.username());
///         Ok(read_line().await?)
///     })
///     .build()?;
/// let tokens = TokenManager::builder(source).account("you@example.com").build();
/// # Ok::<_, tonic_reauth::SourceError>(())
/// ```
///
/// A logout revokes the refresh token with `RevokeToken`.
///
/// # Pools that remember devices
///
/// The source confirms the device after a login, and sends its key with each refresh. Without the
/// feature `cognito-srp` the confirmation has no device verifier, which AWS may refuse. The signs are
/// the warning `the device was not confirmed`, or `Invalid Refresh Token` at each refresh.
///
/// - If Cognito is down, the source tries three times within 4 seconds, and then returns the tokens
///   anyway. The same process tries again before its next refresh.
/// - A store of your own must keep the whole entry, or at least [`CachedTokens::device_key`]. With
///   `use_access_token` it need not, because the access token names the key.
/// - Releases that do not know the key, and the Python project `quilt-hp-python`, can read such a login
///   but cannot refresh it.
#[derive(Clone)]
pub struct CognitoSource {
    config: Arc<Config>,
    url: Uri,
    purpose: TokenPurpose,
}

impl CognitoSource {
    /// Starts to set up a source for the app client `client_id`, in a region such as `us-west-2`.
    pub fn builder(
        region: impl Into<String>,
        client_id: impl Into<String>,
    ) -> CognitoSourceBuilder {
        CognitoSourceBuilder::new(region.into(), client_id.into())
    }

    fn username<'a>(&'a self, request: &'a TokenRequest) -> &'a str {
        self.config.username.as_deref().unwrap_or(request.account())
    }

    /// Every field of the result is optional.
    fn tokens(&self, reply: &Reply) -> Result<CachedTokens, SourceError> {
        api::check(reply)?;
        let result: &Value = &reply.json["AuthenticationResult"];
        let key = if self.config.use_access_token { "AccessToken" } else { "IdToken" };
        let [token, refresh_token] = [key, "RefreshToken"].map(|key| text(result, key));
        if token.is_none() && refresh_token.is_none() {
            return Err(match text(&reply.json, "ChallengeName") {
                Some(name) => {
                    let why = format!("the challenge {name} is not supported by this login");
                    reply.error(SourceError::misconfigured, &why)
                }
                None => reply.outage(&format!("the reply has neither an {key} nor a challenge")),
            });
        }
        let token = token.unwrap_or_default();
        // `ExpiresIn` is about the access token, and a pool can give the IdToken another lifetime.
        let own = JwtTimes::read(token).and_then(|jwt| jwt.lifetime());
        Ok(CachedTokens::new(token)
            .with_refresh_token(refresh_token.unwrap_or_default())
            .with_lifetime(own.or(seconds(result, "ExpiresIn")).unwrap_or_default()))
    }
}

impl TokenSource for CognitoSource {
    async fn fetch(&self, request: TokenRequest) -> Result<CachedTokens, SourceError> {
        let (reply, device_key) = match request.refresh_token() {
            Some(token) => {
                let key = device::key_of(&request);
                if let Some(key) = &key {
                    self.confirm_device(key).await?;
                }
                (self.refresh(&request, token, key.as_deref()).await?, key)
            }
            None => (self.log_in(self.username(&request)).await?, None),
        };
        let tokens = self.tokens(&reply)?;
        let device_key = self.adopt_device(&reply).await.or(device_key);
        Ok(tokens.with_device_key(device_key.unwrap_or_default()))
    }

    async fn revoke(&self, request: TokenRequest) -> Result<(), SourceError> {
        if let Some(key) = device::key_of(&request) {
            self.config.unconfirmed.lock().remove(&key);
        }
        let Some(token) = request.refresh_token() else { return Ok(()) };
        let reply = self.call("RevokeToken", self.with_secret(json!({ "Token": token }))).await?;
        // A token that is refused has ended already.
        api::check(&reply)
            .or_else(|e| if e.kind() == TokenErrorKind::Refused { Ok(()) } else { Err(e) })
    }

    fn is_interactive(&self) -> bool {
        self.config.ask.is_some()
    }

    fn purpose(&self) -> Option<TokenPurpose> {
        Some(self.purpose.clone())
    }
}

impl fmt::Debug for CognitoSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CognitoSource")
            .field("host", &self.url.host())
            .field("client_id", &self.config.client_id)
            .finish_non_exhaustive()
    }
}
