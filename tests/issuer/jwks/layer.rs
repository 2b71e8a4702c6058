//! Calls that wait for their key in `VerifyLayer`.

use std::convert::Infallible;
use std::task::{Context, Poll};

use futures_util::FutureExt as _;
use tonic::Code;
use tonic_reauth::Token;
use tonic_reauth::testing::MockNotifier;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tower::{Service, ServiceBuilder, ServiceExt, service_fn};

use super::*;
use crate::common::{Kind, channel, promptly};
use crate::layer::{get, serve_grpc};
use crate::site::{Site, login};

fn request(key: &SigningKey) -> Request<()> {
    let header = format!("Bearer {}", sign(key, alice()));
    Request::get("/").header("authorization", header).body(()).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_call_that_waited_for_its_key_meets_every_rule() {
    let [key, unknown] = keys();
    let admin = || alice().with_scope("admin");
    for (token, seen) in [
        (sign(&key, admin()), "alice"),
        (sign(&key, alice()), "403"),
        (sign(&key, admin().with_audience("other")), "401"),
        (sign(&key, Claims::new("alice", Duration::ZERO).with_scope("admin")), "401"),
        (sign(&unknown, admin()), "401"),
    ] {
        let layer = VerifyLayer::new(Provider::with(&[&key]).verifier());
        let layer = layer.require_scope("/admin", "admin");
        assert_eq!(get(&layer, "/admin", &format!("Bearer {token}")).await, seen);
    }
}

#[tokio::test]
async fn a_call_that_waited_for_its_key_is_checked_for_revocation() {
    let (site, [key, _]) = (Site::sqlite().await, keys());
    let issuer = Issuer::builder(site.database.clone(), key.clone(), site.users.clone());
    let issuer = issuer.build().unwrap();
    let header = format!("Bearer {}", login(&issuer, "alice").await.access_token());
    for seen in ["alice", "401"] {
        let layer = VerifyLayer::new(Provider::with(&[&key]).verifier());
        assert_eq!(get(&layer.check_revocation(site.database.clone()), "/", &header).await, seen);
        issuer.revoke_user("alice", RevocationReason::Logout).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiting_call_holds_no_capacity_of_the_inner_service() {
    let [old, new] = keys();
    let provider = Provider::with(&[&old]);
    let handler = service_fn(async |request: Request<()>| {
        Ok::<_, Infallible>(Response::new(request.extensions().get::<Token>().is_some()))
    });
    let layer = VerifyLayer::new(provider.settled().await);
    let mut service = ServiceBuilder::new().layer(layer).concurrency_limit(1).service(handler);
    provider.publish(&[&old, &new]);
    let waiting = service.ready().await.unwrap().call(request(&new));
    let known = service.clone().oneshot(request(&old)).now_or_never();
    assert!(known.expect("it waited").unwrap().into_body());
    assert!(promptly(waiting).await.unwrap().into_body());
}

#[tokio::test(start_paused = true)]
async fn having_no_keys_is_503_over_http() {
    let handler = service_fn(async |_| Ok::<_, Infallible>(Response::new(())));
    let layer = VerifyLayer::new(Provider::default().verifier());
    let service = ServiceBuilder::new().layer(layer).service(handler);
    assert_eq!(service.oneshot(request(&keys()[0])).await.unwrap().status(), 503);
}

#[tokio::test]
async fn every_kind_of_grpc_call_waits_for_its_key_and_is_unavailable_with_none() {
    let [key, _] = keys();
    let token = key.sign(&alice()).unwrap();
    for kind in Kind::ALL {
        for (provider, seen) in
            [(Provider::with(&[&key]), Ok(())), (Provider::default(), Err(Code::Unavailable))]
        {
            let layer = VerifyLayer::new(provider.verifier());
            let url = serve_grpc(layer, MockNotifier::default().routes());
            let called = kind.call(&mut EchoClient::new(channel(&token, &url))).await;
            assert_eq!(called.map_err(|status| status.code()), seen);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_service_that_breaks_during_the_wait_gives_its_error_and_is_not_called() {
    #[derive(Clone)]
    struct Breaks(Instant);

    impl Service<Request<()>> for Breaks {
        type Response = Response<()>;
        type Error = &'static str;
        type Future = std::future::Ready<Result<Response<()>, Self::Error>>;

        fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
            Poll::Ready(if Instant::now() < self.0 { Ok(()) } else { Err("broken") })
        }

        fn call(&mut self, _: Request<()>) -> Self::Future {
            std::future::ready(Ok(Response::new(())))
        }
    }

    let [key, _] = keys();
    let layer = VerifyLayer::new(Provider::with(&[&key]).verifier());
    let mut service = ServiceBuilder::new().layer(layer).service(Breaks(Instant::now() + LATENCY));
    assert_eq!(service.ready().await.unwrap().call(request(&key)).await.unwrap_err(), "broken");
}
