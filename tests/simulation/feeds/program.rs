//! The user's program: it follows the feed, and makes a unary call now and then on the same channel.

use std::time::Duration;

use futures_util::{StreamExt as _, stream};
use tonic::body::Body;
use tonic::client::Grpc;
use tonic::{Code, Request, Response, Status, Streaming};
use tonic_prost::ProstCodec;
use tonic_reauth::stream::{ReconnectingStream, StreamHandle};
use tonic_reauth::testing::proto::{EchoReply, EchoRequest};
use tonic_reauth::{AuthLayer, CachedTokens, HeaderFormat, TokenManager, source_fn};
use tower::util::BoxCloneSyncService;
use tower::{Layer as _, ServiceExt as _};

use super::plan::{END, Plan};
use super::server::{GATES, Record, Server};
use crate::clock;

type Channel = BoxCloneSyncService<http::Request<Body>, http::Response<Body>, Status>;

/// The time between two unary calls, and between two looks at the count of gaps.
const STEP: u64 = 500;

pub(super) async fn run(plan: Plan) -> Record {
    let server = Server::new(plan);
    let served = server.clone();
    let mut channel = Channel::new(tower::service_fn(move |request| served.clone().call(request)));
    for layer in (0..server.plan.logins.len()).rev() {
        let (name, rejection) = GATES[layer].clone();
        let service = AuthLayer::new(manager(&server, layer))
            .header(HeaderFormat::bearer_in(name))
            .classifier(move |code, message| code == Code::Unauthenticated && message == rejection)
            .layer(channel);
        channel = Channel::new(service.map_response(|response| response.map(Body::new)));
    }
    let handles =
        Vec::from_iter((0..server.plan.streams).map(|own| follow(&server, &channel, own)));
    while clock::now() < END {
        tokio::spawn(call(server.clone(), channel.clone()));
        clock::sleep(STEP).await;
        for (seen, handle) in server.record().streams.iter_mut().zip(&handles) {
            seen.gaps.resize(handle.gap_count() as usize, clock::now());
        }
    }
    std::mem::take(&mut *server.record())
}

fn manager(server: &Server, layer: usize) -> TokenManager {
    let server = server.clone();
    let source = source_fn(move |_| {
        let server = server.clone();
        async move {
            clock::sleep(server.plan.source_takes).await;
            let lifetime = Duration::from_millis(server.plan.logins[layer].lifetime);
            Ok(CachedTokens::new(server.issue(layer)).with_lifetime(lifetime))
        }
    });
    TokenManager::builder(source).build()
}

async fn call(server: Server, channel: Channel) {
    let began = clock::now();
    let result = async { open(channel, None).await?.into_inner().message().await }.await;
    server.record().calls.push((began, clock::now(), result.map(drop)));
}

fn follow(server: &Server, channel: &Channel, index: usize) -> StreamHandle {
    let (server, channel) = (server.clone(), channel.clone());
    let mut feed = ReconnectingStream::new(move || open(channel.clone(), Some(index)))
        .hand_over(|reply| Some(reply.index));
    let handle = feed.handle();
    tokio::spawn(async move {
        while let Some(reply) = feed.next().await {
            let seen = &mut server.record().streams[index];
            match reply {
                Ok(reply) => seen.delivered.push((reply.index.into(), clock::now())),
                Err(status) => seen.ended = Some(status),
            }
        }
    });
    handle
}

async fn open(
    channel: Channel,
    stream: Option<usize>,
) -> Result<Response<Streaming<EchoReply>>, Status> {
    let mut request = Request::new(stream::iter([EchoRequest::default()]));
    stream.map(|stream| request.metadata_mut().insert("x-stream", stream.into()));
    let path = if stream.is_some() { "/sim.Feed/Watch" } else { "/sim.Feed/Get" };
    let mut client = Grpc::new(channel);
    client.ready().await?;
    client.streaming(request, path.parse().unwrap(), ProstCodec::default()).await
}
