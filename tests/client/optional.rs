//! Calls with no token: of a client that has no credentials, and while nobody is logged in.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{StreamExt as _, TryStreamExt as _};
use tokio::time::sleep;
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status};
use tonic_reauth::IfNoLogin::{Anonymous, AnonymousThenLogIn};
use tonic_reauth::store::{MemoryStore, TokenStore};
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::proto::{EchoReply, EchoRequest};
use tonic_reauth::testing::{MockAuth, MockServer};
use tonic_reauth::*;
use tower::{Layer as _, Service};

use crate::common::*;

/// The mock server, and one with the same services that lets every call in.
struct World {
    strict: MockServer,
    auth: MockAuth,
    open: Channel,
    /// Whether each call to the open server had a token.
    seen: Arc<std::sync::Mutex<Vec<bool>>>,
}

impl World {
    async fn start() -> Self {
        let (strict, seen) =
            (MockServer::start().await.unwrap(), Arc::<std::sync::Mutex<Vec<_>>>::default());
        let noted = seen.clone();
        let note =
            tower::util::MapRequestLayer::new(move |request: http::Request<axum::body::Body>| {
                noted.lock().unwrap().push(request.headers().contains_key("authorization"));
                request
            });
        let url = serve(strict.notifier().routes().into_axum_router().layer(note)).await;
        let open = Channel::from_shared(url).unwrap().connect_lazy();
        Self { auth: strict.auth().clone(), strict, open, seen }
    }

    fn manager(&self, store: impl TokenStore) -> TokenManager {
        let tokens = TokenManager::builder(self.auth.source()).store(store, "a");
        tokens.policy(RefreshFailureAction::Raise).build()
    }

    fn strict<P: CurrentTokenProvider>(&self, layer: &AuthLayer<P>) -> AuthService<Channel, P> {
        layer.layer(self.strict.endpoint().connect_lazy())
    }

    /// Calls the open server, and returns whether the call had a token.
    async fn has_token<P: CurrentTokenProvider>(&self, layer: &AuthLayer<P>) -> bool {
        promptly(EchoClient::new(layer.layer(self.open.clone())).unary(say("a"))).await.unwrap();
        self.seen.lock().unwrap().pop().unwrap()
    }

    /// Whether each call to the strict server had a token.
    fn tokens_sent(&self) -> Vec<bool> {
        let sent = self.auth.calls().iter().map(|call| call.token().is_some()).collect();
        self.auth.clear_history();
        sent
    }
}

fn layer(tokens: &TokenManager, choice: IfNoLogin) -> AuthLayer {
    AuthLayer::new(tokens.clone()).if_no_login(choice)
}

#[tokio::test]
async fn a_layer_with_no_provider_has_the_usual_type_and_passes_calls_on_as_they_are() {
    let world = World::start().await;
    let [with, without]: [AuthLayer; 2] =
        [Some(world.manager(MemoryStore::new())), None].map(AuthLayer::optional);
    assert!(world.has_token(&with).await && !world.has_token(&without).await);
    for kind in Kind::ALL {
        kind.call(&mut Client::new(without.layer(world.open.clone()))).await.unwrap();
    }

    world.auth.clear_history();
    let mut request = Request::new(say("a"));
    CallProvider::new(Token::new("tenant").unwrap()).attach(&mut request);
    let status = Client::new(world.strict(&without)).unary(request).await.unwrap_err();
    assert_eq!((status.code(), world.tokens_sent()), (Code::Unauthenticated, vec![false]));

    // Neither of these makes a connection.
    let emulator = || Endpoint::from_static("http://emulator.test:8085");
    assert!(without.connect_lazy(emulator()).is_ok() && with.connect_lazy(emulator()).is_err());
    assert!(AuthLayer::tenants_only().connect_lazy(emulator()).is_err());
}

#[tokio::test]
async fn calls_have_no_token_before_a_login_and_after_a_logout() {
    for choice in [Anonymous, AnonymousThenLogIn] {
        let world = World::start().await;
        let tokens = world.manager(MemoryStore::new());
        let layer = layer(&tokens, choice);
        for kind in Kind::ALL {
            kind.call(&mut Client::new(layer.layer(world.open.clone()))).await.unwrap();
        }
        for _ in 0..2 {
            assert!(!world.has_token(&layer).await && world.auth.refreshes().is_empty());
            tokens.get().await.unwrap();
            assert!(world.has_token(&layer).await);
            tokens.invalidate();
            assert!(world.has_token(&layer).await);
            tokens.logout().await.unwrap();
            world.auth.clear_history();
        }
    }
}

