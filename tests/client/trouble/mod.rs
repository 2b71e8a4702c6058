//! Calls and streams under ordinary trouble: late replicas, outages and closing connections.

mod faults;
