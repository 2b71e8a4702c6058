//! Runs the recipes of `docs/libraries.md` against real servers. `scripts/interop` provides the servers.

#[cfg(doctest)]
#[doc = include_str!("../../../docs/libraries.md")]
mod manual {}

#[cfg(test)]
#[allow(dead_code)]
#[path = "../../common"]
mod common {
    pub(crate) mod etcd;
    pub(crate) mod peer;
}

#[cfg(test)]
mod clouds;
#[cfg(test)]
mod connect;
#[cfg(test)]
mod etcd;
#[cfg(test)]
mod flight;
#[cfg(test)]
mod otlp;

/// Turns a hang into a failure.
#[cfg(test)]
async fn within_a_minute<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(std::time::Duration::from_secs(60), work).await.expect("it hung")
}
