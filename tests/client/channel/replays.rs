//! The table of what is replayed holds through the bridge.

use futures_util::future::join_all;
use tonic::Code;
use tonic_reauth::TokenRefreshReason::*;
use tonic_reauth::testing::RejectionShape::*;
use tonic_reauth::testing::proto::echo_client::EchoClient;

use super::bridged;
use crate::common::*;

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_call_meets_every_rejection_as_it_does_through_the_plain_service() {
    for shape in
        [TrailersOnly, AfterHeaders, AfterMessages(0), AfterMessages(1), Http401, LoginPage]
    {
        for kind in Kind::ALL {
            let mut outcomes = Vec::new();
            for way in ["plain", "channel", "boxed"] {
                let f = Fixture::new().await;
                f.revoke(shape);
                let result = match way {
                    "plain" => kind.call(&mut f.client()).await,
                    "channel" => kind.call(&mut bridged(&f)).await,
                    _ => kind.call(&mut EchoClient::new(f.channel.clone().into_boxed())).await,
                };
                let result = result.map_err(|status| (status.code(), status.message().to_owned()));
                if shape != LoginPage {
                    eventually(|| !f.reasons().is_empty()).await;
                }
                outcomes.push((result, f.verdicts(), f.reasons()));
            }
            assert!(
                outcomes.iter().all(|one| *one == outcomes[0]),
                "{shape:?} {kind:?} {outcomes:?}"
            );
            if matches!(shape, TrailersOnly | Http401) {
                assert_eq!((&outcomes[1].0, &outcomes[1].1[..]), (&Ok(()), &[false, true][..]));
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_message_of_any_size_is_replayed_after_the_headers_while_others_crowd_the_pipe() {
    let f = Fixture::new().await;
    let client = bridged(&f);
    // With their framing, these fall on each side of a frame's size and of the window's.
    let sizes = [0, 1, 300_000].into_iter().chain(16_370..16_380).chain(65_520..65_530);
    for round in 0..5 {
        f.revoke(AfterHeaders);
        let calls = sizes.clone().chain([7; 150]).map(|size| {
            let (mut client, text) = (client.clone(), "x".repeat(size));
            tokio::spawn(async move {
                let reply = if round % 2 == 0 {
                    client.unary(say(&text)).await.unwrap().into_inner()
                } else {
                    let mut replies = client.server_stream(say(&text)).await.unwrap().into_inner();
                    replies.message().await.unwrap().unwrap()
                };
                assert!(reply.text == text);
            })
        });
        promptly(join_all(calls)).await.into_iter().for_each(Result::unwrap);
    }
    assert_eq!(f.reasons(), [TransportUnauthenticated; 5]);
}

#[tokio::test]
async fn a_bidirectional_call_opens_before_its_first_message() {
    let f = Fixture::new().await;
    f.revoke(TrailersOnly);
    let (sender, requests) = open_request(&[]);
    let mut replies = promptly(bridged(&f).bidi(requests)).await.unwrap().into_inner();
    sender.send(say("a")).unwrap();
    assert_eq!(replies.message().await.unwrap().unwrap().text, "a");
    assert_eq!(f.verdicts(), [false, true]);
}

#[tokio::test]
async fn a_call_that_sends_one_message_and_waits_gets_its_answer() {
    let f = Fixture::new().await;
    for text in ["a".to_owned(), "a".repeat(1 << 20)] {
        f.revoke(TrailersOnly);
        let (sender, requests) = open_request(&[&text]);
        let mut replies = promptly(bridged(&f).bidi(requests)).await.unwrap().into_inner();
        assert!(promptly(replies.message()).await.unwrap().unwrap().text == text);
        drop(sender);
        assert_eq!(replies.message().await.unwrap(), None);
    }
}

#[tokio::test]
async fn no_replay_holds_for_a_method() {
    let f = Fixture::with(|layer| layer.no_replay("Unary")).await;
    f.revoke(TrailersOnly);
    assert_eq!(bridged(&f).unary(say("a")).await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(f.verdicts(), [false]);
}
