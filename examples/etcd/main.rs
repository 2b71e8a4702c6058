//! Writes a key to an etcd that has authentication on, ten times a second, and watches it change,
//! however short the tokens are.
//!
//! `ETCD_PASSWORD=… cargo run --example etcd --features testing -- http://127.0.0.1:2379 root`

mod client;
mod rejection;

use std::time::Duration;

use futures_util::TryStreamExt as _;
use tonic::transport::Endpoint;
use tonic_reauth::BoxError;

use crate::client::proto::{Entry, kv_client::KvClient};

const KEY: &str = "tonic-reauth/count";

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let usage = "usage: ETCD_PASSWORD=<password> etcd <url> <user>";
    let [url, user] = std::env::args().skip(1).collect::<Vec<_>>().try_into().map_err(|_| usage)?;
    let password = std::env::var("ETCD_PASSWORD").map_err(|_| usage)?;

    let channel = client::connect(Endpoint::new(url)?, &user, &password, |tokens| tokens)?;
    tokio::select! {
        written = write(channel.clone()) => written,
        watched = print_changes(channel) => watched,
    }
}

async fn write(channel: client::Etcd) -> Result<(), BoxError> {
    let mut kv = KvClient::new(channel);
    for count in 1..=100 {
        let entry = Entry { key: KEY.into(), value: count.to_string().into() };
        let header = kv.put(entry).await?.into_inner().header.unwrap_or_default();
        println!("wrote {count} at revision {}", header.revision);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}

async fn print_changes(channel: client::Etcd) -> Result<(), BoxError> {
    let mut replies = client::watch(channel);
    replies.subscriptions().subscribe((1, KEY));
    while let Some(reply) = replies.try_next().await? {
        if reply.canceled {
            return Err(format!("etcd cancelled the watch: {}", reply.cancel_reason).into());
        }
        for version in reply.events.into_iter().filter_map(|event| event.kv) {
            println!("saw revision {}", version.mod_revision);
        }
    }
    Err("etcd ended the watch".into())
}
