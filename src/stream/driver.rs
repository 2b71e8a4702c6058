//! The state machine behind every stream: open, read, refresh or back off, open again.
//!
//! Without hand-over it has no task and no queue. It moves only while it is polled, so a slow reader slows
//! the server.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use tonic::Status;

use super::call::{Call, Event, Messages, Setup};
use super::connection::Ending;
use super::hand_over::{HandOver, Relayed};
use super::reopen::{Plan, Reopener, Search};
use crate::rt::BoxFuture;
use crate::stream_scope::Planned;

const NO_PROVIDER: &str = "a hand-over needs the token provider, and no `AuthLayer` has shown one to this \
    stream, as happens behind a `Buffer`, a spawned task or `into_channel`; name it with `.provider(...)`";

/// Something that the reader or a handle should learn of.
pub(super) enum Step<M> {
    Message(M),
    Connected,
    /// Connected again, and what the server sent meanwhile was not received.
    Reconnected,
    HandedOver,
    Disconnected(Status),
    /// A try to open the call, or to get a token for it, has failed.
    Failed(Status),
    Reopening,
    /// A call is about to be sent.
    Calling,
    End(Option<Status>),
}

pub(super) struct Driver<M> {
    setup: Setup<M>,
    hand_over: Option<Box<dyn HandOver<M>>>,
    phase: Phase<M>,
    reopener: Reopener,
    told: Told,
}

/// What the reader has been told of the connection.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Told {
    Nothing,
    Connected,
    /// A call that the server had served has ended.
    Interrupted,
}

