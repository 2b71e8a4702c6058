//! The manual's recipe for a limit on the refreshes that many managers run together.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::future::join_all;
use tonic::Request;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::{MockAuth, MockNotifier};
use tonic_reauth::{AuthLayer, CallProvider, TokenManager, source_fn};
use tower::Layer as _;

use crate::common::say;

include!(concat!(env!("OUT_DIR"), "/Limit the refreshes that run together.rs"));

/// The queue takes 50 seconds, which is longer than a `refresh_timeout`.
#[tokio::test(start_paused = true)]
async fn a_semaphore_holds_the_limit_and_costs_no_call() {
    static RUNNING: AtomicUsize = AtomicUsize::new(0);
    static MOST: AtomicUsize = AtomicUsize::new(0);
    let (auth, permits) = (MockAuth::new(), Arc::new(Semaphore::new(4)));
    auth.set_source_delay(Duration::from_secs(1));
    let mock = auth.source();
    let source = source_fn(move |request| {
        let mock = mock.clone();
        async move {
            MOST.fetch_max(RUNNING.fetch_add(1, Relaxed) + 1, Relaxed);
            let tokens = mock.fetch(request).await;
            RUNNING.fetch_sub(1, Relaxed);
            tokens
        }
    });
    let manager = |_| TokenManager::builder(Limited(source.clone(), permits.clone())).build();
    let tenants: Vec<_> = (0..200).map(manager).map(CallProvider::new).collect();
    let layer = AuthLayer::tenants_only().patience(Duration::from_secs(90));
    let client = EchoClient::new(layer.layer(auth.gate().layer(MockNotifier::default().routes())));

    for round in 1..=2 {
        join_all(tenants.iter().map(async |tenant| {
            let mut request = Request::new(say("a"));
            tenant.attach(&mut request);
            client.clone().unary(request).await.unwrap();
        }))
        .await;
        assert_eq!((MOST.load(Relaxed), auth.refreshes().len()), (4, round * tenants.len()));
        auth.revoke_tokens();
    }
}
