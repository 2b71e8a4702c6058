//! The state machine behind every stream: open, read, refresh or back off, open again.
//!
//! It has no task and no queue. It moves only while it is polled, so a slow reader slows the server.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::stream::BoxStream;
use tokio::time::{Sleep, sleep};
use tonic::Status;

use super::connection::{Connection, Ending};
use super::policy::ReconnectPolicy;
use super::reopen::{Plan, Reopener, Search};
use crate::retry::Attempt;
use crate::rt::BoxFuture;

pub(super) type Messages<M> = BoxStream<'static, Result<M, Status>>;
pub(super) type Opening<M> = BoxFuture<'static, Result<Messages<M>, Status>>;

/// The user's half: how to open the call, and where it has got to.
pub(super) trait Opener<M>: Send {
    fn open(&mut self) -> Opening<M>;
    fn advance(&mut self, message: &M);
}

type IsRejection<M> = Box<dyn Fn(&M) -> bool + Send>;

/// Something that the reader or a handle should learn of.
pub(super) enum Step<M> {
    Message(M),
    Connected,
    Disconnected(Status),
    /// A try to open the call, or to get a token for it, has failed.
    Failed(Status),
    Reopening,
    End(Option<Status>),
}

pub(super) struct Driver<M> {
    opener: Box<dyn Opener<M>>,
    pub(super) policy: ReconnectPolicy,
    pub(super) is_rejection: Option<IsRejection<M>>,
    phase: Phase<M>,
    reopener: Reopener,
}

enum Phase<M> {
    /// About to call the user's closure.
    Start(Option<Attempt>),
    /// Waiting for the response headers.
    Opening(Opening<M>, Connection),
    /// Reading messages.
    Open(Messages<M>, Connection),
    /// Looking for a token in place of a rejected one.
    Searching(BoxFuture<'static, Search>),
    /// Backing off.
    Waiting(Pin<Box<Sleep>>),
    /// All that is left is to say so.
    Ending(Option<Status>),
}

impl<M> From<Plan> for Phase<M> {
    fn from(plan: Plan) -> Self {
        match plan {
            Plan::Open(attempt) => Self::Start(attempt),
            Plan::Wait(wait) => Self::Waiting(Box::pin(sleep(wait))),
            Plan::Search(search) => Self::Searching(search),
            Plan::End(status) => Self::Ending(status),
        }
    }
}

impl<M: 'static> Driver<M> {
    pub(super) fn new(opener: Box<dyn Opener<M>>) -> Self {
        Self {
            opener,
            policy: ReconnectPolicy::default(),
            is_rejection: None,
            phase: Phase::Start(None),
            reopener: Reopener::default(),
        }
    }

    #[inline]
    pub(super) fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Step<M>> {
        let Phase::Open(messages, connection) = &mut self.phase else {
            return self.poll_closed(cx);
        };
        let ending = match messages.as_mut().poll_next(cx) {
            Poll::Ready(Some(Ok(message))) => {
                if !self.is_rejection.as_ref().is_some_and(|is_rejection| is_rejection(&message)) {
                    connection.on_message();
                    self.opener.advance(&message);
                    return Poll::Ready(Step::Message(message));
                }
                Ending::Refused
            }
            Poll::Ready(Some(Err(status))) => Ending::Error(status),
            Poll::Ready(None) => Ending::Clean,
            Poll::Pending => ready!(connection.poll_silence(self.policy.idle_timeout, cx)),
        };
        self.phase = self.reopener.ended(&self.policy, connection, &ending).into();
        Poll::Ready(Step::Disconnected(ending.status()))
    }

    #[cold]
    fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<Step<M>> {
        loop {
            match &mut self.phase {
                Phase::Start(planned) => {
                    let connection = Connection::new(planned.take());
                    let opening = connection.scope().enter(|| self.opener.open());
                    self.phase = Phase::Opening(Box::pin(opening), connection);
                }
                Phase::Opening(opening, connection) => {
                    let ending = match opening.as_mut().poll(cx) {
                        Poll::Ready(Ok(messages)) => {
                            let mut connection =
                                std::mem::replace(connection, Connection::new(None));
                            connection.on_headers();
                            self.phase = Phase::Open(messages, connection);
                            return Poll::Ready(Step::Connected);
                        }
                        Poll::Ready(Err(status)) => Ending::Error(status),
                        Poll::Pending => {
                            ready!(connection.poll_silence(self.policy.idle_timeout, cx))
                        }
                    };
                    self.phase = self.reopener.ended(&self.policy, connection, &ending).into();
                    return Poll::Ready(Step::Failed(ending.status()));
                }
                Phase::Open(..) => return self.poll_step(cx),
                Phase::Searching(search) => {
                    let search = ready!(search.as_mut().poll(cx));
                    let (plan, failure) = self.reopener.searched(&self.policy, search);
                    self.phase = plan.into();
                    match (failure, &self.phase) {
                        (Some(status), _) => return Poll::Ready(Step::Failed(status)),
                        (None, Phase::Start(_)) => return Poll::Ready(Step::Reopening),
                        (None, _) => {}
                    }
                }
                Phase::Waiting(wait) => {
                    ready!(wait.as_mut().poll(cx));
                    self.phase = Phase::Start(None);
                    return Poll::Ready(Step::Reopening);
                }
                Phase::Ending(status) => return Poll::Ready(Step::End(status.take())),
            }
        }
    }
}
