//! Writes a key to an etcd that has authentication on, ten times a second, however short its tokens.
//!
//! `ETCD_PASSWORD=… cargo run --example etcd --features testing -- http://127.0.0.1:2379 root`

mod client;

use std::time::Duration;

use tonic::transport::Endpoint;
use tonic_reauth::BoxError;

use crate::client::proto::{Entry, kv_client::KvClient};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let usage = "usage: ETCD_PASSWORD=<password> etcd <url> <user>";
    let [url, user] = std::env::args().skip(1).collect::<Vec<_>>().try_into().map_err(|_| usage)?;
    let password = std::env::var("ETCD_PASSWORD").map_err(|_| usage)?;

    let mut kv =
        KvClient::new(client::connect(Endpoint::new(url)?, &user, &password, |tokens| tokens)?);
    for count in 1..=100 {
        let entry = Entry { key: "tonic-reauth/count".into(), value: count.to_string().into() };
        let header = kv.put(entry).await?.into_inner().header.unwrap_or_default();
        println!("wrote {count} at revision {}", header.revision);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
