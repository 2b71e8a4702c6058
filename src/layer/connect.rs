//! From an endpoint to an authenticated channel in one line.

use std::error::Error;
use std::fmt;

use tonic::transport::{Channel, Endpoint};
use tower::Layer as _;

use super::builder::AuthLayer;
use super::service::AuthService;
use crate::loopback::is_loopback;
use crate::provider::CurrentTokenProvider;

impl<P: CurrentTokenProvider> AuthLayer<P> {
    /// Connects to `endpoint`, and wraps the channel.
    ///
    /// ```no_run
    /// # use tonic::transport::Endpoint;
    /// # use tonic_reauth::{AuthLayer, BoxError, TokenManager};
    /// # async fn connect(tokens: TokenManager) -> Result<(), BoxError> {
    /// let channel = AuthLayer::new(tokens).connect(Endpoint::new("https://api.example.com")?).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If the connection fails, or would carry the token unencrypted beyond loopback. A Unix socket is
    /// refused too, because the layer cannot tell it from a remote host. See
    /// [`allow_plaintext`](Self::allow_plaintext).
    pub async fn connect(
        &self,
        endpoint: Endpoint,
    ) -> Result<AuthService<Channel, P>, ConnectError> {
        self.check(&endpoint)?;
        Ok(self.layer(endpoint.connect().await.map_err(ConnectError::Transport)?))
    }

    /// Like [`connect`](Self::connect), but the first call makes the connection.
    ///
    /// # Errors
    ///
    /// If the connection would carry the token unencrypted beyond loopback.
    pub fn connect_lazy(
        &self,
        endpoint: Endpoint,
    ) -> Result<AuthService<Channel, P>, ConnectError> {
        self.check(&endpoint)?;
        Ok(self.layer(endpoint.connect_lazy()))
    }

    /// Lets [`connect`](Self::connect) and [`connect_lazy`](Self::connect_lazy) use any endpoint
    /// without TLS: inside a service mesh, say, or on a Unix socket.
    #[must_use]
    pub fn allow_plaintext(mut self) -> Self {
        self.settings.allow_plaintext = true;
        self
    }

    fn check(&self, endpoint: &Endpoint) -> Result<(), ConnectError> {
        let host = endpoint.uri().host().unwrap_or_default();
        match endpoint.uri().scheme_str() {
            _ if self.settings.allow_plaintext || is_loopback(host) => Ok(()),
            Some("https") if tonic_has_tls() => Ok(()),
            Some("https") => Err(ConnectError::NoTls),
            _ if self.provider.is_none() && !self.settings.tenants_only => Ok(()),
            _ => Err(ConnectError::Plaintext(host.to_owned())),
        }
    }
}

/// Without a TLS feature, tonic connects to an `https` address in plain text, and no `cfg` of ours
/// can see its features. But an inherent method wins over a trait's, where there is one.
fn tonic_has_tls() -> bool {
    #[allow(dead_code)]
    trait Absent: Sized {
        fn tls_config(self, (): ()) {}
    }
    impl Absent for Endpoint {}

    fn returns_something<A, R>(_: fn(Endpoint, A) -> R) -> bool {
        size_of::<R>() > 0
    }
    returns_something(Endpoint::tls_config)
}

/// Why [`AuthLayer::connect`] gave no channel.
#[derive(Debug)]
#[non_exhaustive]
pub enum ConnectError {
    /// The token would go to this host unencrypted.
    Plaintext(String),
    /// The address is `https`, but tonic was built without TLS and would not encrypt. Turn on its features
    /// `tls-ring` and `tls-native-roots`, for example.
    NoTls,
    /// The connection failed.
    Transport(tonic::transport::Error),
}

impl fmt::Display for ConnectError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plaintext(host) => write!(
                f,
                "refusing to send a token to `{host}` unencrypted; use https, or `allow_plaintext()`"
            ),
            Self::NoTls => f.write_str("https needs a TLS feature of tonic, such as `tls-ring`"),
            Self::Transport(_) => f.write_str("could not connect"),
        }
    }
}

impl Error for ConnectError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        match self {
            Self::Transport(error) => Some(error),
            Self::Plaintext(_) | Self::NoTls => None,
        }
    }
}
