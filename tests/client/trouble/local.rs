//! The mock's services behind its gate with no socket between, so that the clock can be paused.

use std::sync::Mutex;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tonic::Status;
use tonic::service::Routes;
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::proto::notifier_client::NotifierClient;
use tonic_reauth::testing::proto::{Event, Subscription};
use tonic_reauth::testing::{Gate, MockAuth, MockNotifier};
use tonic_reauth::{
    AuthLayer, AuthService, CurrentTokenProvider, Replacement, Token, TokenError, TokenManager,
    TokenRefreshContext,
};
use tower::Layer as _;

use crate::common::Kind;

pub(super) const UNARY: &str = "/tonic_reauth.testing.v1.Echo/Unary";

pub(super) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A client whose token the gate has accepted once, with nothing in the history.
pub(super) struct Local<P = TokenManager> {
    pub(super) auth: MockAuth,
    pub(super) notifier: MockNotifier,
    pub(super) tokens: P,
    channel: AuthService<Gate<Routes>, P>,
}

impl Local {
    pub(super) async fn new() -> Self {
        Self::with(|layer| layer).await
    }

    pub(super) async fn with(configure: impl FnOnce(AuthLayer) -> AuthLayer) -> Self {
        let auth = MockAuth::new();
        let tokens = TokenManager::builder(auth.source()).build();
        Self::of(auth, tokens, configure).await
    }
}

impl<P: CurrentTokenProvider + Clone> Local<P> {
    pub(super) async fn of(
        auth: MockAuth,
        tokens: P,
        configure: impl FnOnce(AuthLayer<P>) -> AuthLayer<P>,
    ) -> Self {
        let notifier = MockNotifier::default();
        let server = auth.gate().layer(notifier.routes());
        let channel = configure(AuthLayer::new(tokens.clone())).layer(server);
        let local = Self { auth, notifier, tokens, channel };
        local.call(Kind::Unary).await.unwrap();
        local.auth.clear_history();
        local
    }

    pub(super) fn channel(&self) -> AuthService<Gate<Routes>, P> {
        self.channel.clone()
    }

    pub(super) fn client(&self) -> EchoClient<AuthService<Gate<Routes>, P>> {
        EchoClient::new(self.channel.clone())
    }

    pub(super) async fn call(&self, kind: Kind) -> Result<(), Status> {
        kind.call(&mut self.client()).await
    }

    /// Starts `count` calls, one after each `interval`, and fails the test if any of them fails.
    pub(super) async fn none_fails(&self, kind: Kind, count: u32, interval: Duration) {
        let calls = (0..count).map(|index| async move {
            sleep(interval * index).await;
            self.call(kind).await.err().map(|status| (interval * index, status))
        });
        let failed: Vec<_> = join_all(calls).await.into_iter().flatten().collect();
        assert!(failed.is_empty(), "{kind:?}: {} of {count} failed: {:?}", failed.len(), failed[0]);
    }

    /// The events of the topic `t`, from its first.
    pub(super) fn watch(&self) -> ReconnectingStream<Event> {
        let client = NotifierClient::new(self.channel.clone());
        let open = move |after| {
            let mut client = client.clone();
            async move { client.watch(Subscription { topic: "t".into(), after }).await }
        };
        ReconnectingStream::resuming(0, open, |after, event| *after = event.sequence)
    }

    /// Revokes the token in use. The gate learns of each later one `lag` late.
    pub(super) fn revoke_with_lag(&self, lag: Duration) {
        self.auth.set_token_lag(lag);
        self.auth.revoke_tokens();
    }

    pub(super) fn attempts(&self) -> usize {
        self.auth.calls().len()
    }

    pub(super) fn refreshes(&self) -> usize {
        self.auth.refreshes().len()
    }
}

/// What `work` gave, and how long it took on tokio's clock.
pub(super) async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let start = Instant::now();
    (work.await, start.elapsed())
}

/// A provider as a user would write it, with no back-off and no memory of older tokens.
pub(super) struct OwnProvider {
    auth: MockAuth,
    current: Mutex<Option<Token>>,
    /// What the next request for a token ends in.
    pub(super) failure: Mutex<Option<TokenError>>,
}

impl Local<std::sync::Arc<OwnProvider>> {
    pub(super) async fn with_own_provider() -> Self {
        let auth = MockAuth::new();
        let provider =
            OwnProvider { auth: auth.clone(), current: None.into(), failure: None.into() };
        Self::of(auth, provider.into(), |layer| layer).await
    }
}

impl CurrentTokenProvider for OwnProvider {
    fn current_token(&self) -> Option<Token> {
        self.current.lock().unwrap().clone()
    }

    async fn replace_token(
        &self,
        rejected: Option<&Token>,
        _: TokenRefreshContext,
    ) -> Result<Replacement, TokenError> {
        let mut current = self.current.lock().unwrap();
        if let Some(token) = current.as_ref().filter(|&token| Some(token) != rejected) {
            return Ok(Replacement::adopted(token.clone()));
        }
        if let Some(error) = self.failure.lock().unwrap().take() {
            return Err(error);
        }
        let token = Token::new(self.auth.issue_tokens().id_token())?;
        Ok(Replacement::issued(current.insert(token).clone()))
    }
}
