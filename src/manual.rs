//! How to do a task, what you can rely on, and the limits. This module has no code.
//!
#![doc = include_str!(concat!(env!("OUT_DIR"), "/manual/Manual.md"))]

/// Each page of `docs/`, as `build.rs` has prepared it. Its Rust is tested if the condition holds.
macro_rules! pages {
    ($($name:ident $(if $tested:meta)?;)*) => {$(
        #[cfg_attr(
            any(not(doctest), all($($tested)?)),
            doc = include_str!(concat!(env!("OUT_DIR"), "/manual/docs/", stringify!($name), ".md"))
        )]
        pub mod $name {}
    )*};
}

// `tests/libraries` tests the pages `libraries` and `versions`.
pages! {
    adopting;
    architecture;
    benchmarks;
    channel if feature = "channel";
    cognito if feature = "cognito-srp";
    command if all(feature = "command", feature = "file");
    formats;
    hand_over;
    http if feature = "reqwest-middleware";
    issuer if feature = "_database";
    layer;
    libraries if any();
    manager;
    oauth2 if all(feature = "oauth2-jwt", feature = "file");
    recovery;
    settings;
    sources;
    stores if feature = "file";
    streams;
    tenants;
    testing;
    troubleshooting;
    two_tokens;
    verifying if feature = "jwks";
    versions if any();
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}
