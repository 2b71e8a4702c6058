use std::fmt;
use std::hash::Hash;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream, FusedStream, Stream, StreamExt as _};
use tonic::{Response, Status};

use super::call::{HeldChanges, Opener, Opening};
use super::handle::StreamHandle;
use super::policy::ReconnectPolicy;
use super::reconnecting::{ReconnectingStream, WithEvents};
use super::subscriptions::{Change, Subscriptions};
use crate::provider::CurrentTokenProvider;
use crate::rt::Mutex;

/// A [`ReconnectingStream`] for a bidirectional call whose requests subscribe to topics of type `K`.
///
/// On each new connection, the stream subscribes once to every current topic, in the topics' sort
/// order. After that it sends each change of topics as you make it. If you undo a change before it
/// is sent, the stream sends nothing for it.
///
/// ```
/// use futures_util::TryStreamExt;
/// use tonic_reauth::stream::NotifierStream;
/// # use tonic_reauth::testing::proto::{notifier_client::NotifierClient, subscribe_request::Change, *};
/// # use tonic_reauth::{AuthLayer, TokenManager, testing::MockServer};
///
/// # #[tokio::main] async fn main() -> Result<(), tonic_reauth::BoxError> {
/// # let server = MockServer::start().await?;
/// # server.notifier().publish("news", 1);
/// # let tokens = TokenManager::builder(server.auth().source()).build();
/// # let client = NotifierClient::new(AuthLayer::new(tokens).connect_lazy(server.endpoint())?);
/// let request = |change| SubscribeRequest { change: Some(change) };
/// let mut events = NotifierStream::builder()
///     .subscribe(move |topic: String, ()| request(Change::Subscribe(Subscription { topic, after: 0 })))
///     .unsubscribe(move |topic| request(Change::Unsubscribe(topic)))
///     .open(move |requests, ()| {
///         let mut client = client.clone();
///         async move { client.subscribe(requests).await }
///     });
/// events.subscriptions().subscribe("news");
/// assert_eq!(events.try_next().await?.unwrap().topic, "news");
/// # Ok(()) }
/// ```
#[must_use = "streams do nothing unless polled"]
pub struct NotifierStream<K, M> {
    stream: ReconnectingStream<M>,
    subscriptions: Subscriptions<K>,
}

impl<K: Ord + Clone + Send + 'static, M: 'static> NotifierStream<K, M> {
    /// A stream that calls `open` for each connection, with the requests to send on it. `subscribe`
    /// and `unsubscribe` build the request for one topic. [`builder`](Self::builder) does the same
    /// with named steps.
    pub fn new<R, F, Fut, S>(
        mut open: F,
        mut subscribe: impl FnMut(K) -> R + Send + 'static,
        unsubscribe: impl FnMut(K) -> R + Send + 'static,
    ) -> Self
    where
        R: Send + 'static,
        F: FnMut(NotifierRequests<R>) -> Fut + Send + 'static,
        Fut: Future<Output = Result<Response<S>, Status>> + Send + 'static,
        S: Stream<Item = Result<M, Status>> + Send + 'static,
    {
        let subscribe = move |topic, (): &()| subscribe(topic);
        Self::resuming((), move |requests, ()| open(requests), subscribe, unsubscribe, |(), _| ())
    }

    /// A stream that resumes from a cursor after each reconnect. `advance` updates the cursor with
    /// each message as it is delivered, and `open` and `subscribe` get the current cursor.
    ///
    /// If the server numbers each topic's messages separately, use a map from topic to position as
    /// the cursor. [`builder`](Self::builder) does the same with named steps.
    pub fn resuming<C, R, F, Fut, S, A>(
        cursor: C,
        open: F,
        subscribe: impl FnMut(K, &C) -> R + Send + 'static,
        unsubscribe: impl FnMut(K) -> R + Send + 'static,
        advance: A,
    ) -> Self
    where
        C: Clone + Send + 'static,
        R: Send + 'static,
        F: FnMut(NotifierRequests<R>, C) -> Fut + Send + 'static,
        Fut: Future<Output = Result<Response<S>, Status>> + Send + 'static,
        S: Stream<Item = Result<M, Status>> + Send + 'static,
        A: FnMut(&mut C, &M) + Send + 'static,
    {
        let subscriptions = Subscriptions::new();
        let writer = Arc::new(Mutex::new(Writer { cursor, subscribe, unsubscribe }));
        let opener = Subscriber { topics: subscriptions.clone(), writer, open, advance };
        let stream = ReconnectingStream::with_opener(Box::new(opener));
        Self { stream, subscriptions }
    }

    /// A handle that changes the topics at any time.
    pub fn subscriptions(&self) -> Subscriptions<K> {
        self.subscriptions.clone()
    }

    /// See [`ReconnectingStream::policy`].
    pub fn policy(self, policy: ReconnectPolicy) -> Self {
        Self { stream: self.stream.policy(policy), ..self }
    }

    /// See [`ReconnectingStream::rejected_if`].
    pub fn rejected_if(self, test: impl Fn(&M) -> bool + Send + 'static) -> Self {
        Self { stream: self.stream.rejected_if(test), ..self }
    }