#[tokio::test]
async fn a_rejection_goes_to_the_caller_with_the_servers_words() {
    let world = World::start().await;
    let channel = world.strict(&layer(&world.manager(MemoryStore::new()), Anonymous));
    let bare = EchoClient::new(channel.get_ref().clone()).unary(say("a")).await.unwrap_err();
    world.auth.clear_history();
    for kind in Kind::ALL {
        let status = kind.call(&mut Client::new(channel.clone())).await.unwrap_err();
        assert_eq!((status.code(), status.message()), (bare.code(), bare.message()));
    }
    let mut stream = watch(&channel, "a");
    assert_eq!(promptly(stream.next()).await.unwrap().unwrap_err().message(), bare.message());
    assert!(world.auth.refreshes().is_empty());
    assert_eq!(world.tokens_sent(), [false; 5]);
}

#[tokio::test]
async fn or_it_starts_one_login_for_all_that_were_rejected() {
    let world = World::start().await;
    let tokens = world.manager(MemoryStore::new());
    let channel = world.strict(&layer(&tokens, AnonymousThenLogIn));
    for kind in Kind::ALL {
        let calls = (0..5).map(async |_| kind.call(&mut Client::new(channel.clone())).await);
        try_join_all(calls).await.unwrap();
        assert_eq!(world.auth.refreshes().len(), 1);
        let sent = world.tokens_sent();
        assert!(!sent[0] && sent.iter().filter(|&&own| own).count() == 5, "{sent:?}");
        tokens.logout().await.unwrap();
    }

    world.strict.notifier().publish("a", 1);
    promptly(watch(&channel, "a").next()).await.unwrap().unwrap();
    assert_eq!(world.tokens_sent(), [false, true]);
    tokens.logout().await.unwrap();

    let mut once = Request::new(say("a"));
    once.extensions_mut().insert(NoReplay);
    Client::new(channel).unary(once).await.unwrap_err();
    eventually(|| tokens.status() == TokenStatus::Valid).await;
    assert_eq!(world.tokens_sent(), [false]);
}

#[tokio::test]
async fn a_login_in_the_store_counts_even_if_its_token_has_expired_or_it_comes_later() {
    let (world, store) = (World::start().await, MemoryStore::new());
    let running = layer(&world.manager(store.clone()), Anonymous);
    assert!(!world.has_token(&running).await && !world.has_token(&running).await);
    let expired = world.auth.issue_tokens().with_expires_at(std::time::UNIX_EPOCH);
    store.save("a", &expired).await.unwrap();
    assert!(world.has_token(&layer(&world.manager(store), Anonymous)).await);
    sleep(Duration::from_millis(1100)).await;
    assert!(world.has_token(&running).await);
}

/// It is empty, and takes longer to say so than a look in passing waits.
struct Slow(Arc<AtomicBool>);

impl TokenStore for Slow {
    async fn load(&self, _: &str) -> Result<Option<CachedTokens>, BoxError> {
        if self.0.load(SeqCst) {
            return Err("the store is down".into());
        }
        sleep(Duration::from_millis(1200)).await;
        Ok(None)
    }

    async fn save(&self, _: &str, _: &CachedTokens) -> Result<(), BoxError> {
        Ok(())
    }
}

#[tokio::test]
async fn no_call_goes_without_a_token_until_the_store_has_said_that_there_is_none() {
    let (world, is_down) = (World::start().await, Arc::new(AtomicBool::new(true)));
    let layer = layer(&world.manager(Slow(is_down.clone())), Anonymous);
    let hasty = layer.clone().patience(Duration::from_millis(200));
    let status = Client::new(hasty.layer(world.open.clone())).unary(say("a")).await.unwrap_err();
    assert!(
        status.message().contains("the store is down") && world.seen.lock().unwrap().is_empty()
    );
    is_down.store(false, SeqCst);
    assert!(!world.has_token(&layer).await);

    // A later look gives up on so slow a store.
    sleep(Duration::from_millis(1100)).await;
    assert!(!world.has_token(&layer).await);
}

#[tokio::test]
async fn a_call_does_not_wait_for_a_login_that_is_under_way() {
    let world = World::start().await;
    let source = source_fn(|_| std::future::pending()).interactive();
    let tokens = TokenManager::builder(source).store(Slow(Arc::default()), "a").build();
    tokens.refresh();
    for _ in 0..2 {
        assert!(!world.has_token(&layer(&tokens, AnonymousThenLogIn)).await);
    }
}

