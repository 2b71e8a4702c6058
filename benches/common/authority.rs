//! Tokens of 900 bytes, and servers that take them.

use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream;
use http_body::Frame;
use http_body_util::{BodyExt as _, StreamBody};
use tonic::Status;
use tonic::body::Body;
use tonic::service::{Interceptor, InterceptorLayer, Routes};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};

/// A token starts with its time of issue, so checking one takes no lock.
#[derive(Clone)]
pub(crate) struct Authority {
    pub(crate) lifetime: Duration,
    delay: Duration,
    start: Instant,
    revoked_before: Arc<AtomicU64>,
}

impl Authority {
    pub(crate) fn new(lifetime: Duration, delay: Duration) -> Self {
        Self { lifetime, delay, start: Instant::now(), revoked_before: Arc::default() }
    }

    pub(crate) fn lasting() -> Self {
        Self::new(Duration::from_secs(3600), Duration::ZERO)
    }

    fn now(&self) -> u64 {
        self.start.elapsed().as_nanos() as u64
    }

    pub(crate) async fn issue(&self) -> String {
        tokio::time::sleep(self.delay).await;
        format!("{:016}{}", self.now(), "x".repeat(884))
    }

    pub(crate) fn revoke(&self) {
        self.revoked_before.store(self.now(), Relaxed);
    }

    /// A channel to a new server on loopback, which checks each call's token.
    pub(crate) async fn serve(&self, routes: Routes) -> Channel {
        let authority = self.clone();
        let check = move |request: tonic::Request<()>| {
            let header = request.metadata().get("authorization").map(|value| value.as_bytes());
            let issued =
                header.and_then(|header| str::from_utf8(header.get(7..23)?).ok()?.parse().ok());
            let oldest = authority.now().saturating_sub(authority.lifetime.as_nanos() as u64);
            let live = issued >= Some(oldest.max(authority.revoked_before.load(Relaxed)));
            if live { Ok(request) } else { Err(Status::unauthenticated("token ended")) }
        };
        serve(routes, check).await
    }
}

/// A channel to a new server on loopback, which serves the calls that pass `check`.
pub(crate) async fn serve(
    routes: Routes,
    check: impl Interceptor + Clone + Send + Sync + 'static,
) -> Channel {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
    let endpoint = Channel::from_shared(format!("http://{}", incoming.local_addr().unwrap()));
    // With no limit, `h2` closes the connection of any client that has some 10,000 small replies unread.
    let server = Server::builder().max_concurrent_streams(250);
    let server = server.layer(InterceptorLayer::new(check)).add_routes(routes);
    tokio::spawn(server.serve_with_incoming(incoming));
    endpoint.unwrap().connect().await.unwrap()
}

/// Reads the whole request, and answers with one empty message.
pub(crate) async fn drain<B>(request: http::Request<B>) -> Result<http::Response<Body>, Infallible>
where
    B: http_body::Body<Error: std::fmt::Debug> + Unpin,
{
    let (head, mut body) = request.into_parts();
    while let Some(frame) = body.frame().await {
        black_box(frame.unwrap());
    }
    black_box(head);
    let status = (Status::GRPC_STATUS, http::HeaderValue::from_static("0"));
    let frames =
        [Frame::data(Bytes::from_static(&[0; 5])), Frame::trailers([status].into_iter().collect())];
    let body = StreamBody::new(stream::iter(frames.map(Ok::<_, Infallible>)));
    let mut response = http::Response::new(Body::new(body));
    response.headers_mut().insert(http::header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    Ok(response)
}
