use std::fmt;
use std::hash::Hash;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::{FusedStream, Stream, StreamExt as _};
use tonic::{Response, Status};

use super::call::{Explanation, Opener, Opening, Setup};
use super::driver::Driver;
use super::hand_over::Relay;
use super::handle::StreamHandle;
use super::policy::ReconnectPolicy;
use super::reader::{Reader, StreamEvent};
use crate::provider::CurrentTokenProvider;
use crate::recovery::Limits;
use crate::retry::{Account, Route};
use crate::token::Membership;

/// A server stream that opens itself again after a rejection, a restart or a lost connection.
///
/// It starts when it is first polled, and `next()` is safe in `select!`. An error is its last item.
/// Dropping it cancels the call. The [module](super) has an example.
///
/// Without a [hand-over](Self::hand_over), the stream spawns no task and queues no messages, so a
/// slow reader slows the server through HTTP/2 flow control. If one token's expiry ends several
/// streams, they share one refresh.
///
/// The stream waits out an outage of the source or the store. It ends if the login is refused or
/// has ended, or if the manager is shut down and has no usable token. A logout ends a back-off at
/// once, and also ends a stream that has a hand-over. Any other open call runs on until it ends.
///
/// If the closure that opens the call first makes a unary call, and the server rejects that, the
/// layer does not replay it. The stream runs the whole closure again.
#[must_use = "streams do nothing unless polled"]
pub struct ReconnectingStream<M>(Reader<M>);

impl<M: 'static> ReconnectingStream<M> {
    /// A stream that calls `open` for each connection. Messages that the server sends between two
    /// connections are lost.
    pub fn new<F, Fut, S>(mut open: F) -> Self
    where
        F: FnMut() -> Fut + Send + 'static,
        Fut: Future<Output = Result<Response<S>, Status>> + Send + 'static,
        S: Stream<Item = Result<M, Status>> + Send + 'static,
    {
        Self::resuming((), move |()| open(), |(), _| ())
    }

    /// A stream that resumes from a cursor after each reconnect. `advance` updates the cursor with
    /// each message as it is delivered, and `open` gets the current cursor for each connection.
    pub fn resuming<C, F, Fut, S, A>(cursor: C, open: F, advance: A) -> Self
    where
        C: Clone + Send + 'static,
        F: FnMut(C) -> Fut + Send + 'static,
        Fut: Future<Output = Result<Response<S>, Status>> + Send + 'static,
        S: Stream<Item = Result<M, Status>> + Send + 'static,
        A: FnMut(&mut C, &M) + Send + 'static,
    {
        Self::with_opener(Box::new(Resume { cursor, open, advance }))
    }

    pub(super) fn with_opener(opener: Box<dyn Opener<M>>) -> Self {
        Self(Reader::new(Driver::new(Setup {
            opener,
            policy: ReconnectPolicy::default(),
            refusal: None,
            provider: None,
            membership: Membership::default(),
        })))
    }

    /// Sets when the stream reconnects, and when it gives up.
    pub fn policy(self, policy: ReconnectPolicy) -> Self {
        self.configure(|setup| {
            setup
                .membership
                .terms(|terms| terms.allows_subject_change = policy.allow_subject_change);
            setup.policy = policy;
        })
    }

    /// Tells the stream which provider the channel takes its tokens from. This puts no token on the
    /// call: the channel still needs its [`AuthLayer`](crate::AuthLayer).
    ///
    /// A stream usually learns the provider from that layer. It cannot if the call moves to another
    /// task before it reaches the layer, as it does behind a `tower::buffer`, a spawned task or
    /// `into_channel`. In that case [`hand_over`](Self::hand_over) and
    /// [`rejected_if`](Self::rejected_if) work only if you name the provider here. So does the
    /// stream's tie to its login: without it, a call that it opens after a logout is a new call, which
    /// starts a login or goes as the next user.
    ///
    /// When the layer runs in another task, the stream recovers from a rejection by status even if
    /// you name no provider. But even if you name one, it cannot cancel a request stream that your
    /// closure has opened, and a hand-over does not replace a next token that the server keeps
    /// rejecting.
    pub fn provider(self, provider: impl CurrentTokenProvider) -> Self {
        let (account, limits) = (Account::new(Arc::new(provider)), Limits::default());
        let route = |membership| Route { account, name: "".into(), limits, membership };
        self.configure(|setup| setup.provider = Some(route(setup.membership.clone())))
    }

    /// Treats a message that passes `test` as a rejection of the token, and does not deliver it.
    /// Use it for a server that rejects a token with a message and not a status, as etcd does.
    ///
    /// If five calls in a row are rejected like this as soon as they open, the request is probably
    /// forbidden. The stream then delivers the last such message, so that the reader learns why,
    /// and ends with an error. If you set [`max_rejections`](ReconnectPolicy::max_rejections), that
    /// limit applies instead, and the message is not delivered.
    pub fn rejected_if(self, test: impl Fn(&M) -> bool + Send + 'static) -> Self {
        let refusal = move |message: &M| test(message).then_some(Explanation::Message);
        self.configure(|setup| setup.refusal = Some(Box::new(refusal)))
    }

    /// Like [`rejected_if`](Self::rejected_if), but `reason` returns the server's explanation for a
    /// message that rejects the token, and `None` for any other message.
    ///
    /// Such a message is never delivered. If the stream gives up, its error quotes the explanation.
    pub fn rejected_because(self, reason: impl Fn(&M) -> Option<String> + Send + 'static) -> Self {
        let refusal = move |message: &M| reason(message).map(Explanation::Words);
        self.configure(|setup| setup.refusal = Some(Box::new(refusal)))
    }

    /// Moves the stream to each new token before the old one expires, so that no message is lost
    /// when the server cuts the old call at the expiry.
    ///
    /// When the provider has a new token, the stream opens a second call with it. It closes the
    /// first call once the second is known to deliver. A message can arrive on both calls, so `id`
    /// must return the same value for both copies, and the stream then delivers only one. Return
    /// `None` for a message that has no identity, such as a heartbeat.
    ///
    /// The server must put a call's subscriptions into effect within a second, and send each message
    /// within 4 seconds. If it allows only one call at a time, each hand-over reports a gap. If the
    /// stream does not know its [provider](Self::provider), it ends with `FAILED_PRECONDITION`.
    ///
    /// The stream runs one task for hand-overs. While both calls are open, it buffers up to
    /// [`hand_over_buffer`](ReconnectPolicy::hand_over_buffer) messages from each. It remembers the
    /// last 1,024 ids, and around a hand-over up to twice `hand_over_buffer` more. If the second
    /// call starts with older messages than those, you get them twice.
    ///
    /// # What the reader gets
    ///
    /// While both calls are open, the reader gets the first call's messages with no pause. A
    /// message that only the second call brings, such as a greeting, is delivered at the switch.
    /// The stream drops no message that has arrived, unless it is a repeat.
    ///
    /// The stream switches after about 5 seconds in which both calls bring the same messages, or
    /// both are silent. If the server has sent no response headers on the second call, the stream
    /// keeps both until the first ends, unless other streams wait for their turn. If the server
    /// ends the first call with any status, the stream goes on with the second.
    ///
    /// # When the second call opens
    ///
    /// The stream looks for a new token at least once a second. It then waits a random time of up
    /// to 30 seconds, and at most a quarter of what the old token has left. If that token has more
    /// than 10 minutes left or no known expiry, the wait is at most a second, because the token may
    /// be about to be revoked.
    ///
    /// Streams that share a layer's service or a token take turns, but a stream goes out of turn in
    /// the last 800 ms of its token.
    ///
    /// If the second call fails, the stream tries again after 100 ms, and that wait doubles up to 5
    /// seconds. If the server keeps rejecting the new token, the stream asks for another once the
    /// old token is in its last minute and in the second half of its life.
    ///
    /// # When time is short
    ///
    /// If the old token is about to expire, the stream allows the server less time than stated
    /// above:
    ///
    /// - Subscriptions get a quarter of what the token has left, but at least 200 ms.
    /// - Subscriptions and late messages together get half of what it has left, divided among the
    ///   turns that waiting streams still need. They get at least 400 ms if the token lasts that
    ///   long.
    ///
    /// If a `NotifierStream` has a change of topics waiting, a late message gets one second in
    /// place of four.
    pub fn hand_over<I>(mut self, id: impl Fn(&M) -> Option<I> + Send + 'static) -> Self
    where
        M: Send,
        I: Hash + Eq + Clone + Send + 'static,
    {
        self.0.set_hand_over(Box::new(Relay::new(id)));
        self
    }

    fn configure(mut self, change: impl FnOnce(&mut Setup<M>)) -> Self {
        self.0.configure(|driver| change(driver.setup_mut()));
        self
    }

    /// A handle that reads the stream's state, and stops it.
    pub fn handle(&self) -> StreamHandle {
        self.0.handle()
    }

    /// Makes the stream yield an event at each connect and disconnect, in order with its messages.
    pub fn with_events(self) -> WithEvents<M> {
        WithEvents(self)
    }
}

