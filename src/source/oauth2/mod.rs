//! OAuth 2.0 (RFC 6749) with revocation (RFC 7009), and OpenID Connect.

mod builder;
mod device;
mod endpoints;
mod grant;

use std::fmt;
use std::sync::Arc;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Request, Uri};
use secrecy::ExposeSecret as _;

pub use self::builder::OAuth2SourceBuilder;
use self::builder::{Config, Login};
pub use self::device::DevicePrompt;
use self::endpoints::{Endpoint, Endpoints};
use super::reply::Reply;
use super::{TokenRequest, TokenSource};
use crate::token::{CachedTokens, SourceError};

/// The form fields whose values are secrets.
const SECRET_FIELDS: [&str; 6] =
    ["refresh_token", "device_code", "token", "client_secret", "client_assertion", "password"];

type Field<'a> = (&'a str, &'a str);

/// Gets tokens from an OAuth 2.0 or OpenID Connect provider.
///
/// It spends the refresh token when there is one, and follows its rotation. Otherwise it logs in with
/// the client's credentials, or by a device code.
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
    config: Arc<Config>,
    endpoints: Arc<Endpoints>,
}

impl OAuth2Source {
    /// Starts to set up a source for the client `client_id`.
    pub fn builder(client_id: impl Into<String>) -> OAuth2SourceBuilder {
        OAuth2SourceBuilder::new(client_id.into())
    }

    /// Posts `fields` and the user's parameters to an endpoint that must exist.
    async fn ask(&self, endpoint: Endpoint, fields: &[Field<'_>]) -> Result<Reply, SourceError> {
        let url = self.endpoints.require(endpoint, &self.config.http).await?;
        let params = self.config.params.iter().map(|(name, value)| (&**name, &**value));
        self.post(url, fields.iter().copied().chain(params).collect()).await
    }

    /// Posts a form, with the client's credentials.
    async fn post<'a>(&'a self, url: Uri, mut form: Vec<Field<'a>>) -> Result<Reply, SourceError> {
        let config = &*self.config;
        let mut request = Request::post(url)
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .header(ACCEPT, "application/json");
        let secret = config.client_secret.as_ref().map(|secret| secret.expose_secret());
        let mut secrets: Vec<String> = secret.into_iter().map(str::to_owned).collect();
        match secret {
            Some(secret) if !config.secret_in_body => {
                let pair = format!("{}:{}", encode(&config.client_id), encode(secret));
                let pair = STANDARD.encode(pair);
                let mut header = HeaderValue::try_from(format!("Basic {pair}"))
                    .map_err(SourceError::misconfigured)?;
                header.set_sensitive(true);
                request = request.header(AUTHORIZATION, header);
                secrets.push(pair);
            }
            _ => {
                form.push(("client_id", &config.client_id));
                form.extend(secret.map(|secret| ("client_secret", secret)));
            }
        }
        let sent = form.iter().filter(|(name, _)| SECRET_FIELDS.contains(name));
        secrets.extend(sent.flat_map(|&(_, value)| [value.to_owned(), encode(value)]));
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        config.http.send(request, body, &Vec::from_iter(secrets.iter().map(String::as_str))).await
    }

    /// `fields`, and the scopes if there are any.
    fn scoped<'a>(&'a self, fields: &[Field<'a>]) -> Vec<Field<'a>> {
        let scope = Some(("scope", &*self.config.scope)).filter(|(_, scope)| !scope.is_empty());
        fields.iter().copied().chain(scope).collect()
    }
}

fn encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

impl TokenSource for OAuth2Source {
    async fn fetch(&self, request: TokenRequest) -> Result<CachedTokens, SourceError> {
        let fields = match (request.refresh_token(), &self.config.login) {
            // With no scope, the new token gets what the login was granted, even if that was less.
            (Some(token), _) => vec![("grant_type", "refresh_token"), ("refresh_token", token)],
            (None, Login::ClientCredentials) => {
                self.scoped(&[("grant_type", "client_credentials")])
            }
            (None, Login::Device(show)) => return self.device_login(show).await,
            (None, Login::None) => {
                return Err(SourceError::rejected(
                    "a login is needed, and the source has no `client_credentials` or `device_login`",
                ));
            }
        };
        grant::tokens(&self.ask(Endpoint::Token, &fields).await?, self.config.use_id_token)
    }

    async fn revoke(&self, request: TokenRequest) -> Result<(), SourceError> {
        let Some(url) = self.endpoints.find(Endpoint::Revocation, &self.config.http).await? else {
            return Ok(());
        };
        let access = request.previous_token().filter(|_| !self.config.use_id_token);
        // Revoking a refresh token ends the access tokens of its grant, where the provider can.
        let (token, hint) = match (request.refresh_token(), access) {
            (Some(token), _) => (token, "refresh_token"),
            (None, Some(token)) => (token, "access_token"),
            (None, None) => return Ok(()),
        };
        let reply = self.post(url, vec![("token", token), ("token_type_hint", hint)]).await?;
        match grant::error_code(&reply) {
            Some("unsupported_token_type" | "invalid_token" | "invalid_grant") => Ok(()),
            _ => grant::check(&reply),
        }
    }

    fn is_interactive(&self) -> bool {
        matches!(self.config.login, Login::Device(_))
    }
}

impl fmt::Debug for OAuth2Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OAuth2Source")
            .field("client_id", &self.config.client_id)
            .finish_non_exhaustive()
    }
}
