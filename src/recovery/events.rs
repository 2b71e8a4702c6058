//! What goes into the [machine](super::machine), and what comes out.

use std::time::Duration;

use tokio::time::Instant;

use super::budget::Claim;
use super::trouble::{RouteRecord, Trouble};
use crate::challenge::ClaimsChallenge;
use crate::token::{Snapshot, Token};

/// What the user allows one call.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) patience: Duration,
    /// `None` leaves the number to the patience.
    pub(crate) max_retries: Option<u32>,
    pub(crate) if_no_login: IfNoLogin,
}

/// What a call does if nobody is logged in. See [`AuthLayer::if_no_login`](crate::AuthLayer::if_no_login).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum IfNoLogin {
    /// It starts a login, and waits for that.
    #[default]
    LogIn,
    /// It goes out with no token. If the server rejects it, the caller gets the rejection. To log in, call
    /// [`TokenManager::get`](crate::TokenManager::get) or [`set_tokens`](crate::TokenManager::set_tokens).
    Anonymous,
    /// It goes out with no token. If the server rejects it, it starts a login, and is sent again if it can
    /// be replayed.
    AnonymousThenLogIn,
}

impl Default for Limits {
    fn default() -> Self {
        Self { patience: Duration::from_secs(5), max_retries: None, if_no_login: IfNoLogin::LogIn }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Event {
    /// `had_worked` says whether a server had accepted the token when it was sent.
    Rejected {
        token: Token,
        had_worked: bool,
        how: Rejection,
    },
    /// The attempt never reached a server.
    Unsent,
    /// The server did not process it, and closed the connection for an error in this or another request.
    Blamed {
        is_large: bool,
    },
    Answered(Answer),
    /// The provider did not answer within the step's limit.
    Unanswered,
    TimePassed,
}

impl Event {
    pub(crate) fn trouble(&self) -> Option<Trouble> {
        match self {
            Self::Rejected { how, .. } if !how.cut => Some(Trouble::Rejection),
            Self::Unanswered => Some(Trouble::Rejection),
            Self::Unsent => Some(Trouble::Unsent),
            Self::Answered(Answer::Outage { .. }) => Some(Trouble::Outage),
            _ => None,
        }
    }
}

/// How an attempt was rejected.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rejection {
    /// The caller gets this rejection, and a refresh can only serve the next call.
    pub(crate) is_final: bool,
    /// It came after a message. Some routes treat every token like that, so it says little of this one.
    pub(crate) cut: bool,
    /// It could not be read, so the connection may just have broken.
    pub(crate) is_guess: bool,
    /// What the server wants of the next token.
    pub(crate) claims: Option<ClaimsChallenge>,
}

/// What the provider said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Issued,
    /// Another token, which existed already.
    Adopted,
    /// It has no other token.
    NoOther,
    /// It will get no other just now, because its last ones did not help.
    NotYet,
    /// Its source or store is down, and must be left alone for `wait`.
    Outage {
        wait: Duration,
    },
}

/// What is known at the moment of a decision.
#[derive(Clone, Debug)]
pub(crate) struct Facts {
    pub(crate) now: Instant,
    /// A random number from 0 to 1.
    pub(crate) chance: f64,
    /// The provider's token, and then older ones of its login. Empty if the provider has moved on.
    pub(crate) tokens: Vec<Snapshot>,
    pub(crate) route: RouteRecord,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Send(Token),
    /// Ask the provider, and wait no longer than `limit` for its answer.
    Ask {
        demand: Demand,
        limit: Option<Duration>,
    },
    Wait(Duration),
    GiveUp,
}

/// Why a call gave up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cause {
    /// Other tokens were rejected too.
    pub(crate) again: bool,
    /// The provider has no other token.
    pub(crate) no_other: bool,
}

/// What a call needs of the manager. The default is for a user who asks the manager directly.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Demand {
    pub(crate) urgency: Urgency,
    pub(crate) claim: Claim,
    /// The rejection may be about the route, so other calls may go on with the token.
    pub(crate) others_go_on: bool,
    pub(crate) challenge: Option<ClaimsChallenge>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// A call waits, and fails if a back-off outlasts its patience.
    Patient,
    #[default]
    Normal,
    /// The rejection has gone to the caller, whose program may now end.
    NextCall,
    /// A stream must move to the next token before this one expires.
    HandOver,
}
