use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use secrecy::{ExposeSecret as _, SecretString};
use tonic::body::Body;
use tonic::client::GrpcService;
use tonic::transport::Channel;
use tonic::{Code, Response, Status};

use super::wire::REFUSAL;
use super::wire::proto::issuer_client::IssuerClient;
use super::wire::proto::{
    ExchangeRequest, LoginRequest, LogoutRequest, RefreshRequest, Tokens, logout_request,
};
use crate::source::{TokenRequest, TokenSource};
use crate::token::{BoxError, CachedTokens, SourceError, redact};

/// Gets tokens from an issuer's gRPC service.
///
/// If a `VerifyLayer` or a proxy stands before that service, it must exempt
/// [`GRPC_PATH`](super::GRPC_PATH), or it will demand a token for the login itself.
///
/// ```
/// use tonic::transport::Channel;
/// use tonic_reauth::{TokenManager, issuer::IssuerSource};
///
/// fn tokens(channel: Channel) -> TokenManager {
///     TokenManager::builder(IssuerSource::new(channel).password("alice", "secret")).build()
/// }
/// ```
#[derive(Clone)]
pub struct IssuerSource<T = Channel> {
    channel: T,
    login: Option<(String, SecretString)>,
}

impl<T> IssuerSource<T>
where
    T: GrpcService<Body, Future: Send> + Clone + Send + Sync + 'static,
    T::ResponseBody: http_body::Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + 'static,
{
    /// A source that can refresh but cannot log in, until you give it a
    /// [`password`](Self::password). It sends passwords and tokens over `channel` as they are, so
    /// use a channel with TLS.
    pub fn new(channel: T) -> Self {
        Self { channel, login: None }
    }

    /// Logs in with these credentials when there is no refresh token.
    #[must_use]
    pub fn password(self, username: impl Into<String>, password: impl Into<String>) -> Self {
        Self { login: Some((username.into(), password.into().into())), ..self }
    }

    /// Trades a single-use code for tokens, to give to
    /// [`TokenManager::set_tokens`](crate::TokenManager::set_tokens).
    ///
    /// # Errors
    ///
    /// If the code is refused, or the issuer cannot be reached.
    pub async fn exchange(&self, code: &str) -> Result<CachedTokens, SourceError> {
        tokens(self.client().exchange(ExchangeRequest { code: code.to_owned() }).await, code)
    }

    fn client(&self) -> IssuerClient<T> {
        IssuerClient::new(self.channel.clone())
    }
}

impl<T> TokenSource for IssuerSource<T>
where
    T: GrpcService<Body, Future: Send> + Clone + Send + Sync + 'static,
    T::ResponseBody: http_body::Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + 'static,
{
    async fn fetch(&self, request: TokenRequest) -> Result<CachedTokens, SourceError> {
        match (request.refresh_token(), &self.login) {
            (Some(token), _) => {
                let request = RefreshRequest { refresh_token: token.to_owned() };
                tokens(self.client().refresh(request).await, token)
            }
            (None, Some((username, password))) => {
                let password = password.expose_secret();
                let request =
                    LoginRequest { username: username.clone(), password: password.into() };
                tokens(self.client().login(request).await, password)
            }
            (None, None) => {
                Err(SourceError::rejected("a login is needed, and the source has no `password`"))
            }
        }
    }

    async fn revoke(&self, request: TokenRequest) -> Result<(), SourceError> {
        // The refresh token works when the access token has long expired.
        let (token, field): (_, fn(_) -> _) = match request.refresh_token() {
            Some(token) => (token, logout_request::Token::RefreshToken),
            None => {
                (request.previous_token().unwrap_or_default(), logout_request::Token::AccessToken)
            }
        };
        match self.client().logout(LogoutRequest { token: Some(field(token.to_owned())) }).await {
            Err(status) if !is_refusal(&status) => Err(failure(&status, token)),
            _ => Ok(()),
        }
    }
}

fn tokens(
    reply: Result<Response<Tokens>, Status>,
    sent: &str,
) -> Result<CachedTokens, SourceError> {
    let reply = reply.map_err(|status| failure(&status, sent))?.into_inner();
    Ok(CachedTokens::new(reply.access_token)
        .with_refresh_token(reply.refresh_token)
        .with_lifetime(Duration::from_secs(reply.expires_in)))
}

fn is_refusal(status: &Status) -> bool {
    status.code() == Code::Unauthenticated && status.metadata().contains_key(REFUSAL)
}

fn failure(status: &Status, sent: &str) -> SourceError {
    let why = format!("issuer: {}", redact(status.message(), &[sent]));
    match status.code() {
        _ if is_refusal(status) => SourceError::rejected(why),
        // The issuer has not seen the refresh token, so this must not end the login.
        Code::Unauthenticated | Code::PermissionDenied => SourceError::misconfigured(format!(
            "{why} (from something in front of it; exempt `issuer::GRPC_PATH` there)"
        )),
        Code::Unimplemented => SourceError::misconfigured("the server has no issuer service"),
        _ => SourceError::transient(why),
    }
}

impl<T> fmt::Debug for IssuerSource<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IssuerSource").finish_non_exhaustive()
    }
}
