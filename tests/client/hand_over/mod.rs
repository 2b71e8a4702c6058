//! Hand-overs, on a paused clock.

mod crowds;
mod endings;
mod feed;
mod servers;
mod switching;
mod tokens;
