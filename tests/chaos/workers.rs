//! The callers. Each checks its replies, and brings its failures before the judge.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::{StreamExt as _, stream};
use tokio::time::{sleep, timeout};
use tonic::{Request, Status};
use tonic_reauth::testing::proto::EchoRequest;

use crate::common::{Client, Kind, promptly};
use crate::judge::Call;
use crate::world::{Route, World};

const PARTS: u32 = 3;

fn within<T>(deadline: Option<Duration>, message: T) -> Request<T> {
    let mut request = Request::new(message);
    if let Some(deadline) = deadline {
        request.set_timeout(deadline);
    }
    request
}

/// Makes one call, and checks that each message comes once and in its place.
async fn attempt(client: &mut Client, id: u64, call: &mut Call) -> Result<(), Status> {
    let got = &mut call.got;
    let text = move |part: u32| format!("{id}.{part} ");
    let request =
        move |part| EchoRequest { text: text(part), repeat: PARTS, delay_ms: (id % 3) as u32 };
    let parts = stream::iter(0..PARTS).then(move |part| async move {
        sleep(Duration::from_millis(id % 2)).await;
        request(part)
    });
    let (one, parts) = (within(call.deadline, request(0)), within(call.deadline, parts));
    let (mut replies, step) = match call.kind {
        Kind::Unary => {
            return client.unary(one).await.map(|r| assert_eq!(r.get_ref().text, text(0)));
        }
        Kind::ClientStream => {
            let whole: String = (0..PARTS).map(text).collect();
            return client.client_stream(parts).await.map(|r| assert_eq!(r.get_ref().text, whole));
        }
        Kind::ServerStream => (client.server_stream(one).await?.into_inner(), 0),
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

pub(crate) async fn call(
    world: Arc<World>,
    route: Route,
    kind: Kind,
    mut random: fastrand::Rng,
    stop: Arc<AtomicBool>,
) {
    let mut client = Client::new(route.channel);
    let mut last_success = Duration::ZERO;
    let marked = if route.safe_to_repeat { ", safe to repeat" } else { "" };
    while !stop.load(SeqCst) {
        let mut call = Call {
            safe_to_repeat: route.safe_to_repeat,
            deadline: (random.u8(..8) == 0).then(|| Duration::from_millis(random.u64(500..3000))),
            ..Call::new(kind, world.timeline.now(), last_success)
        };
        let work = promptly(attempt(&mut client, random.u64(..), &mut call));
        let outcome = match random.u8(..20) {
            0 => timeout(Duration::from_millis(random.u64(..4)), work).await.ok(),
            // Long enough to cancel a call that is waiting out some trouble.
            1 => timeout(Duration::from_millis(random.u64(..500)), work).await.ok(),
            _ => Some(work.await),
        };
        match outcome {
            None => world.count("calls cancelled", 1),
            Some(Ok(())) => {
                last_success = call.started;
                world.count(format!("calls done: {kind:?}{marked}"), 1);
                if world.timeline.endings_since(call.started) > 1 {
                    world.count("calls done that met several endings of the tokens", 1);
                }
            }
            Some(Err(status)) => world.call_failed(&call, &status),
        }
        sleep(Duration::from_millis(random.u64(..10))).await;
    }
}
