//! A call's own provider crosses the bridge, and nothing else can stand in for it.

use std::sync::Arc;

use futures_util::future::join_all;
use futures_util::{FutureExt as _, StreamExt as _};
use tonic::transport::Channel;
use tonic::{Code, Request, Status};
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::proto::EchoRequest;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::{AuthLayer, CallProvider, HeaderFormat, TokenManager};
use tower::Layer as _;

use super::probe::Probe;
use crate::common::{eventually, promptly, say};

const TICKET: &str = "tonic-reauth-ticket";

async fn tenant(probe: &Probe) -> (CallProvider, TokenManager) {
    let tokens = TokenManager::builder(probe.auth.source()).build();
    tokens.get().await.unwrap();
    (CallProvider::new(tokens.clone()), tokens)
}

fn request(tenant: &CallProvider, text: &str) -> Request<EchoRequest> {
    let mut request = Request::new(say(text));
    tenant.attach(&mut request);
    request
}

async fn bearer(tokens: &TokenManager) -> String {
    format!("Bearer {}", tokens.get().await.unwrap().expose())
}

#[tokio::test(flavor = "multi_thread")]
async fn each_of_many_calls_at_once_goes_out_as_its_own_tenant() {
    let probe = Probe::start().await;
    let tenants = join_all((0..20).map(|_| tenant(&probe))).await;
    // The second round is replayed.
    for _ in 0..2 {
        let calls = tenants.iter().cycle().take(400).cloned().map(|(tenant, tokens)| {
            let mut client = probe.client.clone();
            tokio::spawn(async move {
                let reply = client.unary(request(&tenant, "a")).await.unwrap();
                assert_eq!(reply.metadata().get("authorization").unwrap(), &bearer(&tokens).await);
            })
        });
        join_all(calls).await.into_iter().for_each(Result::unwrap);
        probe.auth.revoke_tokens();
    }
}

#[tokio::test]
async fn a_request_keeps_its_provider_alive_and_nothing_else_does() {
    let mut probe = Probe::start().await;
    let tokens = Arc::new(TokenManager::builder(probe.auth.source()).build());
    let (alive, expected) = (Arc::downgrade(&tokens), bearer(&tokens).await);
    let tenant = CallProvider::new(tokens);
    let (sent, unsent) = (request(&tenant, "a"), request(&tenant, "a"));
    // Each of these is cancelled at another point on its way.
    for turns in 0..20 {
        let mut client = probe.client.clone();
        let mut call = Box::pin(client.unary(request(&tenant, "stall")));
        for _ in 0..turns {
            assert!(call.as_mut().now_or_never().is_none());
            tokio::task::yield_now().await;
        }
    }
    drop((tenant, unsent));
    let reply = probe.client.unary(sent).await.unwrap();
    assert_eq!(reply.metadata().get("authorization").unwrap(), &expected);
    eventually(|| alive.strong_count() == 0).await;
}

#[tokio::test]
async fn a_server_never_sees_the_ticket() {
    let probe = Probe::start().await;
    let ((tenant, tokens), real) = (tenant(&probe).await, probe.plain.get_ref().clone());
    let exempt = AuthLayer::new(tokens).exempt("/").layer(real);
    for service in [probe.plain.clone(), exempt] {
        let _ = EchoClient::new(service.clone()).unary(request(&tenant, "a")).await;
        let _ = EchoClient::new(service.into_channel()).unary(request(&tenant, "a")).await;
    }
    let heads = probe.seen.heads.lock().unwrap();
    assert_eq!(heads.len(), 5);
    assert!(heads.iter().all(|(_, headers)| !headers.contains_key(TICKET)));
}

#[tokio::test]
async fn metadata_alone_names_no_tenant() {
    let mut probe = Probe::start().await;
    let (tenant, _) = tenant(&probe).await;
    let [waiting, dropped, used] = [(); 3].map(|()| request(&tenant, "a"));
    let mut forged = [&waiting, &dropped, &used, &used].map(|own| own.metadata().clone());
    forged[3].insert(TICKET, "0".parse().unwrap());
    drop(dropped);
    probe.client.unary(used).await.unwrap();
    for metadata in forged {
        let copy = Request::from_parts(metadata, Default::default(), say("a"));
        let status = probe.client.unary(copy).await.unwrap_err();
        assert_eq!(status.code(), Code::FailedPrecondition);
    }
    probe.client.unary(waiting).await.unwrap();
    assert_eq!(probe.auth.calls().len(), 2);
}

