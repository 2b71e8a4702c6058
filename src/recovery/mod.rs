//! Decides what follows a rejection or a failure.
//!
//! Plain values go in and a decision comes out. Nothing here does I/O, takes a lock or reads a clock.

mod replay;

pub(crate) use self::replay::{Delivered, Shape, may_replay, reason, served};
