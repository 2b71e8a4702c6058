//! The ways to put a token on a call, each as a generated client that makes unary calls.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::HeaderValue;
use http::header::AUTHORIZATION;
use tokio::sync::RwLock;
use tonic::Status;
use tonic::body::Body;
use tonic::client::GrpcService;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic_middleware::RequestInterceptor;
use tonic_reauth::testing::proto::{EchoRequest, echo_client::EchoClient};
use tonic_reauth::{AuthLayer, BoxError, CachedTokens, TokenManager, source_fn};

use super::authority::Authority;

/// Makes a number of calls in a row, and returns how many failed.
pub(crate) type Contender = Arc<dyn Fn(usize) -> BoxFuture<'static, usize> + Send + Sync>;

/// What the caller adds to each call.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Extras {
    Plain,
    /// `grpc-timeout` and `traceparent`, as most calls in production have.
    Traced,
    EightEntries,
    /// A timeout and a trace, and a message that is too large for the layer to copy.
    TracedLarge,
}

impl Extras {
    pub(crate) const ALL: [Self; 4] =
        [Self::Plain, Self::Traced, Self::EightEntries, Self::TracedLarge];

    /// The values are built for each call, as a caller's are.
    fn request(self) -> tonic::Request<EchoRequest> {
        const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
        const NAMES: [&str; 8] = [
            "x-tenant",
            "x-user",
            "x-request-id",
            "x-region",
            "x-locale",
            "x-client",
            "x-version",
            "x-session",
        ];
        let text = "x".repeat(if matches!(self, Self::TracedLarge) { 2000 } else { 0 });
        let mut request = tonic::Request::new(EchoRequest { text, repeat: 1, delay_ms: 0 });
        match self {
            Self::Plain => {}
            Self::Traced | Self::TracedLarge => {
                request.set_timeout(Duration::from_secs(30));
                request.metadata_mut().insert("traceparent", TRACE.parse().unwrap());
            }
            Self::EightEntries => {
                for name in NAMES {
                    request.metadata_mut().insert(name, TRACE[..24].parse().unwrap());
                }
            }
        }
        request
    }
}

pub(crate) fn contender<T>(service: T, extras: Extras) -> Contender
where
    T: GrpcService<Body, Future: Send> + Clone + Send + Sync + 'static,
    T::ResponseBody: http_body::Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + 'static,
{
    Arc::new(move |calls| {
        let mut client = EchoClient::new(service.clone());
        Box::pin(async move {
            let mut failed = 0;
            for _ in 0..calls {
                let reply = client.unary(extras.request()).await;
                failed += usize::from(black_box(reply).is_err());
            }
            failed
        })
    })
}

pub(crate) async fn fixed(authority: &Authority) -> impl Interceptor + Clone + use<> {
    let header: AsciiMetadataValue = format!("Bearer {}", authority.issue().await).parse().unwrap();
    move |mut request: tonic::Request<()>| {
        request.metadata_mut().insert("authorization", header.clone());
        Ok(request)
    }
}

/// `middle` gets its tokens by OAuth 2.0 only, so this serves an endpoint for it.
pub(crate) async fn middle(authority: &Authority) -> impl Interceptor + Clone + use<> {
    let authority = authority.clone();
    let grant = async move || {
        let (token, lifetime) = (authority.issue().await, authority.lifetime.as_secs());
        let reply = serde_json::json!({"access_token": token, "token_type": "bearer", "expires_in": lifetime});
        ([("content-type", "application/json")], reply.to_string())
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap()).parse().unwrap();
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(grant)).into_future());
    middle::BasicClientCredentialAuthorizerBuilder::new("id", "secret", url).build().await.unwrap()
}

pub(crate) async fn ours(authority: &Authority) -> AuthLayer {
    AuthLayer::new(manager(authority).await)
}

pub(crate) async fn manager(authority: &Authority) -> TokenManager {
    let authority = authority.clone();
    let tokens =
        TokenManager::builder(source_fn(move |_| {
            let authority = authority.clone();
            async move {
                Ok(CachedTokens::new(authority.issue().await).with_lifetime(authority.lifetime))
            }
        }))
        .build();
    tokens.get().await.unwrap();
    tokens
}

/// An async interceptor at its cheapest: it copies a ready-made header from under a lock.
#[derive(Clone)]
pub(crate) struct Locked(Arc<RwLock<(HeaderValue, Instant)>>);

impl Locked {
    pub(crate) async fn new(authority: &Authority) -> Self {
        Self(Arc::new(RwLock::new(Self::fetch(authority).await)))
    }

    async fn fetch(authority: &Authority) -> (HeaderValue, Instant) {
        (format!("Bearer {}", authority.issue().await).try_into().unwrap(), Instant::now())
    }

    /// Replaces a token that is older than `age`, under the lock.
    pub(crate) async fn refresh_if_older(&self, age: Duration, authority: &Authority) {
        if self.0.read().await.1.elapsed() > age {
            let mut token = self.0.write().await;
            if token.1.elapsed() > age {
                *token = Self::fetch(authority).await;
            }
        }
    }
}

#[tonic::async_trait]
impl RequestInterceptor for Locked {
    async fn intercept(
        &self,
        mut request: http::Request<Body>,
    ) -> Result<http::Request<Body>, Status> {
        request.headers_mut().insert(AUTHORIZATION, self.0.read().await.0.clone());
        Ok(request)
    }
}
