//! What the bridge starts, opens and logs.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryStreamExt as _, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use tokio::runtime::{Builder, Handle};
use tonic::body::Body;
use tonic::transport::Channel;
use tonic::{Code, Status};
use tonic_reauth::testing::RejectionShape::*;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::{
    AuthLayer, CachedTokens, CurrentTokenProvider, SourceError, Token, TokenManager, source_fn,
};
use tower::{Layer as _, service_fn};

use crate::common::*;

/// A channel to a function that answers each call with one empty message, a second later.
fn local<P: CurrentTokenProvider>(layer: &AuthLayer<P>) -> Channel {
    let answer = service_fn(|_: http::Request<Body>| async {
        let ok = [(Status::GRPC_STATUS, 0.into())].into_iter().collect();
        let frames = [Frame::data(Bytes::from_static(&[0; 5])), Frame::trailers(ok)];
        let frames = stream::iter(frames.map(Ok::<_, Status>)).and_then(|frame| async {
            tokio::time::sleep(Duration::from_millis(500)).await;
            Ok(frame)
        });
        Ok::<_, Status>(http::Response::new(StreamBody::new(frames)))
    });
    layer.layer(answer).into_channel()
}

#[tokio::test(start_paused = true)]
async fn the_task_ends_with_the_last_clone_once_its_calls_are_over() {
    let tasks = || Handle::current().metrics().num_alive_tasks();
    let layer = AuthLayer::new(Token::new("t").unwrap());
    drop(local(&layer));
    eventually(|| tasks() == 0).await;

    let mut client = EchoClient::new(local(&layer));
    client.clone().unary(say("a")).await.unwrap();
    let mut replies = client.server_stream(say("a")).await.unwrap().into_inner();
    drop(client);
    assert!(replies.message().await.unwrap().is_some());
    assert_eq!(tasks(), 1);
    assert_eq!(replies.message().await.unwrap(), None);
    drop(replies);
    eventually(|| tasks() == 0).await;
}

/// Any socket of Tokio's would panic on this runtime.
#[test]
fn a_channel_can_be_made_outside_a_runtime_and_needs_no_io_driver() {
    let channel = local(&AuthLayer::new(Token::new("t").unwrap()));
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(EchoClient::new(channel).unary(say("a"))).unwrap();
}

#[cfg(target_os = "linux")]
#[tokio::test(start_paused = true)]
async fn no_socket_or_file_is_opened() {
    if Role::given().is_none() {
        return assert!(Role::command("alone").status().unwrap().success());
    }
    let open = || std::fs::read_dir("/proc/self/fd").unwrap().count();
    let before = open();
    let mut client = EchoClient::new(local(&AuthLayer::new(Token::new("t").unwrap())));
    client.unary(say("a")).await.unwrap();
    assert_eq!(open(), before);
}

/// In a process of its own, to log every crate at every level.
#[tokio::test]
async fn no_log_line_or_error_holds_a_token() {
    if Role::given().is_none() {
        let output = Role::command("alone").output().unwrap();
        return assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let lines = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_ansi(false);
    lines.with_writer(Arc::new(file.reopen().unwrap())).init();
    let f = Fixture::with(|layer| layer.patience(Duration::ZERO)).await;
    let mut client = super::bridged(&f);
    for shape in EARLY_SHAPES {
        f.revoke(shape);
        tracing::info!(result = ?client.unary(say("a")).await, ?client);
    }
    f.auth.set_reject_all(true);
    for shape in [TrailersOnly, AfterHeaders] {
        f.revoke(shape);
        tracing::info!(status = ?client.unary(say("a")).await.unwrap_err());
    }
    let log = std::fs::read_to_string(file.path()).unwrap();
    assert!(log.contains("token rejected") && log.contains("h2::codec") && log.contains("status="));
    let calls = f.auth.calls();
    assert!(calls.iter().all(|call| !log.contains(call.token().unwrap())));
}

/// A channel whose token source logs in over that same channel.
fn logging_in_over_itself(configure: impl FnOnce(AuthLayer) -> AuthLayer) -> EchoClient<Channel> {
    let own = Arc::new(OnceLock::<Channel>::new());
    let channel = own.clone();
    let source = source_fn(move |_| {
        let mut client = EchoClient::new(channel.get().unwrap().clone());
        async move {
            client
                .client_stream(stream::iter([say("login")]))
                .await
                .map_err(SourceError::transient)?;
            Ok(CachedTokens::new("t"))
        }
    });
    let layer = configure(AuthLayer::new(TokenManager::builder(source).build()));
    EchoClient::new(own.get_or_init(|| local(&layer)).clone())
}

#[tokio::test(start_paused = true)]
async fn a_source_logs_in_over_the_channel_if_its_method_is_exempt() {
    logging_in_over_itself(|layer| layer.exempt("ClientStream")).unary(say("a")).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_source_that_waits_for_itself_fails_and_the_log_names_the_cure() {
    let logs = Logs::capture();
    let mut client = logging_in_over_itself(|layer| layer);
    let status = tokio::time::timeout(Duration::from_secs(120), client.unary(say("a"))).await;
    assert_eq!(status.unwrap().unwrap_err().code(), Code::Unavailable);
    let log = logs.take();
    assert!(
        log.lines().any(|line| line.contains("`exempt`") && line.contains("Echo/ClientStream"))
    );
}
