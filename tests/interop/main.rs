//! Tests against servers that we did not write. `scripts/interop` installs those and runs these.

mod envoy;
mod etcd;
mod fleet;
mod grpcio;
mod issuer;
mod keyring;
mod login;
mod moto;
mod nginx;
mod oidc;
mod provider;
mod pyjwt;
mod redis;
mod worker;

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "../client/sources/pool.rs"]
mod pool;