impl<M: 'static> Stream for ReconnectingStream<M> {
    type Item = Result<M, Status>;

    #[inline(always)]
    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_message(cx)
    }
}

impl<M: 'static> FusedStream for ReconnectingStream<M> {
    fn is_terminated(&self) -> bool {
        self.0.is_stopped()
    }
}

impl<M> fmt::Debug for ReconnectingStream<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReconnectingStream").finish_non_exhaustive()
    }
}

/// A stream's messages with its connects and disconnects, in order.
///
/// `Connected` and `Disconnected` alternate. A call that fails before its response headers yields
/// neither, and shows only in [`StreamHandle::last_error`]. A hand-over that loses no message
/// yields neither too.
#[derive(Debug)]
#[must_use = "streams do nothing unless polled"]
pub struct WithEvents<M>(ReconnectingStream<M>);

impl<M: 'static> Stream for WithEvents<M> {
    type Item = Result<StreamEvent<M>, Status>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.0.poll_event(cx)
    }
}

struct Resume<C, F, A> {
    cursor: C,
    open: F,
    advance: A,
}

impl<M, C, F, Fut, S, A> Opener<M> for Resume<C, F, A>
where
    C: Clone + Send,
    F: FnMut(C) -> Fut + Send,
    Fut: Future<Output = Result<Response<S>, Status>> + Send + 'static,
    S: Stream<Item = Result<M, Status>> + Send + 'static,
    A: FnMut(&mut C, &M) + Send,
{
    fn open(&mut self) -> Opening<M> {
        let response = (self.open)(self.cursor.clone());
        Box::pin(async { Ok(response.await?.into_inner().boxed()) })
    }

    fn advance(&mut self, message: &M) {
        (self.advance)(&mut self.cursor, message);
    }
}
