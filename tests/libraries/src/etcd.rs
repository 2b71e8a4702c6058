//! `etcd-client` against etcd, whose tokens last two seconds and end at any change to the roles.
//!
//! The recipe has been run against etcd 3.4.23.

use std::time::{Duration, Instant};

use etcd_client::{Client, ConnectOptions, Error};
use futures_util::TryStreamExt;
use tokio::time::sleep;

use crate::common::etcd::Etcd;
use crate::within_a_minute;

mod recipe {
    include!(concat!(env!("OUT_DIR"), "/etcd.rs"));
}

async fn connect(etcd: &Etcd, password: &str) -> Client {
    recipe::connect(etcd.peer.endpoint(), "root".into(), password.into()).await.unwrap()
}

async fn put(client: &mut Client) -> Result<i64, Error> {
    Ok(client.put("key", "value", None).await?.header().unwrap().revision())
}

#[tokio::test]
async fn each_write_lands_once_through_expiry_and_role_changes() {
    let etcd = Etcd::new().await;
    let (mut client, mut admin) = (connect(&etcd, "secret").await, connect(&etcd, "secret").await);
    let options = ConnectOptions::new().with_user("root", "secret");
    let mut plain = Client::connect([etcd.peer.url()], Some(options)).await.unwrap();

    let (start, mut revision) = (Instant::now(), put(&mut client).await.unwrap());
    while start.elapsed() < Duration::from_secs(5) {
        revision += 1;
        assert_eq!(put(&mut client).await.unwrap(), revision);
        sleep(Duration::from_millis(10)).await;
    }
    let error = put(&mut plain).await.expect_err("without the layer, the token has expired");
    assert!(error.to_string().contains("invalid auth token"), "{error}");

    for change in 0..5 {
        admin.role_add(format!("role {change}")).await.unwrap();
        revision += 1;
        assert_eq!(put(&mut client).await.unwrap(), revision);

        admin.role_delete(format!("role {change}")).await.unwrap();
        let lock = client.lock("lock", None).await.unwrap();
        revision = client.unlock(lock.key()).await.unwrap().header().unwrap().revision();
    }
}

#[tokio::test]
async fn a_wrong_password_is_a_refused_login() {
    let etcd = Etcd::new().await;
    let error = put(&mut connect(&etcd, "wrong").await).await.unwrap_err();
    assert!(error.to_string().contains("login refused"), "{error}");
}

#[tokio::test]
async fn a_watch_sees_each_revision_once_through_a_role_change_expiry_and_a_restart() {
    let mut etcd = Etcd::new().await;
    let (mut client, mut writer) = (connect(&etcd, "secret").await, connect(&etcd, "secret").await);
    let first = put(&mut client).await.unwrap();
    // The watch opens with the token that this ends.
    writer.role_add("new").await.unwrap();
    let mut watch = recipe::watch(client, "key".into(), first);

    let (mut written, mut seen) = (vec![first], Vec::new());
    for round in 0..3 {
        match round {
            1 => sleep(Duration::from_secs(3)).await,
            2 => {
                etcd.peer.kill();
                etcd.start().await;
                writer = connect(&etcd, "secret").await;
            }
            _ => {}
        }
        for _ in 0..20 {
            written.push(put(&mut writer).await.unwrap());
        }
        while seen.len() < written.len() {
            let reply = within_a_minute(watch.try_next()).await.unwrap().unwrap();
            assert!(!reply.canceled(), "{}", reply.cancel_reason());
            seen.extend(reply.events().iter().map(|event| event.kv().unwrap().mod_revision()));
        }
        assert_eq!(seen, written);
        if round == 0 {
            let error = watch.handle().last_error().expect("etcd refuses the first watch");
            assert_eq!(error.code(), tonic::Code::Unauthenticated);
        }
    }
}
