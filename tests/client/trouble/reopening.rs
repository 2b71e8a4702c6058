//! How soon a stream reopens, over HTTP/2 on pipes in memory, so that the clock can be paused.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::{StreamExt as _, stream};
use hyper_util::rt::TokioIo;
use tokio::io::{copy_bidirectional, duplex};
use tokio::time::{sleep, timeout};
use tonic::transport::{Endpoint, Server};
use tonic_reauth::stream::{ReconnectPolicy, ReconnectingStream};
use tonic_reauth::testing::proto::Event;
use tonic_reauth::testing::{MockAuth, MockNotifier};
use tonic_reauth::{AuthLayer, TokenManager};
use tower::Layer as _;

use super::local::{ms, timed};
use crate::common::watch;

struct Watcher {
    notifier: MockNotifier,
    stream: ReconnectingStream<Event>,
    connections: Arc<Mutex<Vec<tokio::task::AbortHandle>>>,
}

impl Watcher {
    async fn new(policy: ReconnectPolicy) -> Self {
        let (auth, notifier) = (MockAuth::new(), MockNotifier::default());
        let connections = Arc::<Mutex<Vec<_>>>::default();
        let (gate, routes, open) = (auth.gate(), notifier.routes(), connections.clone());
        let connector = tower::service_fn(move |_| {
            let ((client, mut near), (mut far, server)) = (duplex(1 << 16), duplex(1 << 16));
            let router = Server::builder().layer(gate.clone()).add_routes(routes.clone());
            tokio::spawn(router.serve_with_incoming(stream::iter([io::Result::Ok(server)])));
            let relay = tokio::spawn(async move { copy_bidirectional(&mut near, &mut far).await });
            open.lock().unwrap().push(relay.abort_handle());
            async { io::Result::Ok(TokioIo::new(client)) }
        });
        let channel =
            Endpoint::from_static("http://localhost").connect_with_connector_lazy(connector);
        let tokens = TokenManager::builder(auth.source()).build();
        let stream = watch(&AuthLayer::new(tokens).layer(channel), "t").policy(policy);
        let mut watcher = Self { notifier, stream, connections };
        watcher.next_event().await;
        watcher
    }

    async fn next_event(&mut self) {
        let sequence = self.notifier.publish("t", 1);
        assert_eq!(self.stream.next().await.unwrap().unwrap().sequence, sequence);
    }

    /// Cuts the connection after `served`, and returns how long the next event then takes.
    async fn gap_after(&mut self, served: Duration) -> Duration {
        assert!(timeout(served, self.stream.next()).await.is_err());
        self.connections.lock().unwrap().drain(..).for_each(|relay| relay.abort());
        sleep(ms(1)).await;
        timed(self.next_event()).await.1
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_has_served_reopens_at_once() {
    for served in [ms(1500), ms(10_000), ms(60_000)] {
        let gap = Watcher::new(ReconnectPolicy::new()).await.gap_after(served).await;
        assert!(gap <= ms(300), "{gap:?} after {served:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_flapping_connection_backs_off() {
    let mut watcher = Watcher::new(ReconnectPolicy::new()).await;
    assert!(watcher.gap_after(ms(1500)).await <= ms(300));
    for least in [ms(790), ms(1590), ms(3190)] {
        let gap = watcher.gap_after(ms(100)).await;
        assert!((least..least * 2).contains(&gap), "{gap:?}, expected about {least:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_back_off_that_the_user_has_set_is_waited_out() {
    let policy = ReconnectPolicy::new().backoff(ms(2000), ms(10_000)).jitter(0.0);
    let gap = Watcher::new(policy).await.gap_after(ms(1500)).await;
    assert!((ms(1990)..ms(2100)).contains(&gap), "{gap:?}");
}
