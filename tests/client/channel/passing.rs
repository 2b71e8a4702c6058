//! What crosses the bridge unchanged.

use std::time::Duration;

use futures_util::stream;
use tonic::codec::CompressionEncoding::Gzip;
use tonic::{Code, Request, Status};
use tonic_reauth::NoReplay;
use tonic_reauth::testing::RejectionShape::AfterHeaders;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tower::util::BoxCloneSyncService;

use super::probe::Probe;
use crate::common::*;

#[tokio::test]
async fn the_server_sees_the_same_head_as_through_the_plain_service() {
    let mut p = Probe::start().await;
    for agent in [None, Some("library/1 (two words)")] {
        let request = || {
            let mut request = Request::new(say("a"));
            request.metadata_mut().append("x-twice", 1.into());
            request.metadata_mut().append("x-twice", 2.into());
            agent.map(|agent| request.metadata_mut().insert("user-agent", agent.parse().unwrap()));
            request
        };
        EchoClient::new(p.plain.clone()).unary(request()).await.unwrap();
        let plain = p.last_head();
        p.client.unary(request()).await.unwrap();
        assert_eq!(p.last_head(), plain);
        assert_eq!(plain.0.host(), Some("127.0.0.1"));
    }
}

#[tokio::test]
async fn large_metadata_and_trailers_pass_both_ways() {
    let mut p = Probe::start().await;
    let large = "m".repeat(200_000);
    let mut request = Request::new(say("a"));
    request.metadata_mut().insert("x-large", large.parse().unwrap());
    let metadata = request.metadata().clone();
    let reply = p.client.unary(request).await.unwrap();
    assert!(reply.metadata().get("x-large").unwrap() == &large);

    let request = Request::from_parts(metadata, Default::default(), stream::iter([say("a")]));
    let mut replies = p.client.bidi(request).await.unwrap().into_inner();
    replies.message().await.unwrap().unwrap();
    let status = replies.message().await.unwrap_err();
    assert_eq!((status.code(), status.message()), (Code::Internal, "zäh 100%"));
    assert_eq!(status.details(), [0, 255]);
    assert!(status.metadata().get("x-large").unwrap() == &large);
}

#[tokio::test]
async fn a_compressed_call_is_replayed_and_answered_compressed() {
    let p = Probe::start().await;
    let mut client = p.client.clone().send_compressed(Gzip).accept_compressed(Gzip);
    p.auth.revoke_tokens();
    let reply = client.unary(say(&"a".repeat(100_000))).await.unwrap();
    assert_eq!(p.last_head().1["grpc-encoding"], "gzip");
    assert_eq!(reply.metadata().get("grpc-encoding").unwrap(), "gzip");
    assert_eq!((reply.get_ref().index, p.auth.calls().len()), (100_000, 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_unary_request_of_32_mb_is_replayed_after_the_headers() {
    let mut p = Probe::start().await;
    p.auth.set_rejection_shape(AfterHeaders);
    p.auth.revoke_tokens();
    let reply = p.client.unary(say(&"a".repeat(32 << 20))).await.unwrap();
    assert_eq!((reply.get_ref().index, p.auth.calls().len()), (32 << 20, 2));
}

#[tokio::test]
async fn the_server_gets_the_deadline_and_a_late_call_is_cancelled() {
    let mut p = Probe::start().await;
    let request = |text, timeout| {
        let mut request = Request::new(say(text));
        request.set_timeout(timeout);
        request
    };
    p.client.unary(request("a", Duration::from_secs(90))).await.unwrap();
    let (_, headers) = p.last_head();
    let micros = headers["grpc-timeout"].to_str().unwrap().strip_suffix('u').unwrap();
    assert!((70_000_000..90_000_000).contains(&micros.parse::<u32>().unwrap()), "{micros}");

    let late = promptly(p.client.unary(request("stall", Duration::from_millis(100)))).await;
    assert_eq!(late.unwrap_err().code(), Code::Cancelled);
    eventually(|| p.seen.running() == 0).await;
}

#[tokio::test]
async fn dropping_a_call_cancels_it_at_the_server() {
    let p = Probe::start().await;
    let (mut unary, mut upload) = (p.client.clone(), p.client.clone());
    let (sender, requests) = open_request(&["a"]);
    let unary = tokio::spawn(async move { unary.unary(say("stall")).await });
    let upload = tokio::spawn(async move { upload.client_stream(requests).await });
    let replies = p.client.clone().server_stream(say("a")).await.unwrap();
    eventually(|| p.seen.running() == 3).await;
    unary.abort();
    upload.abort();
    drop(replies);
    eventually(|| p.seen.running() == 0 && sender.is_closed()).await;
}

#[tokio::test]
async fn an_extension_reaches_the_layer_through_the_box_and_not_through_the_channel() {
    type EtcdClientTakes = BoxCloneSyncService<
        http::Request<tonic::body::Body>,
        http::Response<tonic::body::Body>,
        tower::BoxError,
    >;
    let mut p = Probe::start().await;
    let boxed: EtcdClientTakes = p.plain.clone().into_boxed();
    let request = || {
        p.auth.revoke_tokens();
        let mut request = Request::new(say("a"));
        request.extensions_mut().insert(NoReplay);
        request
    };
    p.client.unary(request()).await.unwrap();
    let status: Status = EchoClient::new(boxed).unary(request()).await.unwrap_err();
    assert_eq!(status.code(), Code::Unauthenticated);
}
