//! Moves a stream to a call with a new token while the old call still works.
//!
//! [`schedule`] says when. During the [`overlap`] both calls are read, and only the old one's messages are
//! passed on. [`ids`] remembers those, so that the new call's copies of them are dropped.

mod ids;
mod overlap;
mod relay;
mod schedule;

pub(super) use self::relay::{HandOver, Relay, Relayed};
