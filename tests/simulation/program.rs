//! The user's program: it makes the plan's calls, and logs in and out as the plan says.

use std::time::Duration;

use futures_util::{StreamExt as _, stream};
use reqwest_middleware::ClientWithMiddleware;
use tonic::body::Body;
use tonic::client::Grpc;
use tonic::{Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;
use tonic_reauth::store::{MemoryStore, TokenStore as _};
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::proto::{EchoReply, EchoRequest};
use tonic_reauth::{AuthLayer, AuthService, NoReplay, TokenManager};
use tower::Layer as _;
use tower::util::BoxCloneSyncService;

use crate::plan::{Action, END, Kind, Plan};
use crate::provider::{Provider, Store, User};
use crate::record::{Occasion, Record, World};
use crate::{clock, rest, server};

const ACCOUNT: &str = "account";

type Server = BoxCloneSyncService<http::Request<Body>, http::Response<Body>, Status>;

#[derive(Clone)]
struct Program {
    world: World,
    provider: Provider,
    store: MemoryStore,
    tokens: TokenManager,
    channel: AuthService<Server>,
    client: ClientWithMiddleware,
}

pub(crate) async fn run(plan: Plan) -> Record {
    let (world, store) = (World::new(plan), MemoryStore::new());
    let provider = Provider::new(world.clone());
    let tokens = TokenManager::builder(provider.clone())
        .store(Store(world.clone(), store.clone()), ACCOUNT)
        .credentials(User(0))
        .build();
    let mut layer = AuthLayer::new(tokens.clone());
    if world.plan.uploads_are_safe {
        layer = layer.safe_to_repeat("/sim.Service/");
    }
    let served = world.clone();
    let server = tower::service_fn(move |request| server::call(&served, request));
    let channel = layer.layer(Server::new(server));
    let client = rest::client(&world, tokens.clone());
    let program = Program { world: world.clone(), provider, store, tokens, channel, client };

    for &(at, action) in &world.plan.actions {
        tokio::spawn(program.clone().act(at, action));
    }
    for index in 0..world.plan.calls.len() {
        tokio::spawn(program.clone().call(index));
    }
    clock::sleep_until(END).await;
    std::mem::take(&mut *world.record())
}

impl Program {
    /// A store that is down fails some of these. The change holds in memory all the same.
    async fn act(self, at: u64, action: Action) {
        clock::sleep_until(at).await;
        let at = self.world.record().note(None, format!("{action:?}"));
        match action {
            Action::RevokeTokens => {
                for token in &mut self.world.record().tokens {
                    token.ends = token.ends.min(at.time);
                }
            }
            Action::RevokeRefreshTokens => {
                self.world.record().tokens.iter_mut().for_each(|token| token.can_refresh = false);
            }
            Action::Refresh => {
                self.world.record().manual_refreshes.push(at);
                self.tokens.refresh();
            }
            Action::Logout | Action::LogoutAndSetTokens(_) => {
                self.world.record().logouts.push(at);
                let _ = self.tokens.logout().await;
                if let Action::LogoutAndSetTokens(user) = action {
                    self.set_tokens(user).await;
                }
            }
            Action::SetTokens(user) => self.set_tokens(user).await,
            Action::SetCredentials(user) => {
                self.world.record().changes.push(at);
                self.tokens.set_credentials(User(user));
            }
            Action::LoginElsewhere(user) => {
                let _lock = self.store.lock(ACCOUNT).await.unwrap();
                let tokens = self.provider.issue(user, None, Occasion::Elsewhere);
                self.store.save(ACCOUNT, &tokens).await.unwrap();
            }
            Action::LogoutElsewhere => {
                let _lock = self.store.lock(ACCOUNT).await.unwrap();
                self.store.mark_logged_out(ACCOUNT).await.unwrap();
            }
        }
    }

    async fn set_tokens(&self, user: u8) {
        let tokens = self.provider.issue(user, None, Occasion::Elsewhere);
        let at = self.world.record().note(None, "the program sets them".into());
        self.world.record().changes.push(at);
        let _ = self.tokens.set_tokens(tokens).await;
    }

    async fn call(self, index: usize) {
        let call = self.world.plan.calls[index];
        clock::sleep_until(call.at).await;
        let began = self.world.record().note(Some(index), format!("begins: {call:?}"));
        self.world.record().calls[index].began = Some(began);
        let result = match call.kind {
            Kind::Http(verb) => rest::send(&self.client, index, call, verb).await,
            Kind::Resuming | Kind::HandOver => self.follow(index).await,
            _ => self.read(index).await,
        };
        let shown = result.as_ref().map_err(|status| (status.code(), status.message()));
        let ended = self.world.record().note(Some(index), format!("ends: {shown:?}"));
        self.world.record().calls[index].ended = Some((ended, result));
    }

    async fn read(&self, index: usize) -> Result<(), Status> {
        let mut replies = self.clone().open(index, None).await?.into_inner();
        while replies.message().await?.is_some() {}
        Ok(())
    }

    async fn follow(&self, index: usize) -> Result<(), Status> {
        let (call, program) = (self.world.plan.calls[index], self.clone());
        let mut feed = if call.kind == Kind::Resuming {
            let open = move |after| program.clone().open(index, Some(after));
            let advance = |after: &mut u32, reply: &EchoReply| *after = reply.index.max(*after);
            ReconnectingStream::resuming(0, open, advance)
        } else {
            ReconnectingStream::new(move || program.clone().open(index, None))
                .hand_over(|reply| Some(reply.index))
        };
        let handle = feed.handle();
        while let Some(reply) = feed.next().await {
            let message = (reply?.index, handle.gap_count());
            self.world.record().calls[index].messages.push(message);
        }
        Ok(())
    }

    async fn open(
        self,
        index: usize,
        after: Option<u32>,
    ) -> Result<Response<Streaming<EchoReply>>, Status> {
        let call = self.world.plan.calls[index];
        let count = if call.kind.is_upload() { 2 } else { 1 };
        let messages = stream::iter(0..count).then(|part| async move {
            clock::sleep(part * 3).await;
            EchoRequest::default()
        });
        let mut request = Request::new(messages);
        request.metadata_mut().insert("x-call", index.into());
        after.map(|after| request.metadata_mut().insert("x-after", after.into()));
        call.no_replay.then(|| request.extensions_mut().insert(NoReplay));
        if let Some(timeout) = call.timeout {
            request.set_timeout(Duration::from_millis(timeout));
        }
        let path = format!("/sim.Service/Method{}", call.method).parse().unwrap();
        let mut client = Grpc::new(self.channel);
        client.ready().await?;
        client.streaming(request, path, ProstCodec::default()).await
    }
}
