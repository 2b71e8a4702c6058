use std::collections::BTreeSet;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt as _, TryStreamExt as _};
use tonic::transport::Channel;
use tonic_reauth::stream::StreamHandle;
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

async fn start_feed(lifetime: Duration) -> (Peer, impl TokenSource) {
    let peer = serve_with("grpcio_feed.py").await;
    let control = EchoClient::new(peer.endpoint().connect().await.unwrap());
    let source = source_fn(move |_| {
        let mut control = control.clone();
        async move {
            let seconds = lifetime.as_secs_f64().to_string();
            let reply = control.unary(say(&seconds)).await.map_err(SourceError::transient)?;
            Ok(CachedTokens::new(reply.into_inner().text).with_lifetime(lifetime))
        }
    });
    (peer, source)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs grpcio: run scripts/interop"]
async fn a_feed_with_no_history_loses_nothing_in_fifty_expiries() {
    let (peer, source) = start_feed(feed::LIFETIME).await;
    // On a busy machine, Python cannot keep up with more readers.
    let readers = [feed::Reader::Watch, feed::Reader::WithoutHandOver];
    feed::read_through_expiries(peer.endpoint(), source, &readers).await;
}

/// Follows `topic` through four new tokens, and fails unless it gets each message of that time once.
async fn follow_through_four_tokens(topic: &'static str) -> StreamHandle {
    let (peer, source) = start_feed(Duration::from_secs(12)).await;
    let layer = AuthLayer::new(TokenManager::builder(source).build());
    let channel = layer.connect_lazy(peer.endpoint()).unwrap();
    let mut events = feed::live_watch(&channel, topic).hand_over(feed::event_id);
    let (handle, mut seen, mut end) = (events.handle(), BTreeSet::new(), None);
    // What is late has 2 seconds more to come.
    while end.is_none_or(|end| seen.last() < Some(&(end + 2000))) {
        let sequence = promptly(events.next()).await.unwrap().unwrap().sequence;
        assert!(seen.insert(sequence) && sequence < 120_000, "{sequence}");
        end = end.or((handle.hand_over_count() + handle.gap_count() >= 4).then_some(sequence));
    }
    let all = *seen.first().unwrap()..=end.unwrap();
    assert_eq!(all.filter(|own| !seen.contains(own)).count(), 0, "messages were lost");
    println!("{topic}: {} messages, none lost", seen.len());
    handle
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs grpcio: run scripts/interop"]
async fn a_replica_that_sends_every_second_message_late_costs_none() {
    let handle = follow_through_four_tokens("late").await;
    assert_eq!((handle.hand_over_count(), handle.gap_count()), (4, 0));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs grpcio: run scripts/interop"]
async fn a_server_that_allows_one_stream_for_each_user_does_not_end_the_stream() {
    // The stream cannot know that this server loses nothing between its calls.
    assert_eq!(follow_through_four_tokens("alone").await.gap_count(), 4);
}