#[tokio::test]
async fn a_call_or_stream_that_began_in_a_login_never_goes_on_without_one() {
    for (choice, logs_out) in [(Anonymous, true), (Anonymous, false), (AnonymousThenLogIn, true)] {
        let world = World::start().await;
        let tokens = world.manager(MemoryStore::new());
        let layer = layer(&tokens, choice);
        tokens.get().await.unwrap();
        world.strict.notifier().publish("a", 1);
        let mut stream = watch(&world.strict(&layer), "a").policy(hasty());
        promptly(stream.next()).await.unwrap().unwrap();

        world.auth.set_source_delay(Duration::from_millis(200));
        world.auth.revoke_logins();
        let mut client = Client::new(world.strict(&layer));
        let (call, end, ()) =
            tokio::join!(client.unary(say("a")), promptly(stream.next()), async {
                eventually(|| world.auth.refreshes().len() == 2).await;
                if logs_out {
                    tokens.logout().await.unwrap();
                }
            });
        for status in [call.unwrap_err(), end.unwrap().unwrap_err()] {
            let why = if logs_out { "logged out" } else { "login refused" };
            assert!(status.message().starts_with(why), "{status}");
        }
        assert!(world.tokens_sent().iter().all(|&own| own));
        assert!(!world.has_token(&layer).await);
    }
}

#[tokio::test]
async fn nor_does_the_call_that_finds_a_stored_login_dead() {
    let (world, store) = (World::start().await, MemoryStore::new());
    store.save("a", &CachedTokens::new("").with_refresh_token("dead")).await.unwrap();
    let layer = layer(&world.manager(store), Anonymous);
    let status = Client::new(layer.layer(world.open.clone())).unary(say("a")).await.unwrap_err();
    assert!(status.message().starts_with("login refused") && world.seen.lock().unwrap().is_empty());
    assert!(!world.has_token(&layer).await);
}

/// It has a token once it has been asked after a rejection.
#[derive(Default)]
struct Own(std::sync::OnceLock<Token>, Option<Token>);

impl CurrentTokenProvider for Own {
    fn current_token(&self) -> Option<Token> {
        self.0.get().cloned()
    }

    async fn replace_token(
        &self,
        _: Option<&Token>,
        context: TokenRefreshContext,
    ) -> Result<Replacement, TokenError> {
        if context.source() == TokenRefreshSource::Authenticate {
            return Err(SourceError::rejected("nobody is logged in").into());
        }
        Ok(Replacement::issued(self.0.get_or_init(|| self.1.clone().unwrap()).clone()))
    }
}

#[tokio::test]
async fn the_setting_keeps_its_meaning_with_a_provider_of_the_users_own() {
    let world = World::start().await;
    for (choice, sent) in
        [(IfNoLogin::LogIn, &[][..]), (Anonymous, &[false]), (AnonymousThenLogIn, &[false, true])]
    {
        let token = Token::new(world.auth.issue_tokens().id_token()).unwrap();
        let layer = AuthLayer::new(Own(Default::default(), Some(token))).if_no_login(choice);
        let result = EchoClient::new(world.strict(&layer)).unary(say("a")).await;
        assert_eq!((result.is_ok(), &*world.tokens_sent()), (choice == AnonymousThenLogIn, sent));
    }
}

#[tokio::test]
async fn a_gateway_never_sends_a_tenants_call_without_a_token() {
    let world = World::start().await;
    let mut request = Request::new(say("a"));
    CallProvider::new(Own::default()).attach(&mut request);
    let gateway = AuthLayer::tenants_only().if_no_login(Anonymous).layer(world.open.clone());
    Client::new(gateway).unary(request).await.unwrap_err();
    assert!(world.seen.lock().unwrap().is_empty());
}

#[cfg(feature = "reqwest-middleware")]
#[tokio::test]
async fn the_http_middleware_has_the_same_choices() {
    let site = async |headers: http::HeaderMap| match headers.contains_key("authorization") {
        true => http::StatusCode::OK,
        false => http::StatusCode::UNAUTHORIZED,
    };
    let url = serve(axum::Router::new().fallback(site)).await;
    for (choice, status, logins) in [(Anonymous, 401, 0), (AnonymousThenLogIn, 200, 1)] {
        let auth = MockAuth::new();
        let middleware = AuthMiddleware::builder(TokenManager::builder(auth.source()).build());
        let middleware = middleware.origin(&url).if_no_login(choice);
        let (client, middleware) = middleware.build(reqwest::Client::builder()).unwrap();
        let client = reqwest_middleware::ClientBuilder::new(client).with(middleware).build();
        let response = client.post(&url).body("a").send().await.unwrap();
        assert_eq!((response.status().as_u16(), auth.refreshes().len()), (status, logins));
    }
}

