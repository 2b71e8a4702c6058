//! Decides what follows a rejection or a failure.
//!
//! Plain values go in and a decision comes out. Nothing here does I/O, takes a lock or reads a clock.
//!
//! | file | its question |
//! |---|---|
//! | [`tokens`] | What does a rejection say about a token, and which old tokens are kept? |
//! | [`replay`] | May this request be sent again? |
//! | [`attempts`] | With which token, after what pause, and for how long? |
//! | [`trouble`] | Is waiting hopeless? |
//! | [`reconnects`] | When does a stream open its next call? |
//! | [`hand_over`] | When does it move to a new token, with both calls open? |

mod attempts;
mod backoff;
mod hand_over;
mod reconnects;
mod replay;
mod tokens;
mod trouble;

pub(crate) use self::attempts::{Attempts, Candidates, Limits, Moment, Next, NoToken};
pub(crate) use self::backoff::Backoff;
pub(crate) use self::hand_over::TimeLeft;
pub(crate) use self::reconnects::{
    Interruption, Life, Outlook, Reconnects, Recovery, StreamLimits,
};
pub(crate) use self::replay::{Delivered, Repeat, Shape, may_replay, reason, served};
pub(crate) use self::tokens::{LASTING, MAX_UNKNOWN, Rejection, ReplicaLag, TRIALS, worth_keeping};
pub(crate) use self::trouble::{Streak, Trouble};
