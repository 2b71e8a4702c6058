//! Many logins on one channel.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt as _;
use tokio::time::Instant;
use tonic::body::Body;
use tonic::{Code, Request, Status};
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::proto::Subscription;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::proto::notifier_client::NotifierClient;
use tonic_reauth::testing::{MockAuth, MockNotifier};
use tonic_reauth::*;
use tower::util::BoxCloneSyncService;
use tower::{Layer as _, ServiceExt as _};

use crate::common::*;

type Server =
    BoxCloneSyncService<http::Request<Body>, http::Response<Body>, std::convert::Infallible>;

/// Each call goes through the gate of the tenant that its `x-tenant` names.
fn server(gates: [MockAuth; 2], notifier: &MockNotifier) -> Server {
    let gates = gates.map(|auth| auth.gate().layer(notifier.routes()));
    Server::new(tower::service_fn(move |request: http::Request<Body>| {
        gates[usize::from(request.headers()["x-tenant"] == "1")].clone().oneshot(request)
    }))
}

#[derive(Clone)]
struct Tenant {
    index: u32,
    auth: MockAuth,
    provider: CallProvider,
}

impl Tenant {
    fn new(index: u32) -> Self {
        let auth = MockAuth::new();
        Self {
            index,
            provider: CallProvider::new(TokenManager::builder(auth.source()).build()),
            auth,
        }
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        request.metadata_mut().insert("x-tenant", self.index.into());
        self.provider.attach(&mut request);
        request
    }

    async fn call(&self, service: &AuthService<Server, Token>) -> Result<(), Status> {
        EchoClient::new(service.clone()).unary(self.request(say("a"))).await.map(drop)
    }

    fn sent_only_its_own_tokens(&self) -> bool {
        let own = self.auth.issued_tokens();
        self.auth
            .calls()
            .iter()
            .all(|call| own.iter().any(|own| call.token() == Some(own.id_token())))
    }
}

async fn two_tenants(notifier: &MockNotifier) -> ([Tenant; 2], AuthService<Server, Token>) {
    let tenants = [0, 1].map(Tenant::new);
    let server = server(tenants.clone().map(|tenant| tenant.auth), notifier);
    let service = AuthLayer::new(Token::new("the layer's own").unwrap()).layer(server);
    for tenant in &tenants {
        tenant.call(&service).await.unwrap();
    }
    (tenants, service)
}

#[tokio::test(start_paused = true)]
async fn one_tenants_trouble_does_not_touch_the_other() {
    let troubles: [fn(&MockAuth); 2] = [
        |auth| auth.set_reject_all(true),
        |auth| auth.set_source_failure(SourceError::transient("down")),
    ];
    for trouble in troubles {
        let ([failing, healthy], service) = two_tenants(&MockNotifier::default()).await;
        trouble(&failing.auth);
        failing.auth.revoke_tokens();
        failing.call(&service).await.unwrap_err();

        // The healthy tenant still has its patience, and its success does not give the other one's back.
        healthy.auth.set_token_lag(Duration::from_millis(200));
        healthy.auth.fail_next_fetches(1, SourceError::transient("blip"));
        healthy.auth.revoke_tokens();
        healthy.call(&service).await.unwrap();
        let start = Instant::now();
        failing.call(&service).await.unwrap_err();
        assert_eq!((start.elapsed(), healthy.auth.refreshes().len()), (Duration::ZERO, 3));
        assert!(failing.sent_only_its_own_tokens() && healthy.sent_only_its_own_tokens());
    }
}

#[tokio::test]
async fn a_call_without_the_extension_has_the_layers_token() {
    let ([tenant, _], service) = two_tenants(&MockNotifier::default()).await;
    let mut request = Request::new(say("a"));
    request.metadata_mut().insert("x-tenant", tenant.index.into());
    assert_eq!(
        EchoClient::new(service).unary(request).await.unwrap_err().code(),
        Code::Unauthenticated
    );
    assert_eq!(tenant.auth.calls().pop().unwrap().token(), Some("the layer's own"));
}

#[tokio::test]
async fn a_tenants_stream_refreshes_that_tenant() {
    let notifier = MockNotifier::default();
    let ([other, tenant], service) = two_tenants(&notifier).await;
    let opener = tenant.clone();
    let open = move |after| {
        let (mut client, request) = (
            NotifierClient::new(service.clone()),
            opener.request(Subscription { topic: "t".into(), after }),
        );
        async move { client.watch(request).await }
    };
    let mut stream = ReconnectingStream::resuming(0, open, |after, event| *after = event.sequence);
    for sequence in 1..=2 {
        tenant.auth.revoke_tokens();
        notifier.publish("t", 1);
        assert_eq!(promptly(stream.next()).await.unwrap().unwrap().sequence, sequence);
    }
    assert_eq!([&other, &tenant].map(|own| own.auth.refreshes().len()), [1, 3]);
}

#[tokio::test]
async fn nothing_is_kept_of_a_tenant_that_is_dropped() {
    let builds = Arc::new(std::sync::atomic::AtomicU32::new(0));
    let count = builds.clone();
    let format = HeaderFormat::custom(move |token| {
        count.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        Ok([(http::header::AUTHORIZATION, token.expose().parse()?)].into_iter().collect())
    });
    let f = Fixture::with(|layer| layer.header(format)).await;
    let mut client = f.client();
    client.unary(say("a")).await.unwrap();

    let tokens = Arc::new(TokenManager::builder(f.auth.source()).build());
    let (alive, provider) = (Arc::downgrade(&tokens), CallProvider::new(tokens));
    let mut request = Request::new(say("a"));
    request.extensions_mut().insert(provider);
    client.unary(request).await.unwrap();
    eventually(|| alive.strong_count() == 0).await;

    // The format's cache still has the layer's own token, and so not the tenant's.
    client.unary(say("a")).await.unwrap();
    assert_eq!(builds.load(std::sync::atomic::Ordering::SeqCst), 2);
}
