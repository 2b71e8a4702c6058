//! Keeps a request so that it can be sent again.
//!
//! A [`Head`] copies the method, address, metadata and extensions, and a [`Recording`] keeps the body.
//! A streaming body goes on a [`tape`], which holds [`frames`] and counts messages with [`framing`].

mod buffer;
mod frames;
mod framing;
mod head;
mod headers;
mod recording;
mod tape;

pub(super) use self::head::{Head, Target};
pub(crate) use self::recording::{Limit, Recording};
#[cfg(feature = "reqwest-middleware")]
pub(crate) use self::tape::Tape;
