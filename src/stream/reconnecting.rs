use std::fmt;
use std::hash::Hash;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::stream::{FusedStream, Stream, StreamExt as _};
use tonic::{Response, Status};

use super::call::{Opener, Opening, Setup};
use super::driver::Driver;
use super::hand_over::Relay;
use super::handle::StreamHandle;
use super::policy::ReconnectPolicy;
use super::reader::{Reader, StreamEvent};
use crate::provider::CurrentTokenProvider;
use crate::recovery::Limits;
use crate::retry::{Account, Route};

/// A server stream that opens itself again after a rejection, a restart or a lost connection.
///
/// It starts when it is first polled, and `next()` is safe in `select!`. An error is its last item.
/// Dropping it cancels the call. The [module](super) has an example.
#[must_use = "streams do nothing unless polled"]
pub struct ReconnectingStream<M>(Reader<M>);

impl<M: 'static> ReconnectingStream<M> {
    /// A stream that calls `open` for each connection. What the server sends between two is lost.
    pub fn new<F, Fut, S>(mut open: F) -> Self
    where
        F: FnMut() -> Fut + Send + 'static,
        Fut: Future<Output = Result<Response<S>, Status>> + Send + 'static,
        S: Stream<Item = Result<M, Status>> + Send + 'static,
    {
        Self::resuming((), move |()| open(), |(), _| ())
    }

    /// A stream that goes on where it was. `advance` updates the cursor with each message as it is
    /// delivered, and `open` gets the cursor for each connection.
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
        })))
    }

    /// Sets when the stream reconnects, and when it gives up.
    pub fn policy(self, policy: ReconnectPolicy) -> Self {
        self.configure(|setup| setup.policy = policy)
    }

    /// Names the provider of the channel's tokens.
    ///
    /// A stream usually learns that from the [`AuthLayer`](crate::AuthLayer) that its call passes through.
    /// It cannot if the call leaves the task first: behind a `tower::buffer`, a spawned task or
    /// `into_channel`. [`hand_over`](Self::hand_over) and [`rejected_if`](Self::rejected_if) then need this.
    pub fn provider(self, provider: impl CurrentTokenProvider) -> Self {
        let route = Route {
            account: Account::new(Arc::new(provider)),
            method: "".into(),
            limits: Limits::default(),
        };
        self.configure(|setup| setup.provider = Some(route))
    }

    /// Treats a message that passes `test` as a rejection of the token, for servers that refuse
    /// in-band, as etcd does. Such a message is not delivered.
    ///
    /// If five calls in a row are refused like this as soon as they open, the request is probably
    /// forbidden. The stream then delivers the last such message, so that the reader learns why, and ends
    /// with an error.
    pub fn rejected_if(self, test: impl Fn(&M) -> bool + Send + 'static) -> Self {
        self.rejected_because(move |message| test(message).then(String::new))
    }

    /// Like [`rejected_if`](Self::rejected_if), for a message for which `reason` gives the server's words.
    /// No such message is ever delivered: the stream's error quotes the words.
    pub fn rejected_because(self, reason: impl Fn(&M) -> Option<String> + Send + 'static) -> Self {
        self.configure(|setup| setup.refusal = Some(Box::new(reason)))
    }

    /// Moves the stream to each new token before the old one expires, so that a server which cuts the call at
    /// the expiry costs no message.
    ///
    /// The stream opens a second call, and closes the first when the second is known to deliver. `id` gives
    /// what identifies a message on both calls, so that it is delivered once. It gives `None` for a message
    /// that has no identity, such as a heartbeat.
    ///
    /// This assumes that the server allows two calls at once, and puts a call's subscriptions into effect
    /// within a second. The stream runs one task for this, and reads up to
    /// [`hand_over_limit`](ReconnectPolicy::hand_over_limit) messages ahead while both calls are open. It keeps
    /// the last 1,024 ids, and around a hand-over twice that limit more.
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

    /// The same stream with each connect and disconnect in its place among the messages.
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

/// A stream's messages with its connects and disconnects, in order. `Connected` and `Disconnected`
/// alternate: a try that never got its headers shows only in [`StreamHandle::last_error`]. A
/// hand-over that loses nothing shows as neither.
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

    fn has_cursor(&self) -> bool {
        size_of::<C>() > 0
    }
}
