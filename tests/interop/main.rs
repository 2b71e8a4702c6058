//! Tests against servers that we did not write. `scripts/interop` installs those and runs these.

mod etcd;
mod grpcio;
mod nginx;
mod peer;

#[allow(dead_code)]
#[path = "../client/fixture.rs"]
mod fixture;
