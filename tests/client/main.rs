//! The client's half, against the mock server and scripted services.

#[cfg(feature = "adapt")]
mod adapt;
mod calls;
mod channel;
mod contract;
mod extras;
mod feed;
mod hand_over;
#[cfg(feature = "reqwest-middleware")]
mod middleware;
mod notifier;
mod optional;
mod options;
mod reconnect;
mod refresh_limit;
mod sources;
mod stacked;
#[cfg(feature = "tls")]
mod stacks;
mod stores;
mod streams;
mod telemetry;
mod tenants;
mod trouble;

#[path = "../common/mod.rs"]
mod common;
