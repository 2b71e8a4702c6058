//! Two layers on one channel: a token for a proxy, and another for the service.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::StreamExt as _;
use http::header::{AUTHORIZATION, PROXY_AUTHORIZATION};
use http_body_util::BodyExt as _;
use tokio::time::{Instant, sleep};
use tonic::body::Body;
use tonic::{Code, Request};
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::proto::Subscription;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::proto::notifier_client::NotifierClient;
use tonic_reauth::testing::{MockAuth, MockNotifier};
use tonic_reauth::*;
use tower::util::BoxCloneSyncService;
use tower::{Layer as _, ServiceExt as _};

use crate::common::{Kind, live, promptly, say};

type Server = BoxCloneSyncService<http::Request<Body>, http::Response<Body>, Infallible>;
type Stack = AuthService<AuthService<Server>>;

const OUTER: usize = 0;
const INNER: usize = 1;

/// Puts `service: ` before the message of a status.
fn sign(headers: &mut http::HeaderMap) {
    if let Some(message) = headers.get_mut("grpc-message") {
        *message = format!("service:%20{}", message.to_str().unwrap()).parse().unwrap();
    }
}

/// A gate reads `authorization`, so the proxy's gets the two headers swapped.
fn swap(mut request: http::Request<Body>) -> http::Request<Body> {
    let headers = request.headers_mut();
    let [own, proxy] = [AUTHORIZATION, PROXY_AUTHORIZATION].map(|name| headers[name].clone());
    headers.insert(AUTHORIZATION, proxy);
    headers.insert(PROXY_AUTHORIZATION, own);
    request
}

struct Setup {
    notifier: MockNotifier,
    /// Of the outer layer, and of the inner one.
    auths: [MockAuth; 2],
    channel: Stack,
}

impl Setup {
    /// The layer at `service` has the service's token, and the other the proxy's.
    async fn new(service: usize, lifetimes: [u64; 2]) -> Self {
        let (notifier, logins) = (live::notifier(), lifetimes.map(live::login));
        let auths = logins.clone().map(|(auth, _)| auth);
        let backend = Server::new(auths[service].gate().layer(notifier.routes()));
        let backend = backend.map_response(|mut response| {
            sign(response.headers_mut());
            response.map(|body| {
                Body::new(body.map_frame(|mut frame| (frame.trailers_mut().map(sign), frame).1))
            })
        });
        let proxy = auths[1 - service].gate().layer(backend.map_request(swap)).map_request(swap);
        let [outer, inner] = [OUTER, INNER].map(|place| {
            let is_service = place == service;
            let name = if is_service { AUTHORIZATION } else { PROXY_AUTHORIZATION };
            AuthLayer::new(logins[place].1.clone())
                .header(HeaderFormat::bearer_in(name))
                .classifier(move |code, message| {
                    code == Code::Unauthenticated && message.starts_with("service: ") == is_service
                })
        });
        let channel = outer.layer(inner.layer(Server::new(proxy)));
        Kind::Unary.call(&mut EchoClient::new(channel.clone())).await.unwrap();
        auths.iter().for_each(MockAuth::clear_history);
        Self { notifier, auths, channel }
    }

    fn refreshes(&self) -> [usize; 2] {
        self.auths.each_ref().map(|auth| auth.refreshes().len())
    }

    fn watch(&self) -> ReconnectingStream<testing::proto::Event> {
        let client = NotifierClient::new(self.channel.clone());
        let open = move |after| {
            let mut client = client.clone();
            async move { client.watch(Subscription { topic: "kept".into(), after }).await }
        };
        ReconnectingStream::resuming(0, open, |after, event| *after = event.sequence)
    }
}

