//! The layer behind a real `Channel`, and as a boxed service.

mod dropped_replies;
mod flow;
mod lifetime;
mod passing;
mod probe;
mod replays;
mod statuses;
mod tenants;

use tonic::transport::Channel;
use tonic_reauth::testing::proto::echo_client::EchoClient;

use crate::common::Fixture;

fn bridged(f: &Fixture) -> EchoClient<Channel> {
    EchoClient::new(f.channel.clone().into_channel())
}