    /// See [`ReconnectingStream::rejected_because`].
    pub fn rejected_because(self, reason: impl Fn(&M) -> Option<String> + Send + 'static) -> Self {
        Self { stream: self.stream.rejected_because(reason), ..self }
    }

    /// See [`ReconnectingStream::provider`].
    pub fn provider(self, provider: impl CurrentTokenProvider) -> Self {
        Self { stream: self.stream.provider(provider), ..self }
    }

    /// See [`ReconnectingStream::hand_over`]. The second call subscribes to the current topics. If
    /// you change the topics during a hand-over, the stream holds the change back until it has
    /// switched calls, for about 3 seconds at most.
    ///
    /// Ids must be unique across topics. If the server numbers each topic's messages separately,
    /// include the topic in the id.
    pub fn hand_over<I>(self, id: impl Fn(&M) -> Option<I> + Send + 'static) -> Self
    where
        M: Send,
        I: Hash + Eq + Clone + Send + 'static,
    {
        Self { stream: self.stream.hand_over(id), ..self }
    }

    /// See [`ReconnectingStream::handle`].
    pub fn handle(&self) -> StreamHandle {
        self.stream.handle()
    }

    /// See [`ReconnectingStream::with_events`].
    pub fn with_events(self) -> WithEvents<M> {
        self.stream.with_events()
    }
}

impl<K, M: 'static> Stream for NotifierStream<K, M> {
    type Item = Result<M, Status>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.stream.poll_next_unpin(cx)
    }
}

impl<K, M: 'static> FusedStream for NotifierStream<K, M> {
    fn is_terminated(&self) -> bool {
        self.stream.is_terminated()
    }
}

impl<K: fmt::Debug, M> fmt::Debug for NotifierStream<K, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NotifierStream")
            .field("subscriptions", &self.subscriptions)
            .finish_non_exhaustive()
    }
}

/// The requests of one connection of a [`NotifierStream`], to pass to the generated client.
pub struct NotifierRequests<R>(BoxStream<'static, R>);

impl<R> Stream for NotifierRequests<R> {
    type Item = R;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<R>> {
        self.0.poll_next_unpin(cx)
    }
}

impl<R> fmt::Debug for NotifierRequests<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NotifierRequests").finish_non_exhaustive()
    }
}

/// Opens each call with a stream of requests of its own.
struct Subscriber<K, W, F, A> {
    topics: Subscriptions<K>,
    writer: Arc<Mutex<W>>,
    open: F,
    advance: A,
}

impl<K, M, C, R, S, U, F, Fut, T, A> Opener<M> for Subscriber<K, Writer<C, S, U>, F, A>
where
    K: Ord + Clone + Send + 'static,
    C: Clone + Send + 'static,
    R: Send + 'static,
    S: FnMut(K, &C) -> R + Send + 'static,
    U: FnMut(K) -> R + Send + 'static,
    F: FnMut(NotifierRequests<R>, C) -> Fut + Send,
    Fut: Future<Output = Result<Response<T>, Status>> + Send + 'static,
    T: Stream<Item = Result<M, Status>> + Send + 'static,
    A: FnMut(&mut C, &M) + Send,
    M: 'static,
{
    fn open(&mut self) -> Opening<M> {
        let (topics, writer) = (self.topics.clone(), self.writer.clone());
        let (cursor, connection) = (writer.lock().cursor.clone(), topics.connect());
        let hang_up = HangUp(topics.clone(), connection);
        let requests = stream::poll_fn(move |cx| topics.poll_changes(connection, cx))
            .flat_map(move |changes| stream::iter(writer.lock().write(changes)));
        let response = (self.open)(NotifierRequests(requests.boxed()), cursor);
        Box::pin(async move {
            let keep = move |_: &Result<M, Status>| {
                let _ = &hang_up;
            };
            Ok(response.await?.into_inner().inspect(keep).boxed())
        })
    }

    fn advance(&mut self, message: &M) {
        (self.advance)(&mut self.writer.lock().cursor, message);
    }

    fn subscriptions(&self) -> u64 {
        self.topics.changes()
    }

    fn hold_changes(&self) -> Option<HeldChanges> {
        let hold = self.topics.hold_changes();
        Some(Box::new(move || hold.has_changes()))
    }
}

struct Writer<C, S, U> {
    cursor: C,
    subscribe: S,
    unsubscribe: U,
}

impl<C, S, U> Writer<C, S, U> {
    /// Builds all the requests at once. Were they built one by one, the answers to the first could
    /// move a cursor that the topics share past events that the others still lack.
    fn write<K, R>(&mut self, changes: impl IntoIterator<Item = (K, Change)>) -> Vec<R>
    where
        S: FnMut(K, &C) -> R,
        U: FnMut(K) -> R,
    {
        let request = |(topic, change)| match change {
            Change::Subscribe => (self.subscribe)(topic, &self.cursor),
            Change::Unsubscribe => (self.unsubscribe)(topic),
        };
        changes.into_iter().map(request).collect()
    }
}

/// Lives as long as a connection, and ends its requests.
struct HangUp<K>(Subscriptions<K>, u64);

impl<K> Drop for HangUp<K> {
    fn drop(&mut self) {
        self.0.disconnect(self.1);
    }
}
