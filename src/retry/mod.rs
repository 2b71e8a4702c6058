//! Carries out [`recovery`](crate::recovery)'s steps against a provider, for every transport.
//!
//! A transport sends an [`Attempt`] on a [`Route`]. When that fails, a [`Retry`] comes back with the next
//! one. An [`Account`] is a provider with the troubles that its calls have met.

mod account;
mod attempt;
mod extensions;
mod names;
mod run;
#[cfg(test)]
mod tests;
#[cfg(feature = "channel")]
pub(crate) mod ticket;

pub(crate) use self::account::{Account, Route};
pub(crate) use self::attempt::{Attempt, Replayable};
pub use self::extensions::{CallProvider, NoReplay};
pub(crate) use self::run::{Retry, Stop};
