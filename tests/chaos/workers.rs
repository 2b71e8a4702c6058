//! The callers, and what each may and may not see.

use std::error::Error as _;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt as _, stream};
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Status};
use tonic_reauth::testing::proto::{EchoRequest, Event};
use tonic_reauth::{AuthService, TokenError, TokenErrorKind};

use crate::World;
use crate::common::{Client, Kind, hasty, notifier, promptly, watch};
use crate::faults::{Excuse, assert_no_secret};

const PARTS: u32 = 3;

/// How far a call got.
#[derive(Debug, Default)]
struct Progress {
    headers: bool,
    messages: u32,
}

/// Makes one call, and checks that each message comes once and in its place.
async fn attempt(
    client: &mut Client,
    kind: Kind,
    id: u64,
    got: &mut Progress,
) -> Result<(), Status> {
    let text = move |part: u32| format!("{id}.{part} ");
    let request =
        move |part| EchoRequest { text: text(part), repeat: PARTS, delay_ms: (id % 3) as u32 };
    let parts = stream::iter(0..PARTS).then(move |part| async move {
        sleep(Duration::from_millis(id % 2)).await;
        request(part)
    });
    let (mut replies, step) = match kind {
        Kind::Unary => {
            return client.unary(request(0)).await.map(|r| assert_eq!(r.get_ref().text, text(0)));
        }
        Kind::ClientStream => {
            let whole: String = (0..PARTS).map(text).collect();
            return client.client_stream(parts).await.map(|r| assert_eq!(r.get_ref().text, whole));
        }
        Kind::ServerStream => (client.server_stream(request(0)).await?.into_inner(), 0),
        Kind::Bidi => (client.bidi(parts).await?.into_inner(), 1),
    };
    got.headers = true;
    while let Some(reply) = replies.message().await? {
        assert_eq!((reply.index, reply.text), (got.messages, text(got.messages * step)));
        got.messages += 1;
    }
    assert_eq!(got.messages, PARTS);
    Ok(())
}

/// Why no refresh could have mended this failure, if that is so.
fn excuse(kind: Kind, got: &Progress, status: &Status) -> Option<Excuse> {
    let ours = status.source().and_then(|source| source.downcast_ref()).map(TokenError::kind);
    match (status.code(), ours, kind) {
        (Code::Unavailable, Some(TokenErrorKind::Unavailable | TokenErrorKind::Store), _) => {
            Some(Excuse::Outage)
        }
        (_, Some(_), _) => None,
        (Code::Unauthenticated, _, Kind::ServerStream) if got.messages > 0 => Some(Excuse::Cut),
        (Code::Unauthenticated, _, Kind::Bidi) if got.headers => Some(Excuse::Cut),
        (Code::Unauthenticated, _, Kind::ClientStream | Kind::Bidi) => Some(Excuse::Late),
        (Code::Unauthenticated, ..) => None,
        _ => Some(Excuse::Restart),
    }
}

pub(crate) async fn call(
    world: Arc<World>,
    client: usize,
    kind: Kind,
    mut random: fastrand::Rng,
    stop: Arc<AtomicBool>,
) {
    let mut client = Client::new(world.clients[client].1.clone());
    while !stop.load(SeqCst) {
        let under_way = world.calls.read().await;
        let (start, mut got) = (world.faults.now(), Progress::default());
        let call = promptly(attempt(&mut client, kind, random.u64(..), &mut got));
        let outcome = match random.u8(..10) {
            0 => timeout(Duration::from_millis(random.u64(..4)), call).await.ok(),
            _ => Some(call.await),
        };
        drop(under_way);
        match outcome {
            None => world.count("calls cancelled", 1),
            Some(Ok(())) => world.count(format!("calls done: {kind:?}"), 1),
            Some(Err(status)) => {
                assert_no_secret(&format!("{status} {status:?}"));
                let held = |&excuse: &Excuse| world.faults.held_since(start, excuse);
                let Some(excuse) = excuse(kind, &got, &status).filter(held) else {
                    panic!(
                        "{kind:?} failed at {got:?}, {start:?} to {:?}: {status:?}",
                        world.faults.now()
                    );
                };
                world.count(format!("calls failed: {excuse:?}"), 1);
            }
        }
        sleep(Duration::from_millis(random.u64(..10))).await;
    }
}

/// Publishes to a topic of its own, and reads it through a reconnecting stream.
pub(crate) struct Follower {
    topic: &'static str,
    events: BoxStream<'static, Result<Event, Status>>,
    seen: u64,
}

impl Follower {
    pub(crate) fn new(channel: &AuthService<Channel>, subscribes: bool) -> Self {
        let topic: &str = format!("{}", fastrand::u64(..)).leak();
        let events = if subscribes {
            let events = notifier(channel).policy(hasty());
            events.subscriptions().subscribe(topic.to_owned());
            events.boxed()
        } else {
            watch(channel, topic).policy(hasty()).boxed()
        };
        Self { topic, events, seen: 0 }
    }

    pub(crate) async fn follow(mut self, world: Arc<World>, stop: Arc<AtomicBool>) -> Self {
        while !stop.load(SeqCst) {
            let newest = world.server.notifier().publish(self.topic, 5);
            while self.seen < newest {
                self.seen += 1;
                assert_eq!(
                    promptly(self.events.next()).await.unwrap().unwrap().sequence,
                    self.seen
                );
            }
            world.count("events, each once and in order", 5);
            sleep(Duration::from_millis(5)).await;
        }
        self
    }
}
