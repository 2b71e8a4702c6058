//! Moves a stream to a call with a new token while the old call still works.
//!
//! [`schedule`] says when. During the [`overlap`] both calls are read, and only the old one's messages are
//! passed on. [`ids`] remembers those, so that the new call's copies of them are dropped. Its other messages
//! are [`held`] until the switch. [`trials`] finds out whether the old call still has messages of its own.

mod held;
mod ids;
mod overlap;
mod relay;
mod schedule;
mod trials;

pub(super) use self::relay::{HandOver, Relay, Relayed};
