//! Decides when tokens are replaced, and replaces them once for everyone.
//!
//! There are four parts. [`state`] decides, [`refresh`] is the task that gets new tokens, [`saving`]
//! deals with the store, and [`timers`] say when something is due. [`coordinator`] joins them behind
//! the public [`handle`].
//!
//! The state's lock comes first: other locks are taken while it is held, never the other way round.

mod adoption;
mod backoffs;
mod builder;
mod close_signal;
mod coordinator;
mod current;
mod guard;
mod handle;
mod hooks;
mod need;
mod outcome;
mod policy;
mod queue;
mod refresh;
mod refresh_state;
mod rotation;
mod saving;
mod schedule;
mod scope;
mod settings;
mod shared_state;
mod source;
mod spending;
mod state;
mod status;
mod succession;
#[cfg(test)]
mod tests;
mod timers;

pub use self::builder::TokenManagerBuilder;
pub use self::handle::TokenManager;
pub use self::hooks::TokenRefreshHooks;
pub use self::policy::{RefreshFailureAction, TokenRefreshPolicy};
pub use self::status::{StatusSubscription, TokenStatus};
