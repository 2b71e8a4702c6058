//! Decides what follows a rejection or a failure.
//!
//! Plain values go in and a decision comes out. Nothing here does I/O, takes a lock or reads a clock.
//!
//! | file | its question |
//! |---|---|
//! | [`machine`] | What does a call do next: send a token, ask for one, wait, or give up? |
//! | [`numbers`] | With which pauses and limits? |
//! | [`budget`] | May a rejection cost another refresh? |
//! | [`trouble`] | Is waiting hopeless? |
//! | [`tokens`] | Which old tokens are kept? |
//! | [`replay`] | May this request be sent again? |
//! | [`reconnects`] | When does a stream open its next call? |
//! | [`hand_over`] | When does it move to a new token, with both calls open? |

mod backoff;
mod budget;
mod events;
mod hand_over;
mod machine;
mod numbers;
mod reconnects;
mod replay;
mod tokens;
mod trouble;

pub(crate) use self::backoff::Backoff;
pub(crate) use self::budget::Budget;
pub use self::events::IfNoLogin;
pub(crate) use self::events::{
    Answer, Cause, Demand, Event, Facts, Limits, Rejection, Step, Urgency,
};
pub(crate) use self::hand_over::{LATEST, TimeLeft};
pub(crate) use self::machine::Machine;
pub(crate) use self::numbers::{OUTAGE, PAUSES, REMEMBERED, YOUTH};
pub(crate) use self::reconnects::{End, Life, Reconnects, Reopen, StreamLimits};
pub(crate) use self::replay::{Delivered, Repeat, Shape, may_replay, reason, served};
pub(crate) use self::tokens::worth_keeping;
pub(crate) use self::trouble::{RouteRecord, Streak, Trouble};
