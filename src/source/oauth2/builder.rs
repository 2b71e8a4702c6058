use std::fmt;
use std::future::Future;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

#[cfg(feature = "oauth2-jwt")]
use super::PrivateKey;
use super::browser::BrowserSettings;
use super::client::{Client, Config};
use super::endpoints::{Endpoint, Endpoints, PerEndpoint};
use super::login::Login;
use super::redirect::Redirect;
use super::{Assertion, DevicePrompt, OAuth2Source, page, paste, scope};
use crate::source::http::{HttpClient, stored_address};
use crate::token::{Address, BoxError, Owner, SourceError, Target, TokenPurpose};

/// The source sets these itself, and a form must not have a field twice.
const RESERVED: [&str; 6] =
    ["grant_type", "refresh_token", "device_code", "scope", "client_id", "client_secret"];

/// Sets up an [`OAuth2Source`]. It needs an [`issuer`](Self::issuer) or a
/// [`token_url`](Self::token_url).
///
/// A source has one way to log in. If you set several, the last one counts.
#[must_use]
pub struct OAuth2SourceBuilder {
    config: Config,
    issuer: Option<String>,
    stored_issuer: Option<String>,
    urls: PerEndpoint<String>,
    login: Login,
    redirect_uri: Option<String>,
    browser_timeout: Duration,
    page: page::Render,
    listen_on: Option<SocketAddr>,
    paste: Option<paste::Ask>,
}

impl OAuth2SourceBuilder {
    pub(super) fn new(client_id: String) -> Self {
        let config = Config { client_id, ..Config::default() };
        Self {
            config,
            issuer: None,
            stored_issuer: None,
            urls: Default::default(),
            login: Login::None,
            redirect_uri: None,
            browser_timeout: Duration::from_secs(10 * 60),
            page: Box::new(page::outcome),
            listen_on: None,
            paste: None,
        }
    }

    /// Sets the issuer's URL. The source finds the endpoints that you have not set in the issuer's
    /// discovery document, which it fetches when it first needs one.
    ///
    /// The document must name this issuer, so spell it as the provider does. The one exception is
    /// Entra's `common`, `organizations` and `consumers`.
    pub fn issuer(self, url: impl Into<String>) -> Self {
        Self { issuer: Some(url.into()), ..self }
    }

    /// Sets the issuer that a stored login is recorded under, for a provider that you reach by several
    /// addresses. Give it the URL that your other programs use. Nothing is sent there.
    ///
    /// By default a login is recorded under the [`issuer`](Self::issuer), or else the
    /// [`token_url`](Self::token_url), and a source with another address does not use it.
    pub fn stored_issuer(self, url: impl Into<String>) -> Self {
        Self { stored_issuer: Some(url.into()), ..self }
    }

    /// Sets the token endpoint.
    pub fn token_url(self, url: impl Into<String>) -> Self {
        self.url(Endpoint::Token, url.into())
    }

    /// Sets the device authorization endpoint.
    pub fn device_url(self, url: impl Into<String>) -> Self {
        self.url(Endpoint::Device, url.into())
    }

    /// Sets the authorization endpoint, where a browser login starts.
    pub fn authorization_url(self, url: impl Into<String>) -> Self {
        self.url(Endpoint::Authorization, url.into())
    }

    /// Sets the revocation endpoint. If neither you nor the issuer's discovery document names one,
    /// a logout revokes nothing.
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

    /// Sends the client's secret in the request's form (`client_secret_post`), and not by HTTP
    /// Basic authentication.
    pub fn secret_in_body(mut self) -> Self {
        self.config.secret_in_body = true;
        self
    }

    /// Authenticates the client by a JWT that `key` signs for each request (RFC 7523, section 2.2).
    #[cfg(feature = "oauth2-jwt")]
    pub fn private_key_jwt(self, key: PrivateKey) -> Self {
        self.client_assertion(key.into())
    }

    /// Authenticates the client by a JWT that something else has signed, such as the token of a
    /// Kubernetes service account.
    pub fn client_assertion(mut self, assertion: Assertion) -> Self {
        self.config.client_assertion = Some(assertion);
        self
    }

    /// Logs in by presenting `assertion` in the JWT bearer grant (RFC 7523, section 2.1). No person
    /// is involved.
    pub fn jwt_bearer(mut self, assertion: impl Into<Assertion>) -> Self {
        self.login = Login::JwtBearer(assertion.into());
        self
    }

