//! A feed of the mock's that keeps no history, for a test on a paused clock.

use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt as _;
use tokio::time::{sleep, timeout};
use tonic::body::Body;
use tonic::client::GrpcService;
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::proto::notifier_client::NotifierClient;
use tonic_reauth::testing::proto::{Event, Subscription};
use tonic_reauth::testing::{MockAuth, MockNotifier};
use tonic_reauth::{BoxError, TokenManager};

pub(crate) const TOPIC: &str = "live";

pub(crate) fn notifier() -> MockNotifier {
    let notifier = MockNotifier::default();
    notifier.set_live_only(TOPIC, true);
    notifier
}

/// A provider whose tokens last for `seconds`, and its manager.
pub(crate) fn login(seconds: u64) -> (MockAuth, TokenManager) {
    let auth = MockAuth::new();
    auth.set_token_lifetime(Duration::from_secs(seconds));
    (auth.clone(), TokenManager::builder(auth.source()).build())
}

/// The feed, with hand-over.
pub(crate) fn watch<T>(channel: T) -> ReconnectingStream<Event>
where
    T: GrpcService<Body, Future: Send> + Clone + Send + 'static,
    T::ResponseBody: http_body::Body<Data = Bytes, Error: Into<BoxError> + Send> + Send + 'static,
{
    ReconnectingStream::new(move || {
        let mut client = NotifierClient::new(channel.clone());
        async move { client.watch(Subscription { topic: TOPIC.into(), after: 0 }).await }
    })
    .hand_over(|event| Some(event.sequence))
}

/// Publishes 100 messages a second for `seconds`, and fails unless `stream` gets each once, with no gap.
pub(crate) async fn loses_nothing(
    notifier: &MockNotifier,
    stream: &mut ReconnectingStream<Event>,
    seconds: u64,
) {
    assert!(timeout(Duration::from_millis(200), stream.next()).await.is_err());
    for _ in 0..100 * seconds {
        let sequence = notifier.publish(TOPIC, 1);
        let event = timeout(Duration::from_secs(1), stream.next()).await;
        assert_eq!(event.expect("a message was lost").unwrap().unwrap().sequence, sequence);
        sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(stream.handle().gap_count(), 0);
}
