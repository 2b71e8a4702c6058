//! Decides when tokens are replaced, and replaces them once for everyone.
//!
//! There are four parts. [`state`] decides, [`refresh`] is the task that gets new tokens, [`saving`]
//! deals with the store, and [`timers`] say when something is due. [`coordinator`] joins them behind
//! the public [`handle`].
//!
//! The state's lock comes first: other locks are taken while it is held, never the other way round. Only the
//! credentials' lock comes before it.

mod builder;
mod config;
mod coordinator;
mod guard;
mod handle;
mod hooks;
mod policy;
mod refresh;
mod saving;
mod scope;
mod state;
#[cfg(test)]
mod tests;
mod timers;

pub use self::builder::TokenManagerBuilder;
pub use self::handle::TokenManager;
pub use self::hooks::TokenRefreshHooks;
pub use self::policy::{RefreshFailureAction, TokenRefreshPolicy};
pub use self::state::status::{StatusSubscription, TokenStatus};
