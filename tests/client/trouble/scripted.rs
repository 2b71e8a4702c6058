//! A source that logs users in, and a server whose verdict on each attempt the test chooses.

use std::convert::Infallible;
use std::error::Error as _;
use std::sync::{Arc, Mutex, MutexGuard};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use futures_util::{StreamExt as _, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use tonic::body::Body;
use tonic::client::Grpc;
use tonic::{ConnectError, Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::*;
use tower::Layer as _;
use tower::util::BoxCloneSyncService;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    Serve,
    /// It sends a message, and stays open.
    Feed,
    Reject,
    /// It sends a message, and then rejects the token.
    GreetAndReject,
    NoConnection,
}

/// Decides from the method's name and the token's, which is like `alice-1`.
type Rule = Box<dyn FnMut(&str, &str) -> Verdict + Send>;

type Server = BoxCloneSyncService<http::Request<Body>, http::Response<Body>, Status>;
pub(super) type Channel<P = TokenManager> = AuthService<Server, P>;

/// The credentials.
pub(super) struct User(pub(super) &'static str);

#[derive(Clone, Default)]
pub(super) struct World(Arc<Mutex<State>>);

#[derive(Default)]
pub(super) struct State {
    rule: Option<Rule>,
    /// The name of each attempt's token.
    pub(super) sent: Vec<String>,
    pub(super) issued: u32,
    pub(super) logins: u32,
    pub(super) jwts: bool,
    pub(super) interactive: bool,
    pub(super) no_refresh_token: bool,
    /// What the next requests to the source end in, last first.
    pub(super) failures: Vec<SourceError>,
}

impl World {
    /// Alice is logged in, and the method `Good` has accepted `alice-1`.
    pub(super) async fn start(set_up: impl FnOnce(&mut State)) -> (Self, TokenManager, Channel) {
        let world = Self::default();
        set_up(&mut world.state());
        let tokens = TokenManager::builder(world.clone()).credentials(User("alice")).build();
        let channel = world.channel(AuthLayer::new(tokens.clone()));
        call(&channel, "Good").await.unwrap();
        world.take_sent();
        (world, tokens, channel)
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub(super) fn rule(&self, rule: impl FnMut(&str, &str) -> Verdict + Send + 'static) {
        self.state().rule = Some(Box::new(rule));
    }

    pub(super) fn take_sent(&self) -> Vec<String> {
        std::mem::take(&mut self.state().sent)
    }

    pub(super) fn issue(&self, user: &str) -> CachedTokens {
        let mut state = self.state();
        state.issued += 1;
        let claims = URL_SAFE_NO_PAD.encode(format!(r#"{{"sub":"{user}"}}"#));
        let head = if state.jwts { format!("e30.{claims}.") } else { String::new() };
        CachedTokens::new(format!("{head}{user}-{}", state.issued))
            .with_refresh_token(if state.no_refresh_token { "" } else { user })
    }

    pub(super) fn channel<P: CurrentTokenProvider>(&self, layer: AuthLayer<P>) -> Channel<P> {
        let world = self.clone();
        layer.layer(Server::new(tower::service_fn(move |request| {
            std::future::ready(world.answer(&request))
        })))
    }

    fn answer(&self, request: &http::Request<Body>) -> Result<http::Response<Body>, Status> {
        let token =
            request.headers()["authorization"].to_str().unwrap().rsplit(['.', ' ']).next().unwrap();
        let (mut state, method) = (self.state(), request.uri().path().rsplit('/').next().unwrap());
        state.sent.push(token.to_owned());
        let code = match state.rule.as_mut().map_or(Verdict::Serve, |rule| rule(method, token)) {
            Verdict::Serve => Some(0),
            Verdict::Feed => None,
            Verdict::GreetAndReject => Some(16),
            Verdict::Reject => return Ok(Status::unauthenticated("no").into_http()),
            Verdict::NoConnection => {
                return Err(Status::from_error(ConnectError("down".into()).into()));
            }
        };
        let end = code.map(|code: u16| {
            Frame::trailers([("grpc-status".parse().unwrap(), code.into())].into_iter().collect())
        });
        let frames =
            stream::iter([Frame::data(Bytes::from_static(&[0; 5]))].into_iter().chain(end));
        let frames = frames.chain(stream::pending()).map(Ok::<_, Infallible>);
        Ok(http::Response::new(Body::new(StreamBody::new(frames))))
    }
}

impl TokenSource for World {
    async fn fetch(&self, request: TokenRequest) -> Result<CachedTokens, SourceError> {
        self.state().logins += u32::from(request.refresh_token().is_none());
        self.state().failures.pop().map_or(Ok(()), Err)?;
        Ok(self.issue(request.refresh_token().unwrap_or(request.required_credentials::<User>()?.0)))
    }

    fn is_interactive(&self) -> bool {
        self.state().interactive
    }
}

pub(super) async fn open<P: CurrentTokenProvider>(
    channel: Channel<P>,
    method: &str,
    request: Request<()>,
) -> Result<Response<Streaming<()>>, Status> {
    let mut client = Grpc::new(channel);
    client.ready().await?;
    client
        .server_streaming(
            request,
            format!("/a.Service/{method}").parse().unwrap(),
            ProstCodec::default(),
        )
        .await
}

pub(super) async fn send<P: CurrentTokenProvider>(
    channel: &Channel<P>,
    method: &str,
    request: Request<()>,
) -> Result<(), Status> {
    let mut replies = open(channel.clone(), method, request).await?.into_inner();
    while replies.message().await?.is_some() {}
    Ok(())
}

pub(super) async fn call<P: CurrentTokenProvider>(
    channel: &Channel<P>,
    method: &str,
) -> Result<(), Status> {
    send(channel, method, Request::new(())).await
}

pub(super) async fn call_once(channel: &Channel, method: &str) -> Result<(), Status> {
    let mut request = Request::new(());
    request.extensions_mut().insert(NoReplay);
    send(channel, method, request).await
}

pub(super) fn feed<P: CurrentTokenProvider>(channel: &Channel<P>) -> ReconnectingStream<()> {
    let channel = channel.clone();
    ReconnectingStream::new(move || open(channel.clone(), "Feed", Request::new(())))
}

pub(super) fn kind(status: &Status) -> Option<TokenErrorKind> {
    Some(status.source()?.downcast_ref::<TokenError>()?.kind())
}
