//! Carries out [`recovery`](crate::recovery)'s decisions against a provider, for every transport.
//!
//! A transport sends an [`Attempt`]. When that fails, a [`Retry`] reads the clock and the tokens, asks
//! `recovery`, pauses, and comes back with the next attempt. An [`Account`] is a provider with the
//! troubles that its calls have met.

mod account;
mod attempt;
mod extensions;
#[cfg(test)]
mod interleavings;
mod next;

pub(crate) use self::account::Account;
pub(crate) use self::attempt::{Attempt, Replayable};
pub use self::extensions::{CallProvider, NoReplay};
pub(crate) use self::next::{Retry, Route, Stop};
