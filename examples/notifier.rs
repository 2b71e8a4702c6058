//! A feed that keeps no history, read through expiries with nothing lost, and then through a revocation.
//!
//! `cargo run --example notifier --features testing`

use std::collections::HashMap;
use std::time::Duration;

use futures_util::TryStreamExt;
use tonic_reauth::stream::NotifierStream;
use tonic_reauth::testing::proto::notifier_client::NotifierClient;
use tonic_reauth::testing::proto::subscribe_request::Change;
use tonic_reauth::testing::proto::{Event, SubscribeRequest, Subscription};
use tonic_reauth::testing::{MockNotifier, MockServer};
use tonic_reauth::{AuthLayer, BoxError, TokenManager};

const TOPICS: [&str; 2] = ["doors", "lights"];

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // The server cuts a stream when its token expires.
    let server = MockServer::start().await?;
    server.auth().set_token_lifetime(Duration::from_secs(2));
    TOPICS.into_iter().for_each(|topic| server.notifier().set_live_only(topic, true));
    tokio::spawn(publish(server.notifier().clone()));

    let tokens = TokenManager::builder(server.auth().source()).build();
    let client = NotifierClient::new(AuthLayer::new(tokens).connect_lazy(server.endpoint())?);

    let request = |change| SubscribeRequest { change: Some(change) };
    let events = NotifierStream::builder()
        .subscribe(move |topic: String, _| {
            request(Change::Subscribe(Subscription { topic, after: 0 }))
        })
        .unsubscribe(move |topic| request(Change::Unsubscribe(topic)))
        .open(move |requests, _| {
            let mut client = client.clone();
            async move { client.subscribe(requests).await }
        })
        // Each new token opens a second stream before the first is closed. The id tells which events
        // have come on both.
        .hand_over(|event: &Event| Some((event.topic.clone(), event.sequence)));
    for topic in TOPICS {
        events.subscriptions().subscribe(topic);
    }
    let handle = events.handle();
    let mut reader = Reader { events, last: HashMap::new() };

    println!("tokens expire every two seconds");
    for _ in 0..4 {
        let lost = reader.read(200).await?;
        println!("  200 events, {lost} lost; hand-overs so far: {}", handle.hand_over_count());
        if lost > 0 {
            return Err("events were lost at an expiry".into());
        }
    }

    // Nobody knows of a revocation beforehand. The stream reconnects, and its handle counts a gap: that is
    // the time for an application to fetch the current state again.
    println!("the token is revoked, and the next takes 100 ms");
    server.auth().set_source_delay(Duration::from_millis(100));
    server.auth().revoke_tokens();
    let lost = reader.read(200).await?;
    println!("  200 events, {lost} lost; gaps so far: {}", handle.gap_count());
    if handle.gap_count() == 0 { Err("the gap was not reported".into()) } else { Ok(()) }
}

struct Reader {
    events: NotifierStream<String, Event>,
    /// The last sequence number of each topic.
    last: HashMap<String, u64>,
}

impl Reader {
    /// Reads `count` events, and returns how many were missing among them.
    async fn read(&mut self, count: usize) -> Result<u64, BoxError> {
        let mut lost = 0;
        for _ in 0..count {
            let next = tokio::time::timeout(Duration::from_secs(30), self.events.try_next());
            let event = next.await??.ok_or("the stream ended")?;
            if let Some(last) = self.last.insert(event.topic, event.sequence) {
                lost += event.sequence.checked_sub(last + 1).ok_or("an event came twice")?;
            }
        }
        Ok(lost)
    }
}

async fn publish(notifier: MockNotifier) {
    let mut ticks = tokio::time::interval(Duration::from_millis(5));
    for topic in TOPICS.into_iter().cycle() {
        ticks.tick().await;
        notifier.publish(topic, 1);
    }
}
