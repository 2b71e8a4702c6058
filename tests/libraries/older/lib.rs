//! Runs the recipes of `docs/versions.md` with a generated client and server of an older tonic.
#![cfg(test)]
// The size of that tonic's `Status` is not ours to choose.
#![allow(clippy::result_large_err)]

mod calls;
mod server;

#[allow(dead_code)]
mod proto {
    tonic::include_proto!("tonic_reauth.testing.v1");
}

mod recipe {
    include!(concat!(env!("OUT_DIR"), "/tonic 0.", env!("CARGO_PKG_VERSION_MINOR"), ".rs"));
    include!(concat!(env!("OUT_DIR"), "/Reconnecting streams.rs"));
}