#[tokio::test]
async fn a_stream_that_reopens_after_its_login_has_died_ends_even_if_it_builds_its_layer_anew() {
    let world = World::start().await;
    let tokens = world.manager(MemoryStore::new());
    let (layer, channel) = (layer(&tokens, Anonymous), world.strict.endpoint().connect_lazy());
    tokens.get().await.unwrap();
    world.auth.set_cut_streams(false);
    let mut stream = endless(move || layer.layer(channel.clone()));
    promptly(stream.next()).await.unwrap().unwrap();
    world.auth.revoke_logins();
    tokens.invalidate();
    tokens.get().await.unwrap_err();
    world.strict.drop_connections().await;
    let end = promptly(stream.try_for_each(async |_| Ok(()))).await.unwrap_err();
    assert!(end.message().starts_with("login refused"), "{end}");
    assert_eq!(world.tokens_sent(), [true]);
}

#[tokio::test]
async fn of_stacked_layers_one_can_have_a_login_and_the_other_none() {
    for is_outer in [true, false] {
        let (world, other) = (World::start().await, MockAuth::new());
        let nobody = layer(&TokenManager::builder(other.source()).build(), Anonymous)
            .header(HeaderFormat::bare_in(http::HeaderName::from_static("x-user")));
        let service = AuthLayer::new(world.manager(MemoryStore::new()));
        let (outer, inner) = if is_outer { (nobody, service) } else { (service, nobody) };
        let channel = outer.layer(world.strict(&inner));
        let mut stream = endless(move || channel.clone());
        for count in 1..4 {
            while world.auth.calls().iter().filter(|call| call.accepted()).count() < count {
                promptly(stream.next()).await.unwrap().unwrap();
            }
            world.auth.revoke_tokens();
        }
        assert!(other.refreshes().is_empty());
    }
}

#[tokio::test]
async fn the_first_call_after_a_logout_finds_the_login_of_another_process() {
    let (world, store) = (World::start().await, MemoryStore::new());
    let tokens = world.manager(store.clone());
    tokens.logout().await.unwrap();
    world.manager(store).get().await.unwrap();
    assert!(world.has_token(&layer(&tokens, Anonymous)).await);
}

#[tokio::test]
async fn a_store_that_a_call_cannot_read_does_not_hold_up_a_login_that_needs_none() {
    let world = World::start().await;
    let tokens = world.manager(Slow(Arc::new(true.into())));
    let hasty = layer(&tokens, Anonymous).patience(Duration::ZERO);
    Client::new(hasty.layer(world.open.clone())).unary(say("a")).await.unwrap_err();
    tokens.get().await.unwrap();
}

#[tokio::test]
async fn the_call_with_no_token_counts_toward_the_retries() {
    let world = World::start().await;
    let layer = layer(&world.manager(MemoryStore::new()), AnonymousThenLogIn).max_retries(1);
    world.auth.set_reject_all(true);
    Client::new(world.strict(&layer)).unary(say("a")).await.unwrap_err();
    assert_eq!(world.tokens_sent(), [false, true]);
}

#[tokio::test]
async fn a_call_with_the_callers_own_credentials_is_not_sent_again_under_a_custom_format() {
    let world = World::start().await;
    let format = HeaderFormat::custom(|token| {
        Ok([(http::header::AUTHORIZATION, token.expose().parse()?)].into_iter().collect())
    });
    let layer = layer(&world.manager(MemoryStore::new()), AnonymousThenLogIn).header(format);
    let mut request = Request::new(say("a"));
    request.metadata_mut().insert("authorization", "mine".parse().unwrap());
    Client::new(world.strict(&layer)).unary(request).await.unwrap_err();
    assert_eq!(world.auth.calls().len(), 1);
}

