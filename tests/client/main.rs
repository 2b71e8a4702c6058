//! The client's half, against the mock server and scripted services.

mod calls;
mod contract;
mod fixture;
mod options;
mod stacks;
mod telemetry;