#[tokio::test(start_paused = true)]
async fn a_revocation_of_either_token_or_both_costs_one_refresh_of_each() {
    for service in [OUTER, INNER] {
        for revoked in [[1, 0], [0, 1], [1, 1]] {
            let f = Setup::new(service, [3600; 2]).await;
            let revoke = || {
                f.auths.iter().for_each(MockAuth::clear_history);
                (0..2)
                    .filter(|&own| revoked[own] == 1)
                    .for_each(|own| f.auths[own].revoke_tokens());
            };
            let mut stream = f.watch();
            for sequence in 1..=4 {
                revoke();
                let start = Instant::now();
                f.notifier.publish("kept", 1);
                assert_eq!(promptly(stream.next()).await.unwrap().unwrap().sequence, sequence);
                assert_eq!(
                    (f.refreshes(), start.elapsed()),
                    (revoked, Duration::ZERO),
                    "{service}"
                );
                sleep(Duration::from_secs(2)).await;
            }
            for kind in [Kind::Unary, Kind::ServerStream] {
                revoke();
                kind.call(&mut EchoClient::new(f.channel.clone())).await.unwrap();
                assert_eq!(f.refreshes(), revoked, "{service} {kind:?}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_waits_for_two_servers_that_learn_of_tokens_late() {
    for service in [OUTER, INNER] {
        let f = Setup::new(service, [3600; 2]).await;
        let mut stream = f.watch();
        for sequence in 1..=2 {
            f.notifier.publish("kept", 1);
            assert_eq!(promptly(stream.next()).await.unwrap().unwrap().sequence, sequence);
            for auth in &f.auths {
                auth.set_token_lag(Duration::from_millis(600));
                auth.revoke_tokens();
            }
        }
        assert_eq!(f.refreshes(), [1, 1]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_goes_back_to_both_old_tokens_while_both_new_ones_are_unknown() {
    for service in [OUTER, INNER] {
        let f = Setup::new(service, [20; 2]).await;
        f.auths.iter().for_each(|auth| auth.set_token_lag(Duration::from_secs(4)));
        sleep(Duration::from_millis(11_500)).await;
        f.notifier.publish("kept", 1);
        let start = Instant::now();
        assert_eq!(promptly(f.watch().next()).await.unwrap().unwrap().sequence, 1);
        assert_eq!(start.elapsed(), Duration::ZERO);
    }
}

#[tokio::test(start_paused = true)]
async fn a_layer_that_is_built_anew_for_each_call_is_still_one_layer() {
    let (notifier, (auth, tokens)) = (live::notifier(), live::login(3600));
    let (server, mut opened) = (auth.gate().layer(notifier.routes()), 0);
    let mut stream = ReconnectingStream::new(move || {
        opened += 1;
        assert!(opened < 100, "the stream does not pause");
        let mut client = NotifierClient::new(AuthLayer::new(tokens.clone()).layer(server.clone()));
        async move { client.watch(Subscription { topic: "kept".into(), after: 0 }).await }
    });
    notifier.publish("kept", 1);
    promptly(stream.next()).await.unwrap().unwrap();
    sleep(Duration::from_secs(2)).await;
    auth.set_token_lag(Duration::from_secs(3));
    auth.revoke_tokens();
    promptly(stream.next()).await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_stream_is_handed_over_for_either_token() {
    for service in [OUTER, INNER] {
        for lifetimes in [[10, 3600], [3600, 10], [10, 14]] {
            let f = Setup::new(service, lifetimes).await;
            live::loses_nothing(&f.notifier, &mut live::watch(f.channel.clone()), 45).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_layers_unknown_token_does_not_keep_the_other_from_moving() {
    for (short, long) in [(OUTER, INNER), (INNER, OUTER)] {
        let mut lifetimes = [200; 2];
        lifetimes[short] = 10;
        let f = Setup::new(OUTER, lifetimes).await;
        f.auths[long].revoke_next_tokens(1);
        live::loses_nothing(&f.notifier, &mut live::watch(f.channel.clone()), 210).await;
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_outer_layer_sends_a_tenants_token() {
    let f = Setup::new(OUTER, [3600; 2]).await;
    let tenant = CallProvider::new(TokenManager::builder(f.auths[OUTER].source()).build());
    for _ in 0..2 {
        let mut request = Request::new(say("a"));
        tenant.attach(&mut request);
        EchoClient::new(f.channel.clone()).unary(request).await.unwrap();
        let issued = f.auths[OUTER].issued_tokens().pop().unwrap();
        let tenants = Some(issued.id_token());
        assert_eq!(f.auths[OUTER].calls().pop().unwrap().token(), tenants);
        assert!(f.auths[INNER].calls().iter().all(|own| own.accepted() && own.token() != tenants));
        // The second call is replayed.
        f.auths[OUTER].revoke_tokens();
    }
}
