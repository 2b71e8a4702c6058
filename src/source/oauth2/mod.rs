//! OAuth 2.0 (RFC 6749) with revocation (RFC 7009), and OpenID Connect.

mod assertion;
mod browser;
mod builder;
mod claims;
mod client;
mod device;
mod endpoints;
mod grant;
#[cfg(feature = "oauth2-jwt")]
mod key;
mod login;
mod page;
mod paste;
mod random;
mod redirect;
mod refresh;
mod scope;

use std::error::Error as _;
use std::fmt;
use std::sync::Arc;

pub use self::assertion::Assertion;
use self::browser::BrowserSettings;
pub use self::builder::OAuth2SourceBuilder;
use self::client::Client;
pub use self::device::DevicePrompt;
use self::endpoints::Endpoint;
#[cfg(feature = "oauth2-jwt")]
pub use self::key::PrivateKey;
use self::login::Login;
use super::{TokenRequest, TokenSource};
use crate::token::{CachedTokens, SourceError, TokenPurpose};

/// Gets tokens from an OAuth 2.0 or OpenID Connect provider.
///
/// If there is a refresh token, the source uses it, and passes on the new one if the provider
/// rotates it. Otherwise the source logs in: by itself with the client's credentials, an assertion
/// or another token, or by asking a person to use a browser or a device code.
///
/// ```
/// use tonic_reauth::{TokenManager, source::OAuth2Source};
///
/// let source = OAuth2Source::builder("my-service")
///     .issuer("https://login.example.com")
///     .client_secret("secret")
///     .client_credentials()
///     .scopes(["orders.read"])
///     .build()?;
/// let tokens = TokenManager::builder(source).build();
/// # Ok::<_, tonic_reauth::SourceError>(())
/// ```
#[derive(Clone)]
pub struct OAuth2Source {
    client: Arc<Client>,
    login: Arc<Login>,
    browser: Arc<BrowserSettings>,
}

impl OAuth2Source {
    /// Starts to set up a source for the client `client_id`.
    pub fn builder(client_id: impl Into<String>) -> OAuth2SourceBuilder {
        OAuth2SourceBuilder::new(client_id.into())
    }
}

impl TokenSource for OAuth2Source {
    async fn fetch(&self, request: TokenRequest) -> Result<CachedTokens, SourceError> {
        let (client, held) = (&*self.client, request.previous.as_ref());
        let claims = request.claims_challenge();
        if let Some((token, held)) = request.refresh_token().zip(held) {
            return client.refresh(token, held, claims).await;
        }
        // If the stored login has displaced one of ours, two programs share the account and would take turns at
        // prompting. So this login asks for what both need, unless the provider calls that a bad request.
        let displaced =
            |held: &&CachedTokens| held.facts().displaced.contains(&client.purpose.target.id());
        if let Some(rival) = held.filter(displaced).filter(|_| self.is_interactive()) {
            match self.login.run(client, &self.browser, Some(rival), claims).await {
                Err(error)
                    if error.source().is_some_and(|cause| cause.is::<grant::BadRequest>()) =>
                {
                    tracing::warn!(%error, "no login serves both programs that share this account");
                }
                outcome => return outcome,
            }
        }
        self.login.run(client, &self.browser, None, claims).await
    }

    async fn revoke(&self, request: TokenRequest) -> Result<(), SourceError> {
        let client = &*self.client;
        let Some(url) = client.endpoints.find(Endpoint::Revocation, &client.config.http).await?
        else {
            return Ok(());
        };
        let access = request.previous_token().filter(|_| !client.config.use_id_token);
        // Revoking a refresh token ends the access tokens of its grant, where the provider can.
        let (token, hint) = match (request.refresh_token(), access) {
            (Some(token), _) => (token, "refresh_token"),
            (None, Some(token)) => (token, "access_token"),
            (None, None) => return Ok(()),
        };
        let form = [("token", token), ("token_type_hint", hint)];
        let reply = client.post(&url, &form, client.secret_in()).await?;
        match grant::error_code(&reply) {
            Some("unsupported_token_type" | "invalid_token" | "invalid_grant") => {
                reply.check_status()
            }
            _ => grant::check(&reply),
        }
    }

    fn is_interactive(&self) -> bool {
        matches!(*self.login, Login::Device(_) | Login::Browser(_))
    }

    fn purpose(&self) -> Option<TokenPurpose> {
        Some(self.client.purpose.clone())
    }
}

impl fmt::Debug for OAuth2Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OAuth2Source")
            .field("client_id", &self.client.config.client_id)
            .finish_non_exhaustive()
    }
}
