//! The client's half, against the mock server and scripted services.

mod calls;
mod contract;
mod fixture;
mod notifier;
mod options;
mod reconnect;
mod stacks;
mod streams;
mod telemetry;