#[tokio::test]
async fn forwarded_metadata_does_not_outrank_the_tenant_that_the_gateway_attaches() {
    let mut probe = Probe::start().await;
    let ((victim, _), (caller, tokens)) = (tenant(&probe).await, tenant(&probe).await);
    let stolen = request(&victim, "a");
    let mut forwarded =
        Request::from_parts(stolen.metadata().clone(), Default::default(), say("a"));
    caller.attach(&mut forwarded);
    probe.client.unary(forwarded).await.unwrap();
    assert_eq!(probe.last_head().1["authorization"], bearer(&tokens).await);
}

#[tokio::test]
async fn a_layer_with_no_login_sends_only_the_calls_of_tenants() {
    let probe = Probe::start().await;
    let (tenant, tokens) = tenant(&probe).await;
    let service = AuthLayer::tenants_only().layer(probe.plain.get_ref().clone());
    let (mut direct, bridge) = (EchoClient::new(service.clone()), service.into_channel());
    let mut bridged = EchoClient::<Channel>::new(bridge);

    let (client, mut lost) = (bridged.clone(), Request::new(say("a")));
    let mut stream = ReconnectingStream::new(move || {
        let mut client = client.clone();
        async move { client.server_stream(say("a")).await }
    });
    lost.extensions_mut().insert(tenant.clone());
    let statuses: [Status; 4] = [
        direct.unary(say("a")).await.unwrap_err(),
        bridged.unary(say("a")).await.unwrap_err(),
        bridged.unary(lost).await.unwrap_err(),
        promptly(stream.next()).await.unwrap().unwrap_err(),
    ];
    for status in statuses {
        assert_eq!(status.code(), Code::FailedPrecondition);
        assert!(status.message().contains("names no tenant"), "{status}");
    }
    assert!(probe.auth.calls().is_empty());

    direct.unary(request(&tenant, "a")).await.unwrap();
    probe.auth.revoke_tokens();
    bridged.unary(request(&tenant, "a")).await.unwrap();
    assert_eq!(probe.last_head().1["authorization"], bearer(&tokens).await);
}

#[tokio::test]
async fn a_layer_with_no_login_does_not_pass_on_a_token_that_the_caller_has_set() {
    let probe = Probe::start().await;
    let (tenant, tokens) = tenant(&probe).await;
    let custom = HeaderFormat::custom(|token| {
        let value = format!("Bearer {}", token.expose()).parse()?;
        Ok([(http::header::AUTHORIZATION, value)].into_iter().collect())
    });
    for layer in [AuthLayer::tenants_only(), AuthLayer::tenants_only().header(custom)] {
        let mut client = EchoClient::new(layer.layer(probe.plain.get_ref().clone()));
        let [named, unnamed] = [request(&tenant, "a"), Request::new(say("a"))].map(|mut own| {
            own.metadata_mut().insert("authorization", "Bearer forwarded".parse().unwrap());
            own
        });
        assert_eq!(client.unary(unnamed).await.unwrap_err().code(), Code::FailedPrecondition);
        probe.auth.revoke_tokens();
        client.unary(named).await.unwrap();
        assert_eq!(probe.last_head().1["authorization"], bearer(&tokens).await);
    }
    let heads = probe.seen.heads.lock().unwrap();
    let mut sent = heads.iter().flat_map(|(_, headers)| headers.get_all("authorization"));
    assert!(sent.all(|value| value != "Bearer forwarded"));
}

#[tokio::test]
async fn a_request_that_was_rebuilt_without_its_tenant_is_refused_with_no_bridge_too() {
    let probe = Probe::start().await;
    let metadata = request(&tenant(&probe).await.0, "a").metadata().clone();
    // This layer has no token yet, and must not log in for such a call.
    let idle = AuthLayer::new(TokenManager::builder(probe.auth.source()).build());
    probe.auth.clear_history();
    for service in [probe.plain.clone(), idle.layer(probe.plain.get_ref().clone())] {
        let rebuilt = Request::from_parts(metadata.clone(), Default::default(), say("a"));
        let status = EchoClient::new(service).unary(rebuilt).await.unwrap_err();
        assert_eq!(status.code(), Code::FailedPrecondition);
    }
    assert!(probe.auth.calls().is_empty() && probe.auth.refreshes().is_empty());
}