/// A stream of echoes that opens each call on a `channel` of its own.
fn endless<S>(
    channel: impl Fn() -> AuthService<S> + Send + 'static,
) -> ReconnectingStream<EchoReply>
where
    AuthService<S>: Service<
            http::Request<Body>,
            Response = http::Response<ResponseBody>,
            Error = Status,
            Future: Send,
        >,
    S: Send + 'static,
{
    let open = move || {
        let mut client = EchoClient::new(channel());
        async move {
            client.server_stream(EchoRequest { repeat: u32::MAX, delay_ms: 20, ..say("a") }).await
        }
    };
    ReconnectingStream::new(open).policy(hasty())
}

#[tokio::test]
async fn a_stacked_stream_ends_if_the_token_that_it_lacks_may_be_the_one_that_is_wanted() {
    let (world, other) = (World::start().await, MockAuth::new());
    let service = AuthLayer::new(TokenManager::builder(other.source()).build())
        .header(HeaderFormat::bare_in(http::HeaderName::from_static("x-service")))
        .patience(Duration::from_millis(200));
    let channel =
        service.layer(world.strict(&layer(&world.manager(MemoryStore::new()), Anonymous)));
    let end = promptly(endless(move || channel.clone()).next()).await.unwrap().unwrap_err();
    assert_eq!(end.code(), Code::Unauthenticated);
}

#[tokio::test]
async fn a_stream_that_first_calls_a_service_with_a_login_starts_no_other() {
    let (world, other) = (World::start().await, MockAuth::new());
    let first = Client::new(world.strict(&AuthLayer::new(world.manager(MemoryStore::new()))));
    let nobody = layer(&TokenManager::builder(other.source()).build(), Anonymous);
    let second = Client::new(nobody.layer(world.open.clone()));
    let mut stream = ReconnectingStream::new(move || {
        let (mut first, mut second) = (first.clone(), second.clone());
        async move {
            first.unary(say("a")).await?;
            second.server_stream(say("a")).await
        }
    });
    promptly(stream.next()).await.unwrap().unwrap();
    assert!(other.refreshes().is_empty());
}

#[cfg(feature = "reqwest-middleware")]
#[tokio::test]
async fn an_http_request_with_its_own_credentials_is_not_sent_again() {
    let gate = MockAuth::new();
    gate.set_rejection_shape(testing::RejectionShape::Http401);
    let url = serve(axum::Router::new().fallback(async || ()).layer(gate.gate())).await;
    let format = HeaderFormat::custom(|token| {
        Ok([(http::header::AUTHORIZATION, token.expose().parse()?)].into_iter().collect())
    });
    let auth = AuthMiddleware::builder(TokenManager::builder(gate.source()).build()).origin(&url);
    let auth = auth.header(format).if_no_login(AnonymousThenLogIn);
    let (client, auth) = auth.build(reqwest::Client::builder()).unwrap();
    let client = reqwest_middleware::ClientBuilder::new(client).with(auth).build();
    let response = client.post(&url).bearer_auth("mine").send().await.unwrap();
    assert_eq!((response.status().as_u16(), gate.calls().len()), (401, 1));
}

/// A manager behind a switch of the program's own.
#[derive(Clone)]
struct Gated(TokenManager, Arc<AtomicBool>);

impl CurrentTokenProvider for Gated {
    fn current_token(&self) -> Option<Token> {
        self.0.current_token().filter(|_| self.1.load(SeqCst))
    }

    async fn replace_token(
        &self,
        _: Option<&Token>,
        _: TokenRefreshContext,
    ) -> Result<Replacement, TokenError> {
        Err(SourceError::rejected("signed out").into())
    }
}

#[tokio::test]
async fn a_stream_whose_provider_wraps_a_manager_does_not_reopen_without_a_token() {
    let world = World::start().await;
    let gated = Gated(world.manager(MemoryStore::new()), Arc::new(true.into()));
    gated.0.get().await.unwrap();
    let (provider, channel) = (gated.clone(), world.strict.endpoint().connect_lazy());
    let open = move || {
        let layer = AuthLayer::new(provider.clone()).if_no_login(Anonymous);
        let mut client = EchoClient::new(layer.layer(channel.clone()));
        let request = EchoRequest { repeat: u32::MAX, delay_ms: 20, ..say("a") };
        async move { client.server_stream(request).await }
    };
    let mut stream = ReconnectingStream::new(open).policy(hasty());
    promptly(stream.next()).await.unwrap().unwrap();
    gated.1.store(false, SeqCst);
    world.strict.drop_connections().await;
    promptly(stream.try_for_each(async |_| Ok(()))).await.unwrap_err();
    assert_eq!(world.tokens_sent(), [true]);
}
