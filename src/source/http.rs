//! How sources reach a provider, and the rules that hold for any client.

use std::error::Error;
use std::future::Future;
use std::iter::successors;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response, Uri};
use tokio::sync::OnceCell;

use super::reply::Reply;
use crate::loopback::is_loopback;
use crate::rt::{self, BoxFuture};
use crate::token::{BoxError, SourceError, redact};

const MAX_REPLY: usize = 1024 * 1024;

/// Below the manager's default, so that the error can name the provider.
const TIMEOUT: Duration = Duration::from_secs(25);

/// Sends a source's HTTP requests. `reqwest::Client` implements this.
///
/// Give a source your own client for a private root certificate, mutual TLS, or a test. The client
/// should follow no redirect, and should stop reading a reply once that is over 1 MiB. The source
/// treats a redirect or a longer reply as an error in any case.
///
/// A source gives each request 25 seconds. Its default client is reqwest with rustls and the system's
/// root certificates, which plain HTTP does not need. That client honours `HTTPS_PROXY`, except for
/// loopback. If an error says `redirects are not followed`, give the source the URL that the redirect
/// leads to.
pub trait HttpClient: Send + Sync + 'static {
    /// Sends `request`, and returns the reply whatever its status. An error counts as an outage.
    fn send(
        &self,
        request: Request<Vec<u8>>,
    ) -> impl Future<Output = Result<Response<Vec<u8>>, BoxError>> + Send;
}

impl HttpClient for reqwest::Client {
    async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, BoxError> {
        // A client that is set to follow redirects cannot send a wrapped body, and its secrets, twice.
        let request = request.map(|body| reqwest::Body::wrap(reqwest::Body::from(body)));
        let request = reqwest::Request::try_from(request).map_err(reqwest::Error::without_url)?;
        let url = request.url().clone();
        let mut reply = self.execute(request).await.map_err(reqwest::Error::without_url)?;
        if *reply.url() != url {
            return Err("the reply came through a redirect".into());
        }
        let mut response = Response::new(Vec::new());
        *response.status_mut() = reply.status();
        *response.headers_mut() = std::mem::take(reply.headers_mut());
        while response.body().len() <= MAX_REPLY
            && let Some(chunk) = reply.chunk().await.map_err(reqwest::Error::without_url)?
        {
            response.body_mut().extend_from_slice(&chunk);
        }
        Ok(response)
    }
}

type Sent<'a> = BoxFuture<'a, Result<Response<Vec<u8>>, BoxError>>;

trait DynClient: Send + Sync {
    fn send_boxed(&self, request: Request<Vec<u8>>) -> Sent<'_>;
}

impl<C: HttpClient> DynClient for C {
    fn send_boxed(&self, request: Request<Vec<u8>>) -> Sent<'_> {
        Box::pin(self.send(request))
    }
}

/// Loopback has a client of its own, because a proxy would take plain text off the machine. So has plain
/// text, which must work on a machine with no root certificates.
#[derive(Default)]
struct DefaultClient([[OnceCell<reqwest::Client>; 2]; 2]);

impl HttpClient for DefaultClient {
    async fn send(&self, request: Request<Vec<u8>>) -> Result<Response<Vec<u8>>, BoxError> {
        let local = is_loopback(request.uri().host().unwrap_or_default());
        let plain = request.uri().scheme_str() == Some("http");
        let builder = move || {
            let builder = reqwest::Client::builder()
                .redirect(reqwest::redirect::Policy::none())
                // A refresh token that is sent on a connection just as it closes may or may not be spent.
                .pool_max_idle_per_host(0)
                .user_agent(concat!("tonic-reauth/", env!("CARGO_PKG_VERSION")));
            if local { builder.no_proxy() } else { builder }
        };
        let build = move || match builder().build() {
            Err(_) if plain => builder().tls_certs_only([]).build(),
            built => built,
        };
        // Building reads the system's certificates from disk.
        let build = || async { Ok::<_, BoxError>(tokio::task::spawn_blocking(build).await??) };
        let client = &self.0[usize::from(local)][usize::from(plain)];
        client.get_or_try_init(build).await?.send(request).await
    }
}

#[derive(Clone)]
pub(super) struct Http {
    client: Arc<dyn DynClient>,
    pub(super) allow_plaintext: bool,
}

impl Default for Http {
    fn default() -> Self {
        Self { client: Arc::new(DefaultClient::default()), allow_plaintext: false }
    }
}

impl Http {
    pub(super) fn set_client(&mut self, client: impl HttpClient) {
        self.client = Arc::new(client);
    }

    /// Parses `url`, and checks that secrets may be sent there. No error quotes it whole.
    pub(super) fn check(&self, what: &str, url: &str) -> Result<Uri, SourceError> {
        let bad = |why: &str| SourceError::misconfigured(format!("the {what} {why}"));
        // The client's own parser, so that the host we check is the host that it dials.
        let url = reqwest::Url::parse(url).map_err(|error| bad(&format!("is no URL: {error}")))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(bad("holds a user name or password"));
        }
        match (url.scheme(), url.host_str().unwrap_or_default()) {
            ("https", _) => {}
            ("http", host) if self.allow_plaintext || is_loopback(host) => {}
            ("http", host) => {
                return Err(bad(&format!(
                    "at `{host}` is not encrypted; use https, or `allow_plaintext()`"
                )));
            }
            _ => return Err(bad("does not start with https://")),
        }
        url.as_str().parse().map_err(|error| bad(&format!("is no URL: {error}")))
    }

    /// Sends a request that holds `secrets`. Only a reply that is JSON, or an empty success, comes back.
    pub(super) async fn send(
        &self,
        request: http::request::Builder,
        body: String,
        secrets: &[&str],
    ) -> Result<Reply, SourceError> {
        let reply = self.send_unchecked(request, body, secrets).await?;
        reply.check_status().map(|()| reply)
    }

    /// As [`send`](Self::send), but a reply comes back whatever its status.
    pub(super) async fn send_unchecked(
        &self,
        request: http::request::Builder,
        body: String,
        secrets: &[&str],
    ) -> Result<Reply, SourceError> {
        let request = request.body(body.into_bytes()).map_err(SourceError::misconfigured)?;
        let host = request.uri().authority().map(ToString::to_string).unwrap_or_default();
        let query = request.uri().query().unwrap_or_default().to_owned();
        let mut reply = Reply::new(host, secrets);
        match rt::unless(rt::sleep(TIMEOUT), self.client.send_boxed(request)).await {
            None => Err(reply.outage(&format!("no answer within {TIMEOUT:?}"))),
            Some(Err(error)) => {
                let causes = successors(Some(&*error as &dyn Error), |&error| error.source());
                let why = causes.map(ToString::to_string).collect::<Vec<_>>().join(": ");
                // The user's own client may quote the URL, whose query may hold a secret.
                Err(reply.outage(&redact(&why, &[&query])))
            }
            Some(Ok(response)) if response.body().len() > MAX_REPLY => {
                Err(reply.outage("the reply is larger than 1 MiB"))
            }
            Some(Ok(response)) => {
                reply.read(&response);
                Ok(reply)
            }
        }
    }
}

/// `url` as a stored login names its provider: in one spelling, and with no part that could be secret.
#[cfg(any(feature = "oauth2", feature = "cognito"))]
pub(super) fn stored_address(url: &str) -> Result<String, SourceError> {
    let url = reqwest::Url::parse(url).ok().filter(|url| url.origin().is_tuple());
    let url = url.ok_or_else(|| SourceError::misconfigured("the stored address is no URL"))?;
    Ok(url.origin().ascii_serialization() + url.path().trim_end_matches('/'))
}
