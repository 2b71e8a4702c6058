//! OAuth 2.0 (RFC 6749) with revocation (RFC 7009), and OpenID Connect.
//!
//! The `oauth2` crate (5.0) is not used: it lacks a loopback listener, signed assertions, the JWT bearer
//! grant and token exchange, and would add `chrono` and older versions of `rand` and `sha2`. `huskarl`
//! (0.11) has those grants, and DPoP too. But it needs Rust 1.92, and the rules in `grant` and `refresh`
//! would still have to be written around it.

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
///
/// With no way to log in, the source can only refresh a login that is stored, or that you give to
/// [`set_tokens`](crate::TokenManager::set_tokens). At a logout it revokes the refresh token. If there
/// is none, it revokes the access token, unless you have set `use_id_token`.
///
/// # Replies
///
/// An *outage* keeps the login, and the manager tries again after any `Retry-After`. An error that is
/// *misconfigured* keeps the login too. A *refusal* leads to a new login, if the policy allows.
///
/// - A timeout, 408, 429, 5xx, a redirect, an HTML page, `server_error` and `temporarily_unavailable`
///   are outages, and so is any reply that no rule below covers.
/// - `invalid_grant`, `access_denied`, `expired_token` and providers' similar codes are refusals, even
///   under HTTP 200. If they keep coming, processes probably share a rotating refresh token without
///   sharing a store.
/// - `invalid_client`, `unauthorized_client`, `unsupported_grant_type`, and `access_denied` under HTTP
///   401 are misconfigured.
/// - To a refresh, any other code is a refusal. So is a 400, 401 or 403 with no code, and a success that
///   lacks the token you use. The manager keeps the refresh token until a login succeeds. If every
///   refresh fails like this, check your `param`s. A 403 with no code is misconfigured if the client has
///   a secret or an assertion.
/// - To a person's login, any other code is a refusal, unless it blames the request, as `invalid_scope`
///   does.
/// - To any other request, any other code is misconfigured, and so is a 400, 401 or 403 with no code.
///
/// If `expires_in` is absent, not positive or over a century, the manager reads the expiry from the JWT,
/// or treats it as unknown. A reply with no refresh token leaves the old one in use. The source ignores
/// `token_type`: the layer's [`HeaderFormat`](crate::HeaderFormat) decides the scheme.
///
/// # Scopes and audiences
///
/// A refresh sends your scopes, except those that the provider has denied. If the provider refuses the
/// refresh and the scope may be the cause, the source asks once more with no scope. If that works, later
/// refreshes of the login go without one too.
///
/// After you add a scope or change the audience, the source tries a refresh. The manager asks for one
/// login if the provider refuses that, leaves the new scope out, or returns a JWT for the old audience.
///
/// Two managers may share an account whose login does not cover both. Each then prompts once, and the
/// third prompt asks for the scopes and resources of both.
///
/// # Providers
///
/// These notes add to the manual's table of providers. They come from the providers' docs, their source
/// or their users' reports, and have not been run against them.
///
/// - **Microsoft Entra.** The tenant in the issuer is its id, `common`, `organizations`, or `consumers`
///   for personal accounts. Client credentials need the id. Do not give the tenant's domain name: its
///   discovery document is expected to name the id, which the source would refuse. For a person's login,
///   put your API's scopes in `scopes`. Entra ignores the port of a `localhost` redirect URI, and takes
///   `127.0.0.1` only through the app's manifest. For `private_key_jwt`, call `certificate` and
///   `use_ps256` on the key. Give a federated token to `client_assertion`.
/// - **Entra's continuous access evaluation** sends claims challenges only to a client that says it can
///   answer them. Give `param` the name `claims` and the value
///   `{"access_token":{"xms_cc":{"values":["cp1"]}}}`. The source adds a challenge's claims to those.
/// - **Google** refuses the scope `offline_access`. A device client needs its secret too, and may ask
///   for only some scopes.
/// - **Dex.** A device client with a secret needs `secret_in_body` if you give URLs in place of
///   `issuer`.
/// - **Zitadel** and oidc-provider give a refresh token for the scopes `openid offline_access`. For
///   `private_key_jwt` at Zitadel, set the key's `key_id`, and `claim("aud", issuer)`.
/// - **Supabase.** Give the URL of its OAuth server as the issuer. Its own login API takes JSON and not
///   forms, so that needs a [`source_fn`](crate::source_fn).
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
        // If the stored login has displaced one of ours, two programs share the account and would take
        // turns at prompting. So this login asks for what both need, unless the provider calls that a bad
        // request.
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