enum Phase<M> {
    /// About to call the user's closure.
    Start(Vec<Planned>),
    /// Waiting for the response headers, or reading messages.
    Calling(Call<M>),
    /// Looking for a token in place of a rejected one.
    Searching(BoxFuture<'static, Search>),
    /// Backing off.
    Waiting(BoxFuture<'static, ()>),
    /// All that is left is to say so.
    Ending(Option<Status>),
}

impl<M> From<Plan> for Phase<M> {
    fn from(plan: Plan) -> Self {
        match plan {
            Plan::Open(planned) => Self::Start(planned),
            Plan::Wait(wait) => Self::Waiting(wait),
            Plan::Search(search) => Self::Searching(search),
            Plan::End(status) => Self::Ending(status),
        }
    }
}

impl<M: 'static> Driver<M> {
    pub(super) fn new(setup: Setup<M>) -> Self {
        Self {
            setup,
            hand_over: None,
            phase: Phase::Start(Vec::new()),
            reopener: Reopener::default(),
            told: Told::Nothing,
        }
    }

    pub(super) fn setup_mut(&mut self) -> &mut Setup<M> {
        &mut self.setup
    }

    pub(super) fn set_hand_over(&mut self, hand_over: Box<dyn HandOver<M>>) {
        self.hand_over = Some(hand_over);
    }

    /// The short way for the usual message: the call to poll, if the stream is in a state for that. A message
    /// from it must go to [`pass`](Self::pass).
    #[inline(always)]
    pub(super) fn flowing(&mut self) -> Option<&mut Messages<M>> {
        let is_plain =
            self.setup.refusal.is_none() && self.hand_over.as_ref().is_none_or(|own| own.is_idle());
        match &mut self.phase {
            Phase::Calling(call) if is_plain => call.flowing(),
            _ => None,
        }
    }

    #[inline(always)]
    pub(super) fn pass(&mut self, message: &M) {
        if let Some(hand_over) = &mut self.hand_over {
            hand_over.note(message);
        }
        self.setup.opener.advance(message);
    }

    /// Notes that the short way has found no message, for the [`poll_step`](Self::poll_step) that follows.
    pub(super) fn note_pending(&mut self) {
        if let Phase::Calling(call) = &mut self.phase {
            call.note_pending();
        }
    }

    /// Does a hand-over's work while the reader is elsewhere. Returns when to do so again, if that is known.
    pub(super) fn tend(&mut self, cx: &mut Context<'_>) -> Option<Duration> {
        let (Phase::Calling(call), Some(hand_over)) = (&mut self.phase, &mut self.hand_over) else {
            return None;
        };
        Some(hand_over.tend(call, &mut self.setup, cx))
    }

    #[inline]
    pub(super) fn poll_step(&mut self, cx: &mut Context<'_>) -> Poll<Step<M>> {
        loop {
            let step = match &mut self.phase {
                Phase::Start(planned) => {
                    self.phase =
                        Phase::Calling(Call::open(&mut self.setup, std::mem::take(planned)));
                    Some(Step::Calling)
                }
                Phase::Calling(call) => {
                    let relayed = match &mut self.hand_over {
                        Some(hand_over) => ready!(hand_over.poll(call, &self.setup, cx)),
                        None => Relayed::Event(ready!(call.poll_event(&self.setup, cx))),
                    };
                    match relayed {
                        Relayed::Event(event) => self.on_event(event),
                        Relayed::HandedOver => Some(Step::HandedOver),
                        Relayed::Replaced(status) => Some(self.interrupted(status, true)),
                    }
                }
                Phase::Searching(search) => {
                    let search = ready!(search.as_mut().poll(cx));
                    let (plan, failure) = self.reopener.searched(&self.setup, search);
                    self.phase = plan.into();
                    failure
                        .map(Step::Failed)
                        .or(matches!(self.phase, Phase::Start(_)).then_some(Step::Reopening))
                }
                Phase::Waiting(wait) => {
                    ready!(wait.as_mut().poll(cx));
                    self.phase = Phase::Start(Vec::new());
                    Some(Step::Reopening)
                }
                Phase::Ending(Some(status)) if self.told == Told::Connected => {
                    let status = status.clone();
                    Some(self.interrupted(status, true))
                }
                Phase::Ending(status) => Some(Step::End(status.take())),
            };
            if let Some(step) = step {
                return Poll::Ready(step);
            }
        }
    }

    #[inline]
    fn on_event(&mut self, event: Event<M>) -> Option<Step<M>> {
        match event {
            Event::Message(message) => {
                self.setup.opener.advance(&message);
                Some(Step::Message(message))
            }
            Event::Headers => self.on_headers(),
            Event::End(ending, refusal) => self.on_end(&ending, refusal),
        }
    }

    fn on_headers(&mut self) -> Option<Step<M>> {
        let Phase::Calling(call) = &self.phase else { return None };
        // A provider that the user has named is trusted to have a token later.
        let has_provider =
            self.setup.provider.is_some() || call.connection().scope().knows_a_token();
        if self.hand_over.is_some() && !has_provider {
            self.phase = Phase::Ending(Some(Status::failed_precondition(NO_PROVIDER)));
            return None;
        }
        match std::mem::replace(&mut self.told, Told::Connected) {
            Told::Nothing => Some(Step::Connected),
            Told::Interrupted => Some(Step::Reconnected),
            Told::Connected => None,
        }
    }

    fn on_end(&mut self, ending: &Ending, refusal: Option<M>) -> Option<Step<M>> {
        let Phase::Calling(call) = &self.phase else { return None };
        let served = !call
            .connection()
            .life(ending, self.setup.policy.limits.healthy_after)
            .lasted
            .is_zero();
        let (plan, status) = self.reopener.ended(&self.setup, call.connection(), ending);
        self.phase = plan.into();
        let limits = &self.setup.policy.limits;
        match refusal.filter(|_| self.reopener.reconnects.has_given_up_on_refusals(limits)) {
            // Only the message can tell the reader why. The cursor does not move past it.
            Some(message) => Some(Step::Message(message)),
            None => Some(self.interrupted(status, served)),
        }
    }

    fn interrupted(&mut self, status: Status, served: bool) -> Step<M> {
        let connected = self.told == Told::Connected;
        if connected || served {
            self.told = Told::Interrupted;
        }
        if connected { Step::Disconnected(status) } else { Step::Failed(status) }
    }
}
