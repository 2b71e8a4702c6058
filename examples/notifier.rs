//! Events flowing through an expiry, a revocation and a server restart.
//!
//! `cargo run --example notifier --features testing`

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures_util::TryStreamExt;
use tonic_reauth::stream::{NotifierStream, StreamEvent};
use tonic_reauth::testing::MockServer;
use tonic_reauth::testing::proto::notifier_client::NotifierClient;
use tonic_reauth::testing::proto::subscribe_request::Change;
use tonic_reauth::testing::proto::{SubscribeRequest, Subscription};
use tonic_reauth::{AuthLayer, BoxError, TokenManager};

const TOPICS: [&str; 2] = ["doors", "lights"];
const ROUNDS: usize = 12;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let server = MockServer::start().await?;
    let tokens = TokenManager::builder(server.auth().source()).build();
    let client = NotifierClient::new(AuthLayer::new(tokens).connect_lazy(server.endpoint())?);

    let notifier = NotifierStream::resuming(
        // The cursor: the last sequence number of each topic.
        HashMap::new(),
        move |requests, _| {
            let mut client = client.clone();
            async move { client.subscribe(requests).await }
        },
        |topic: String, cursor| {
            let after = cursor.get(&topic).copied().unwrap_or(0);
            SubscribeRequest { change: Some(Change::Subscribe(Subscription { topic, after })) }
        },
        |topic| SubscribeRequest { change: Some(Change::Unsubscribe(topic)) },
        |cursor, event| _ = cursor.insert(event.topic.clone(), event.sequence),
    );
    for topic in TOPICS {
        notifier.subscriptions().subscribe(topic);
    }

    let published = TOPICS.len() * ROUNDS;
    let (mut seen, mut received) = (HashSet::new(), 0);
    let mut events = notifier.with_events();
    let read = tokio::time::timeout(Duration::from_secs(30), async {
        while seen.len() < published {
            match events.try_next().await?.ok_or("the stream ended")? {
                StreamEvent::Message(event) => {
                    println!("    {} {}", event.topic, event.sequence);
                    received += 1;
                    seen.insert((event.topic, event.sequence));
                }
                StreamEvent::Disconnected(status) => {
                    println!("  disconnected: {}", status.message())
                }
                _ => println!("  connected"),
            }
        }
        Ok::<_, BoxError>(())
    });
    let (read, ()) = tokio::join!(read, publish(&server));

    let (lost, repeated) = (published - seen.len(), received - seen.len());
    println!("{published} published, {received} received, {lost} lost, {repeated} repeated");
    read??;
    if repeated > 0 { Err("events were repeated".into()) } else { Ok(()) }
}

async fn publish(server: &MockServer) {
    for round in 0..ROUNDS {
        match round {
            3 => {
                println!("the token expires");
                server.auth().expire_tokens();
            }
            6 => {
                println!("the token is revoked");
                server.auth().revoke_tokens();
            }
            9 => {
                println!("the server restarts");
                server.restart(Duration::from_millis(300)).await;
            }
            _ => {}
        }
        for topic in TOPICS {
            server.notifier().publish(topic, 1);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
