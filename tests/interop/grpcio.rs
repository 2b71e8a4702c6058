use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use tonic::transport::Channel;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::*;

use crate::common::peer::{Peer, script};
use crate::common::*;

struct Grpcio {
    _peer: Peer,
    control: EchoClient<Channel>,
    channel: AuthService<Channel>,
    logins: Arc<AtomicUsize>,
}

async fn serve_with(name: &str) -> Peer {
    let mut peer = Peer::new();
    let mut command = Command::new("python3");
    command.arg(script(name)).arg(peer.port.to_string());
    peer.start(command.env("PYTHONPATH", concat!(env!("CARGO_MANIFEST_DIR"), "/../proto"))).await;
    peer
}

impl Grpcio {
    async fn start() -> Self {
        let peer = serve_with("grpcio_server.py").await;
        let (control, logins) =
            (EchoClient::new(peer.endpoint().connect_lazy()), Arc::new(AtomicUsize::new(0)));
        let captured = (control.clone(), logins.clone());
        let tokens = TokenManager::builder(source_fn(move |_| {
            let (mut control, logins) = captured.clone();
            async move {
                logins.fetch_add(1, SeqCst);
                let reply = control.unary(say("login")).await.map_err(SourceError::transient)?;
                Ok(CachedTokens::new(reply.into_inner().text))
            }
        }))
        .build();
        tokens.get().await.unwrap();
        logins.store(0, SeqCst);
        let channel = AuthLayer::new(tokens).connect_lazy(peer.endpoint()).unwrap();
        Self { _peer: peer, control, channel, logins }
    }

    async fn revoke(&self, shape: &str) -> Client {
        self.control.clone().unary(say(&format!("revoke {shape}"))).await.unwrap();
        Client::new(self.channel.clone())
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs grpcio: run scripts/interop"]
async fn both_shapes_of_rejection_cost_no_call() {
    let server = Grpcio::start().await;
    for (shape, kinds) in [("trailers-only", &Kind::ALL[..]), ("after-headers", &Kind::ALL[..2])] {
        for &kind in kinds {
            let client = server.revoke(shape).await;
            try_join_all((0..200).map(|_| async { kind.call(&mut client.clone()).await }))
                .await
                .unwrap();
            assert_eq!(server.logins.swap(0, SeqCst), 1, "{shape} {kind:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs grpcio: run scripts/interop"]
async fn a_rejection_and_reset_while_the_client_is_sending_costs_no_call() {
    let server = Grpcio::start().await;
    for _ in 0..20 {
        let mut client = server.revoke("trailers-only").await;
        let (sender, requests) = open_request(&["a"]);
        let mut replies = client.bidi(requests).await.unwrap().into_inner();
        sender.send(say("b")).unwrap();
        for text in ["a", "b"] {
            assert_eq!(replies.message().await.unwrap().unwrap().text, text);
        }
        let large = "x".repeat(3_000_000);
        let mut client = server.revoke("after-headers").await;
        assert!(client.unary(say(&large)).await.unwrap().into_inner().text == large);
    }
    assert_eq!(server.logins.load(SeqCst), 40);
}

#[tokio::test]
#[ignore = "needs grpcio: run scripts/interop"]
async fn a_stream_that_aborts_after_some_messages_resumes() {
    let server = Grpcio::start().await;
    let events =
        watch(&server.channel, "topic").map_ok(|event| event.sequence).try_collect::<Vec<_>>();
    assert_eq!(promptly(events).await.unwrap(), Vec::from_iter(1..=100));
    assert_eq!(server.logins.load(SeqCst), 14);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs grpcio: run scripts/interop"]
async fn a_feed_with_no_history_loses_nothing_in_fifty_expiries() {
    let peer = serve_with("grpcio_feed.py").await;
    let control = EchoClient::new(peer.endpoint().connect().await.unwrap());
    let source = source_fn(move |_| {
        let mut control = control.clone();
        async move {
            let seconds = feed::LIFETIME.as_secs_f64().to_string();
            let reply = control.unary(say(&seconds)).await.map_err(SourceError::transient)?;
            Ok(CachedTokens::new(reply.into_inner().text).with_lifetime(feed::LIFETIME))
        }
    });
    // On a busy machine, Python cannot keep up with more readers.
    let readers = [feed::Reader::Watch, feed::Reader::WithoutHandOver];
    feed::read_through_expiries(peer.endpoint(), source, &readers).await;
}
