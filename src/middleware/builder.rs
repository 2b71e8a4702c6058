use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, StatusCode};
use reqwest::{Request, Url};

use super::client::IsOurs;
use super::handler::AuthMiddleware;
use super::origins::Origins;
use super::redirect::{self, Redirects};
use super::settings::Settings;
use crate::layer::{HeaderFormat, Limit};
use crate::provider::CurrentTokenProvider;
use crate::recovery::IfNoLogin;
use crate::retry::Account;
use crate::token::BoxError;

/// Sets up an [`AuthMiddleware`].
#[must_use]
pub struct AuthMiddlewareBuilder {
    account: Arc<Account>,
    origins: Vec<String>,
    allow_plaintext: bool,
    settings: Settings,
    redirects: Redirects,
}

impl AuthMiddleware {
    /// Starts to set up a middleware that sends `authorization: Bearer <token>` with tokens from `provider`.
    pub fn builder(provider: impl CurrentTokenProvider) -> AuthMiddlewareBuilder {
        AuthMiddlewareBuilder {
            account: Account::new(Arc::new(provider)),
            origins: Vec::new(),
            allow_plaintext: false,
            settings: Settings::default(),
            redirects: Redirects::default(),
        }
    }
}

impl AuthMiddlewareBuilder {
    /// Adds a server that gets the token, written as `https://host` or `https://host:port`. Call
    /// this once for each such server. Requests to any other server go out unchanged.
    pub fn origin(mut self, origin: impl Into<String>) -> Self {
        self.origins.push(origin.into());
        self
    }

    /// Allows `http://` origins beyond loopback, such as those inside a service mesh.
    pub fn allow_plaintext(mut self) -> Self {
        self.allow_plaintext = true;
        self
    }

    /// Sets how the token is written into the request. The default is `authorization: Bearer <token>`.
    pub fn header(mut self, format: HeaderFormat) -> Self {
        self.settings.header = format;
        self
    }

    /// Sets which responses mean that the server has rejected the token, and has not acted on the
    /// request. `is_rejection` gets each response's status and headers, before any redirect is
    /// followed. By default only 401 is a rejection.
    ///
    /// The server's `WWW-Authenticate` still counts. A 400 or 403 that calls the token invalid is
    /// shown to the function as 401 too, and a 401 that says that no token helps is no rejection.
    ///
    /// ```
    /// # fn set(auth: tonic_reauth::AuthMiddlewareBuilder) -> tonic_reauth::AuthMiddlewareBuilder {
    /// auth.classifier(|status, headers| {
    ///     let to = headers.get("location").map_or(&[][..], |to| to.as_bytes());
    ///     status == 401 || (status == 302 && to.starts_with(b"https://login.example.com/"))
    /// })
    /// # }
    /// ```
    pub fn classifier(
        mut self,
        is_rejection: impl Fn(StatusCode, &HeaderMap) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.settings.classifier = Some(Arc::new(is_rejection));
        self
    }

    /// Says which requests do no harm if the server gets them twice, beyond those whose method is
    /// idempotent. The request that `is_safe` gets has no body if that is a stream.
    ///
    /// A server that rejects an upload may close the connection before its answer can be read. The
    /// middleware then starts a refresh, and sends only such requests again. An upload is a stream, a
    /// multipart form, or any body of more than 8 KiB.
    ///
    /// ```
    /// # fn set(auth: tonic_reauth::AuthMiddlewareBuilder) -> tonic_reauth::AuthMiddlewareBuilder {
    /// auth.safe_to_repeat(|request| request.headers().contains_key("idempotency-key"))
    /// # }
    /// ```
    pub fn safe_to_repeat(
        mut self,
        is_safe: impl Fn(&Request) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.settings.safe_to_repeat = Some(Arc::new(is_safe));
        self
    }

    /// See [`AuthLayer::replay_limit`](crate::AuthLayer::replay_limit). A multipart form counts as
    /// a stream.
    pub fn replay_limit(mut self, bytes: usize) -> Self {
        self.settings.replay_limit = Limit::Any(bytes);
        self
    }

    /// See [`AuthLayer::if_no_login`](crate::AuthLayer::if_no_login).
    pub fn if_no_login(mut self, choice: IfNoLogin) -> Self {
        self.settings.limits.if_no_login = choice;
        self
    }

    /// See [`AuthLayer::patience`](crate::AuthLayer::patience).
    pub fn patience(mut self, patience: Duration) -> Self {
        self.settings.limits.patience = patience;
        self
    }

    /// See [`AuthLayer::max_retries`](crate::AuthLayer::max_retries).
    pub fn max_retries(mut self, retries: u32) -> Self {
        self.settings.limits.max_retries = Some(retries);
        self
    }

    /// Sets how many redirects a request follows before it fails: 10 by default. With zero, no
    /// redirect is followed, and the caller gets the redirect response.
    pub fn max_redirects(mut self, redirects: usize) -> Self {
        self.redirects.max = redirects;
        self
    }

    /// Sets which redirects are followed, in place of the client's own policy. `follows` gets the
    /// redirect's status, the address that sent it, and the address that it names. If it returns
    /// false, the caller gets the redirect response. It may be asked more than once. By default every
    /// redirect is followed.
    ///
    /// ```
    /// # fn set(auth: tonic_reauth::AuthMiddlewareBuilder) -> tonic_reauth::AuthMiddlewareBuilder {
    /// auth.redirect_if(|_status, from, to| from.host() == to.host())
    /// # }
    /// ```
    pub fn redirect_if(
        mut self,
        follows: impl Fn(StatusCode, &Url, &Url) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.redirects.policy = Some(Arc::new(follows));
        self
    }

    /// Builds the middleware, and builds `client` to go with it. Use the middleware only with the
    /// client that this returns. Any other client follows redirects where the middleware cannot see them.
    /// It can carry the token to another server. A redirected POST can also be carried out twice, if the
    /// redirect leads back to its own address, or if the middleware serves both clients.
    ///
    /// **This replaces the client's redirect policy,** because reqwest's own can carry the token to
    /// another server. Use [`redirect_if`](Self::redirect_if) and
    /// [`max_redirects`](Self::max_redirects) in its place.
    ///
    /// If an origin is `http://` on loopback, this also switches the client's proxies off, so that
    /// no proxy sees the token, unless [plain text is allowed](Self::allow_plaintext).
    ///
    /// # Errors
    ///
    /// If no origin was added, if an origin is malformed or would get the token unencrypted beyond
    /// loopback, or if the client cannot be built.
    pub fn build(
        self,
        mut client: reqwest::ClientBuilder,
    ) -> Result<(reqwest::Client, AuthMiddleware), BoxError> {
        let origins = Origins::parse(&self.origins, self.allow_plaintext)?;
        if origins.has_plaintext() && !self.allow_plaintext {
            client = client.no_proxy();
        }
        let Self { account, settings, mut redirects, .. } = self;
        redirects.default_credentials = redirect::default_credentials(&client);
        // The client would not show a redirect to the classifier, or take any other header off.
        let is_plain = settings.classifier.is_none() && settings.header.is_authorization();
        let may_leave = is_plain && !redirects.default_credentials.is_empty();
        let (policy, is_ours) =
            (redirects.clone().for_client(origins.clone(), may_leave), IsOurs::default());
        let client = is_ours.detect(client).redirect(policy).build()?;
        Ok((client, AuthMiddleware { account, origins, settings, redirects, is_ours }))
    }
}

impl fmt::Debug for AuthMiddlewareBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AuthMiddlewareBuilder")
            .field("limits", &self.settings.limits)
            .finish_non_exhaustive()
    }
}
