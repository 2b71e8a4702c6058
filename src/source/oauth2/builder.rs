use std::fmt;
use std::future::Future;
use std::sync::Arc;

use secrecy::SecretString;

use super::device::Show;
use super::endpoints::{Endpoint, Endpoints};
use super::{DevicePrompt, OAuth2Source};
use crate::source::http::{Http, HttpClient};
use crate::token::{BoxError, SourceError};

/// The source sets these itself, and a form must not have a field twice.
const RESERVED: [&str; 6] =
    ["grant_type", "refresh_token", "device_code", "scope", "client_id", "client_secret"];

#[derive(Default)]
pub(super) struct Config {
    pub(super) client_id: String,
    pub(super) client_secret: Option<SecretString>,
    pub(super) secret_in_body: bool,
    pub(super) login: Login,
    pub(super) scope: String,
    pub(super) params: Vec<(String, String)>,
    pub(super) use_id_token: bool,
    pub(super) http: Http,
}

#[derive(Default)]
pub(super) enum Login {
    #[default]
    None,
    ClientCredentials,
    Device(Show),
}

/// Sets up an [`OAuth2Source`]. It needs an [`issuer`](Self::issuer) or a
/// [`token_url`](Self::token_url).
#[must_use]
pub struct OAuth2SourceBuilder {
    config: Config,
    issuer: Option<String>,
    urls: [Option<String>; 3],
}

impl OAuth2SourceBuilder {
    pub(super) fn new(client_id: String) -> Self {
        let config = Config { client_id, ..Config::default() };
        Self { config, issuer: None, urls: Default::default() }
    }

    /// Discovers the endpoints that are not given from this issuer, when they are first needed.
    pub fn issuer(self, url: impl Into<String>) -> Self {
        Self { issuer: Some(url.into()), ..self }
    }

    /// Sets the token endpoint.
    pub fn token_url(self, url: impl Into<String>) -> Self {
        self.url(Endpoint::Token, url.into())
    }

    /// Sets the device authorization endpoint.
    pub fn device_url(self, url: impl Into<String>) -> Self {
        self.url(Endpoint::Device, url.into())
    }

    /// Sets the revocation endpoint. Without one, a logout revokes nothing.
    pub fn revocation_url(self, url: impl Into<String>) -> Self {
        self.url(Endpoint::Revocation, url.into())
    }

    fn url(mut self, endpoint: Endpoint, url: String) -> Self {
        self.urls[endpoint as usize] = Some(url);
        self
    }

    /// Sets the client's secret, which is sent by HTTP Basic authentication.
    pub fn client_secret(mut self, secret: impl Into<String>) -> Self {
        self.config.client_secret = Some(secret.into().into());
        self
    }

    /// Sends the client's secret in the form instead (`client_secret_post`).
    pub fn secret_in_body(mut self) -> Self {
        self.config.secret_in_body = true;
        self
    }

    /// Logs in as the client itself, with nobody to ask.
    pub fn client_credentials(mut self) -> Self {
        self.config.login = Login::ClientCredentials;
        self
    }

    /// Logs a person in by a device code (RFC 8628). `show` tells them where to go and returns; the
    /// source then waits for their approval. For a refresh token, most providers want the scope
    /// `offline_access`.
    ///
    /// ```
    /// # let builder = tonic_reauth::source::OAuth2Source::builder("my-cli");
    /// let builder = builder.device_login(|prompt| async move {
    ///     eprintln!("Go to {} and enter {}", prompt.verification_uri(), prompt.user_code());
    ///     Ok(())
    /// });
    /// ```
    pub fn device_login<F>(
        mut self,
        show: impl Fn(DevicePrompt) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        self.config.login = Login::Device(Box::new(move |prompt| Box::pin(show(prompt))));
        self
    }

    /// Adds scopes to ask for at a login.
    pub fn scopes(mut self, scopes: impl IntoIterator<Item: AsRef<str>>) -> Self {
        for scope in scopes {
            let all = format!("{} {}", self.config.scope, scope.as_ref());
            self.config.scope = all.trim().to_owned();
        }
        self
    }

    /// Adds the parameter `audience`.
    pub fn audience(self, audience: impl Into<String>) -> Self {
        self.param("audience", audience)
    }

    /// Adds a parameter, such as `resource`, to every request for a token or a device code.
    pub fn param(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.config.params.push((name.into(), value.into()));
        self
    }

    /// Sends the ID token to the server, not the access token. That needs the scope `openid`.
    pub fn use_id_token(mut self) -> Self {
        self.config.use_id_token = true;
        self
    }

    /// Sends the requests through `client`.
    pub fn http_client(mut self, client: impl HttpClient) -> Self {
        self.config.http.set_client(client);
        self
    }

    /// Allows `http://` endpoints beyond loopback.
    pub fn allow_plaintext(mut self) -> Self {
        self.config.http.allow_plaintext = true;
        self
    }

    /// Builds the source. This does no I/O.
    ///
    /// # Errors
    ///
    /// If a URL is missing, malformed or not encrypted, or a parameter is one that the source sets.
    pub fn build(self) -> Result<OAuth2Source, SourceError> {
        let Self { config, issuer, urls } = self;
        if config.client_id.trim().is_empty() {
            return Err(SourceError::misconfigured("the client id is empty"));
        }
        if let Some((name, _)) = config.params.iter().find(|(name, _)| RESERVED.contains(&&**name))
        {
            return Err(SourceError::misconfigured(format!(
                "`{name}` is set by the source itself"
            )));
        }
        let needed: &[_] = match config.login {
            Login::Device(_) => &[Endpoint::Token, Endpoint::Device],
            _ => &[Endpoint::Token],
        };
        let endpoints = Endpoints::new(issuer, urls, needed, &config.http)?;
        Ok(OAuth2Source { config: Arc::new(config), endpoints: Arc::new(endpoints) })
    }
}

impl fmt::Debug for OAuth2SourceBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OAuth2SourceBuilder")
            .field("client_id", &self.config.client_id)
            .finish_non_exhaustive()
    }
}
