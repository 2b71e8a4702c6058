//! Calls and streams under ordinary trouble: late replicas, outages and closing connections.

mod challenges;
mod connections;
mod culprits;
mod endings;
mod faults;
mod lag;
mod local;
mod logins;
mod outages;
mod patience;
mod raw;
mod reopening;
mod replays;
mod runtimes;
mod scripted;
mod settings;
mod thrift;
