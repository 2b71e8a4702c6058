//! Hand-overs, on a paused clock.

mod feed;
mod servers;
mod switching;
mod tokens;
