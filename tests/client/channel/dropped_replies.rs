//! Uploads whose callers have dropped the replies: a limit of the bridge, and its cures.

use std::convert::Infallible;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt as _, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt as _, StreamBody};
use tokio::sync::oneshot;
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint};
use tonic_reauth::{AuthLayer, Token};
use tower::{Layer as _, ServiceExt as _};

use crate::common::{promptly, serve};

/// Larger than a stream's window, so that it needs window updates.
const REPLY: usize = 3 << 20;

/// A server that sends [`REPLY`] bytes for each request, and reads the request for as long as it lasts.
async fn endpoint() -> Endpoint {
    let routes = axum::Router::new().fallback(async |request: axum::body::Body| {
        tokio::spawn(request.collect());
        ([("content-type", "application/grpc")], vec![0_u8; REPLY])
    });
    Endpoint::new(serve(routes).await).unwrap()
}

fn bridge(endpoint: &Endpoint) -> Channel {
    AuthLayer::new(Token::new("t").unwrap()).layer(endpoint.connect_lazy()).into_channel()
}

async fn call(channel: &Channel, body: Body) -> Response<Body> {
    promptly(channel.clone().oneshot(Request::post("/a.B/C").body(body).unwrap())).await.unwrap()
}

/// Starts three uploads and drops their replies. They last until the result is dropped.
async fn start_uploads(channel: &Channel) -> Vec<oneshot::Sender<()>> {
    let mut uploads = Vec::new();
    for _ in 0..3 {
        let (lasts, ended) = oneshot::channel();
        let frames =
            stream::once(ended).map(|_| Ok::<_, Infallible>(Frame::data(Bytes::from("last"))));
        drop(call(channel, Body::new(StreamBody::new(frames))).await);
        uploads.push(lasts);
    }
    uploads
}

/// Reads several, because the first can slip through while the window is still filling.
async fn read_replies(channel: &Channel) {
    for _ in 0..3 {
        let reply = call(channel, Body::empty()).await.collect().await.unwrap();
        assert_eq!(reply.to_bytes().len(), REPLY);
    }
}

#[tokio::test]
async fn dropped_replies_hold_up_no_call_without_the_bridge_or_with_a_larger_window() {
    let endpoint = endpoint().await;
    let direct = endpoint.connect_lazy();
    for channel in [direct, bridge(&endpoint.initial_connection_window_size(1 << 30))] {
        let _uploads = start_uploads(&channel).await;
        promptly(read_replies(&channel)).await;
    }
}

#[tokio::test]
async fn dropped_replies_fill_the_default_window_behind_the_bridge_until_their_uploads_end() {
    let channel = bridge(&endpoint().await);
    promptly(read_replies(&channel)).await;

    let uploads = start_uploads(&channel).await;
    let mut read = pin!(read_replies(&channel));
    tokio::time::timeout(Duration::from_secs(2), &mut read).await.unwrap_err();
    drop(uploads);
    promptly(read).await;
}