    /// Logs in by exchanging the token that `subject` gives for a new one (RFC 8693). No person is
    /// involved. `subject_type` is sent as `subject_token_type`, and names the kind of token, such
    /// as `urn:ietf:params:oauth:token-type:jwt`. Other fields, such as `requested_token_type` or a fixed
    /// `actor_token`, go in [`param`](Self::param).
    pub fn token_exchange(mut self, subject: Assertion, subject_type: impl Into<String>) -> Self {
        self.login = Login::TokenExchange { subject, subject_type: subject_type.into() };
        self
    }

    /// Logs in as the client itself, by the client credentials grant. No person is involved.
    pub fn client_credentials(mut self) -> Self {
        self.login = Login::ClientCredentials;
        self
    }

    /// Logs a person in by a device code (RFC 8628).
    ///
    /// `show` should tell the person where to go and which code to enter, and then return. The
    /// source then waits for their approval. Most providers issue a refresh token only if you ask
    /// for the scope `offline_access`.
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
        self.login = Login::Device(Box::new(move |prompt| Box::pin(show(prompt))));
        self
    }

    /// Logs a person in through their browser, by the authorization code grant with PKCE and a
    /// redirect to this machine (RFC 8252).
    ///
    /// `open` gets the login URL, and should show it or open it in a browser. It may return at
    /// once, or run until the login ends. If it returns an error, the login counts as refused.
    ///
    /// With the scope `openid`, the URL gets a `nonce` that the ID token must have. With
    /// `offline_access` too, it gets `prompt=consent`, except at Entra.
    /// [`login_param`](Self::login_param) replaces either, and an empty value removes it. The login
    /// fails if the redirect names another issuer (RFC 9207). In an outage, the source tries to redeem
    /// the code five times, over 15 seconds.
    ///
    /// ```
    /// # let builder = tonic_reauth::source::OAuth2Source::builder("my-cli");
    /// let builder = builder.browser_login(|url| async move {
    ///     eprintln!("Open {url}");
    ///     Ok(())
    /// });
    /// ```
    pub fn browser_login<F>(mut self, open: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        self.login = Login::Browser(Box::new(move |url| Box::pin(open(url))));
        self
    }

    /// Sets where the provider sends the browser after a login: `http://127.0.0.1/callback` by
    /// default. The scheme must be `http`, and the host a loopback address or `localhost`. If the
    /// URI has no port, each login listens on a free one. A fixed port fails while another program has it.
    pub fn redirect_uri(self, uri: impl Into<String>) -> Self {
        Self { redirect_uri: Some(uri.into()), ..self }
    }

    /// Listens for the browser at `address`, in place of the redirect URI's own. In a container, give
    /// `0.0.0.0` and a port that is published on the host's loopback.
    ///
    /// The redirect URI stays on loopback. If it or `address` has no port, it takes the other's.
    pub fn listen_on(self, address: impl Into<SocketAddr>) -> Self {
        Self { listen_on: Some(address.into()), ..self }
    }

    /// Lets the person paste the URL that their browser ends on, for a browser on another machine.
    ///
    /// `ask` runs while the source listens, and is dropped if the browser arrives first. It gets a
    /// sentence to show, and should return what the person pastes. After a wrong text the source calls it
    /// again, five times in all. After that, or after an error, the source only listens.
    ///
    /// ```
    /// # let builder = tonic_reauth::source::OAuth2Source::builder("my-cli");
    /// # async fn read_line() -> std::io::Result<String> { Ok(String::new()) }
    /// let builder = builder.pasted_redirect(|request| async move {
    ///     eprintln!("{request}");
    ///     Ok(read_line().await?)
    /// });
    /// ```
    pub fn pasted_redirect<F>(self, ask: impl Fn(&'static str) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<String, BoxError>> + Send + 'static,
    {
        Self { paste: Some(Box::new(move |request| Box::pin(ask(request)))), ..self }
    }

    /// Sets how long a browser login waits for the provider's redirect: 10 minutes by default.
    /// That time also runs out if the provider does not know the redirect URI, or the browser is on
    /// another machine. The login then counts as refused. The manager's
    /// [`login_timeout`](crate::TokenManagerBuilder::login_timeout) also applies.
    pub fn browser_timeout(self, browser_timeout: Duration) -> Self {
        Self { browser_timeout, ..self }
    }

    /// Replaces the HTML page that a browser login ends on. `render` gets `None` after a success.
    /// Otherwise it gets the reason for the failure, which is already escaped for HTML.
    ///
    /// ```
    /// # let builder = tonic_reauth::source::OAuth2Source::builder("my-cli");
    /// let builder = builder.browser_page(|failure| {
    ///     format!("<!DOCTYPE html><h1>My CLI</h1><p>{}</p>", failure.unwrap_or("Welcome."))
    /// });
    /// ```
    pub fn browser_page(
        self,
        render: impl Fn(Option<&str>) -> String + Send + Sync + 'static,
    ) -> Self {
        Self { page: Box::new(render), ..self }
    }

    /// Adds scopes to ask for.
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

    /// Adds a parameter, such as `resource`, to every request for a token or a device code. It is
    /// also added to the URL of a browser login, unless its name is that of a known secret, such as
    /// `password`.
    pub fn param(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.config.params.push((name.into(), value.into()));
        self
    }

    /// Adds a parameter to the request that starts a browser or device login, and to no other.
    ///
    /// For one login that serves several APIs (RFC 8707), give each source its own `resource` with
    /// [`param`](Self::param), and those of the others here.
    pub fn login_param(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.config.login_params.push((name.into(), value.into()));
        self
    }

    /// Sends the ID token to the server, not the access token. That needs the scope `openid`. If the
    /// provider returns no ID token at a refresh, each expiry takes a new login.
    pub fn use_id_token(mut self) -> Self {
        self.config.use_id_token = true;
        self
    }

    /// Sends the requests through `client`.
    pub fn http_client(mut self, client: impl HttpClient) -> Self {
        self.config.http.set_client(client);
        self
    }

    /// Allows `http://` endpoints beyond loopback, whether you set them or discovery finds them.
    pub fn allow_plaintext(mut self) -> Self {
        self.config.http.allow_plaintext = true;
        self
    }

    /// Builds the source. This does no I/O.
    ///
    /// # Errors
    ///
    /// If the client id is empty, if a URL is missing, malformed or not encrypted, or if the
    /// redirect URI is not `http` on loopback. Also if a parameter is one that the source sets
    /// itself, or the client has both a secret and an assertion.
    pub fn build(self) -> Result<OAuth2Source, SourceError> {
        let Self {
            config,
            issuer,
            stored_issuer,
            urls,
            login,
            redirect_uri,
            browser_timeout,
            page,
            listen_on,
            paste,
        } = self;
        if config.client_id.trim().is_empty() {
            return Err(SourceError::misconfigured("the client id is empty"));
        }
        let client_fields: &[_] = match (&config.client_assertion, &config.client_secret) {
            (Some(_), Some(_)) => {
                let why = "the client has both a secret and an assertion or key; give it one";
                return Err(SourceError::misconfigured(why));
            }
            (Some(_), None) => &["client_assertion", "client_assertion_type"],
            (None, _) => &[],
        };
        let reserved = [&RESERVED, client_fields, login.fields()].concat();
        let mut params = config.params.iter().chain(&config.login_params);
        if let Some((name, _)) = params.find(|(name, _)| reserved.contains(&&**name)) {
            return Err(SourceError::misconfigured(format!(
                "`{name}` is set by the source itself"
            )));
        }
        let needed: &[_] = match login {
            Login::Device(_) => &[Endpoint::Token, Endpoint::Device],
            Login::Browser(_) => &[Endpoint::Token, Endpoint::Authorization],
            _ => &[Endpoint::Token],
        };
        let (named, token_url) =
            (stored_issuer.or(issuer.clone()), urls[Endpoint::Token as usize].clone());
        let endpoints = Endpoints::new(issuer, urls, needed, &config.http)?;
        let address = match named {
            Some(issuer) => Address::Issuer(stored_address(&issuer)?),
            None => Address::TokenUrl(stored_address(&token_url.unwrap_or_default())?),
        };
        let mut redirect = Redirect::parse(redirect_uri.as_deref())?;
        redirect.listen_on = listen_on;
        let browser = BrowserSettings { redirect, timeout: browser_timeout, page, paste };
        let client = Client {
            purpose: purpose(&config, address),
            config,
            endpoints,
            prefers_name: false.into(),
        };
        Ok(OAuth2Source {
            client: Arc::new(client),
            login: Arc::new(login),
            browser: Arc::new(browser),
        })
    }
}

fn purpose(config: &Config, address: Address) -> TokenPurpose {
    let named = config.params.iter().filter(|(name, _)| matches!(&**name, "audience" | "resource"));
    // The audience of an ID token is the client itself.
    let id_token = config.use_id_token.then(|| "id_token".to_owned());
    let audiences = named.map(|(_, value)| value.clone()).chain(id_token).collect();
    let target = Target { audiences, scopes: scope::split(&config.scope) };
    TokenPurpose { owner: Owner { address, client: config.client_id.clone() }, target }
}

impl fmt::Debug for OAuth2SourceBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OAuth2SourceBuilder")
            .field("client_id", &self.config.client_id)
            .finish_non_exhaustive()
    }
}
