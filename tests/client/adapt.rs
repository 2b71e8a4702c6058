//! What `AuthLayer::adapt` makes of a service's errors. `tests/libraries` has it with real clients.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Poll;

use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, ReadBuf};
use tonic::Status;
use tonic::body::Body;
use tonic_reauth::{AdaptedBody, AuthLayer, BoxError, Token};
use tower::ServiceExt as _;

/// A connection that takes a request, and then fails as it does when a firewall steps in.
struct Refusing;

impl AsyncRead for Refusing {
    fn poll_read(
        self: std::pin::Pin<&mut Self>,
        _: &mut std::task::Context<'_>,
        _: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Poll::Ready(Err(io::ErrorKind::ConnectionRefused.into()))
    }
}

async fn on_a_connection() -> BoxError {
    let io = TokioIo::new(tokio::io::join(Refusing, tokio::io::sink()));
    let (_sender, connection) = hyper::client::conn::http1::handshake::<_, Body>(io).await.unwrap();
    connection.await.unwrap_err().into()
}

#[tokio::test(start_paused = true)]
async fn a_refusal_is_sent_again_only_if_there_was_no_connection_yet() {
    for (is_connected, expected) in [(false, ("0", 3)), (true, ("14", 2))] {
        let attempts = Arc::new(AtomicUsize::new(0));
        let count = attempts.clone();
        let service = tower::service_fn(move |_: http::Request<AdaptedBody>| {
            let fails = count.fetch_add(1, SeqCst) == 1;
            async move {
                match (fails, is_connected) {
                    (false, _) => Ok(Status::ok("").into_http::<Body>()),
                    (true, false) => Err(io::Error::from(io::ErrorKind::ConnectionRefused).into()),
                    (true, true) => Err(on_a_connection().await),
                }
            }
        });
        let service = AuthLayer::new(Token::new("a").unwrap()).adapt(service, |body| body);
        let call =
            async || service.clone().oneshot(http::Request::new(Body::empty())).await.unwrap();
        call().await;
        let response = call().await;
        assert_eq!(
            (response.headers()["grpc-status"].to_str().unwrap(), attempts.load(SeqCst)),
            expected
        );
    }
}
