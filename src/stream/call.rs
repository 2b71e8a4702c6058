//! One call of a stream, read as a series of events.

use std::task::{Context, Poll, ready};

use futures_util::stream::BoxStream;
use tonic::Status;

use super::connection::{Connection, Ending};
use super::policy::ReconnectPolicy;
use crate::retry::Route;
use crate::rt::BoxFuture;
use crate::stream_scope::{Planned, StreamScope};
use crate::token::Membership;

pub(crate) type Messages<M> = BoxStream<'static, Result<M, Status>>;
pub(crate) type Opening<M> = BoxFuture<'static, Result<Messages<M>, Status>>;

/// The user's half: how to open the call, and where it has got to.
pub(crate) trait Opener<M>: Send {
    fn open(&mut self) -> Opening<M>;
    fn advance(&mut self, message: &M);
    /// A number that grows whenever the open calls are sent a change of topics.
    fn subscriptions(&self) -> u64 {
        0
    }

    /// Sends them no further change for as long as the result lives.
    fn hold_changes(&self) -> Option<HeldChanges> {
        None
    }
}

/// Says whether a change of topics is being held back.
pub(crate) type HeldChanges = Box<dyn Fn() -> bool + Send>;

/// Says whether a message rejects the token, and what explains that.
pub(crate) type Refusal<M> = Box<dyn Fn(&M) -> Option<Explanation> + Send>;

/// What tells the reader why, if the stream gives up on refusals.
pub(crate) enum Explanation {
    /// The message itself, which is delivered.
    Message,
    /// The server's words, which the error quotes. They may be empty.
    Words(String),
}

/// All that the user has given a stream.
pub(crate) struct Setup<M> {
    pub(crate) opener: Box<dyn Opener<M>>,
    pub(crate) policy: ReconnectPolicy,
    pub(crate) refusal: Option<Refusal<M>>,
    /// The provider to use if no layer shows its own.
    pub(crate) provider: Option<Route>,
    pub(crate) membership: Membership,
}

pub(crate) enum Event<M> {
    Headers,
    Message(M),
    /// With the message that refused the token, if that is the only explanation.
    End(Ending, Option<M>),
}

/// Dropping it cancels the call.
pub(crate) struct Call<M> {
    state: State<M>,
    connection: Connection,
    /// Whether the reader has just found no message. To ask again at once would undo a yield.
    was_pending: bool,
}

enum State<M> {
    Opening(Opening<M>),
    Open(Messages<M>),
}

impl<M: 'static> Call<M> {
    pub(crate) fn open(setup: &mut Setup<M>, planned: Vec<Planned>) -> Self {
        let connection = Connection::new(StreamScope::new(planned, setup.membership.clone()));
        let admitted = setup
            .membership
            .check()
            .and_then(|()| connection.scope().assume(setup.provider.as_ref()));
        let opening: Opening<M> = match admitted {
            Ok(()) => Box::pin(connection.scope().enter(|| setup.opener.open())),
            Err(error) => Box::pin(async { Err(error.into()) }),
        };
        Self { state: State::Opening(opening), connection, was_pending: false }
    }

    pub(crate) fn connection(&self) -> &Connection {
        &self.connection
    }

    pub(crate) fn connection_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }

    /// The messages, if the next one needs no more than passing on.
    #[inline]
    pub(crate) fn flowing(&mut self) -> Option<&mut Messages<M>> {
        match &mut self.state {
            State::Open(messages) if self.connection.is_flowing() => Some(messages),
            _ => None,
        }
    }

    pub(crate) fn note_pending(&mut self) {
        self.was_pending = true;
    }

    /// It must not be polled after its end.
    pub(crate) fn poll_event(&mut self, setup: &Setup<M>, cx: &mut Context<'_>) -> Poll<Event<M>> {
        let opened = match &mut self.state {
            State::Open(messages) => {
                let polled = match std::mem::take(&mut self.was_pending) {
                    true => Poll::Pending,
                    false => messages.as_mut().poll_next(cx),
                };
                return self.on_polled(polled, setup, cx);
            }
            State::Opening(opening) => opening.as_mut().poll(cx),
        };
        // The provider may have had no token when the call was made.
        if let Err(error) = self.connection.scope().assume(setup.provider.as_ref()) {
            return Poll::Ready(Event::End(Ending::Error(error.into()), None));
        }
        match opened {
            Poll::Ready(Ok(messages)) => {
                self.state = State::Open(messages);
                self.connection.on_headers();
                Poll::Ready(Event::Headers)
            }
            Poll::Ready(Err(status)) => Poll::Ready(Event::End(Ending::Error(status), None)),
            Poll::Pending => self.on_polled(Poll::Pending, setup, cx),
        }
    }

    /// The event for what a poll of the messages gave.
    fn on_polled(
        &mut self,
        polled: Poll<Option<Result<M, Status>>>,
        setup: &Setup<M>,
        cx: &mut Context<'_>,
    ) -> Poll<Event<M>> {
        let ending = match polled {
            Poll::Ready(Some(Ok(message))) => {
                match setup.refusal.as_ref().and_then(|refusal| refusal(&message)) {
                    Some(Explanation::Message) => {
                        return Poll::Ready(Event::End(self.connection.refused(""), Some(message)));
                    }
                    Some(Explanation::Words(words)) => self.connection.refused(&words),
                    None => {
                        self.connection.on_message();
                        return Poll::Ready(Event::Message(message));
                    }
                }
            }
            Poll::Ready(Some(Err(status))) => Ending::Error(status),
            Poll::Ready(None) => Ending::Clean,
            Poll::Pending => ready!(self.connection.poll_silence(setup.policy.idle_timeout, cx)),
        };
        Poll::Ready(Event::End(ending, None))
    }
}
