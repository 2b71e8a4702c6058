//! `arrow-flight` against a pyarrow server, which does not say when its tokens expire.
//!
//! The recipe has been run against pyarrow 26.

use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use arrow_flight::encode::{FlightDataEncoder, FlightDataEncoderBuilder};
use arrow_flight::{Action, FlightClient, FlightDescriptor, Ticket};
use futures_util::{TryStreamExt, stream};
use tonic::transport::Channel;
use tonic_reauth::{CachedTokens, SourceError, TokenManager, source_fn};

use crate::common::peer::Peer;
use crate::within_a_minute;

mod recipe {
    include!(concat!(env!("OUT_DIR"), "/Arrow Flight.rs"));
}

const SERVER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../interop/peers/flight_server.py");

/// Runs one of the server's actions, which need no token.
async fn act(channel: &Channel, action: &str) -> arrow_flight::error::Result<String> {
    let mut replies = FlightClient::new(channel.clone()).do_action(Action::new(action, "")).await?;
    Ok(String::from_utf8(replies.try_next().await?.unwrap().into()).unwrap())
}

/// Twenty batches of 80 kB, with no number twice.
fn table() -> Vec<RecordBatch> {
    let batch = |index: i64| {
        let numbers = Int64Array::from_iter_values(index * 10_000..(index + 1) * 10_000);
        RecordBatch::try_from_iter([("number", Arc::new(numbers) as ArrayRef)]).unwrap()
    };
    (0..20).map(batch).collect()
}

fn upload(name: &str) -> FlightDataEncoder {
    FlightDataEncoderBuilder::new()
        .with_flight_descriptor(Some(FlightDescriptor::new_cmd(name.to_owned())))
        .build(stream::iter(table().into_iter().map(Ok)))
}

#[tokio::test(flavor = "multi_thread")]
async fn each_row_arrives_once_through_expiry_and_revocation() {
    let mut peer = Peer::new();
    let port = peer.port.to_string();
    peer.start(Command::new("python3").args([SERVER, &port])).await;
    let control = peer.endpoint().connect_lazy();
    let channel = control.clone();
    let tokens = TokenManager::builder(source_fn(move |_| {
        let channel = channel.clone();
        async move {
            act(&channel, "login").await.map(CachedTokens::new).map_err(SourceError::transient)
        }
    }))
    .build();
    tokens.get().await.unwrap();
    let mut client = recipe::connect(tokens, peer.endpoint()).unwrap();

    for name in ["revoked", "expired", "revoked again"] {
        let end_token = async || {
            if name == "expired" {
                tokio::time::sleep(Duration::from_millis(1100)).await;
            } else {
                act(&control, "revoke").await.unwrap();
            }
        };
        within_a_minute(async {
            end_token().await;
            let replies = client.do_put(upload(name)).await.unwrap();
            replies.try_collect::<Vec<_>>().await.unwrap();

            end_token().await;
            let info = client.get_flight_info(FlightDescriptor::new_cmd(name)).await.unwrap();
            assert_eq!(info.total_records, 200_000);

            end_token().await;
            let stored = client.do_get(Ticket::new(name)).await.unwrap();
            assert!(stored.try_collect::<Vec<_>>().await.unwrap() == table(), "{name}: do_get");

            end_token().await;
            let echoed = client.do_exchange(upload(name)).await.unwrap();
            assert!(
                echoed.try_collect::<Vec<_>>().await.unwrap() == table(),
                "{name}: do_exchange"
            );
        })
        .await;
    }
    let rejections: u32 = act(&control, "rejections").await.unwrap().parse().unwrap();
    assert!(rejections >= 12, "each of the 12 calls met a dead token, not only {rejections}");
}
