//! Hand-overs, on a paused clock.

mod crowds;
mod feed;
mod servers;
mod switching;
mod tokens;
