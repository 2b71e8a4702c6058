//! An attempt that never left is sent again. One that a server may have acted on is not.

use futures_util::future::join_all;
use futures_util::stream;
use tokio::net::TcpSocket;
use tokio::time::sleep;
use tonic::Code;
use tonic::transport::Endpoint;
use tonic_reauth::testing::MockAuth;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::{AuthLayer, TokenManager};

use super::local::ms;
use super::raw::Step::{self, *};
use super::raw::{CANCEL, INTERNAL_ERROR, MAX_STREAMS, REFUSED_STREAM, RawServer};
use crate::common::{Client, EARLY_SHAPES, Fixture, Kind, eventually, open_request, promptly, say};

fn client(endpoint: &Endpoint) -> (Client, MockAuth) {
    let auth = MockAuth::new();
    let layer = AuthLayer::new(TokenManager::builder(auth.source()).build());
    (EchoClient::new(layer.connect_lazy(endpoint.clone()).unwrap()), auth)
}

/// Sends one message, as a unary or as a streaming request, and checks the answer.
async fn send(client: &mut Client, kind: Kind) -> Result<(), tonic::Status> {
    let reply = match kind {
        Kind::Unary => promptly(client.unary(say("a"))).await?,
        _ => promptly(client.client_stream(stream::iter([say("a")]))).await?,
    };
    assert_eq!(reply.into_inner().text, "a");
    Ok(())
}

/// A first call that succeeds. A later rejection is then a revocation, and is replayed with no pause.
const ACCEPT: &[Step] = &[Headers, Echo];

const GOAWAY_AND_REJECTION: [&[Step]; 8] = [
    &[GoAway, Reject],
    &[Reject, GoAway],
    &[GoAway, Pause, Reject],
    &[Reject, Pause, GoAway],
    &[GoAway, Headers, Reject],
    &[Headers, Pause, Reject, GoAway],
    &[GoAway, Reject, Close],
    &[Reject, GoAway, Close],
];

#[tokio::test]
async fn a_replay_that_meets_a_goaway_goes_out_on_a_new_connection() {
    for steps in GOAWAY_AND_REJECTION {
        let server = RawServer::start(&[ACCEPT, steps]).await;
        let (mut client, auth) = client(&server.endpoint);
        send(&mut client, Kind::Unary).await.unwrap();
        send(&mut client, Kind::Unary).await.unwrap_or_else(|error| panic!("{steps:?}: {error:?}"));
        assert_eq!(server.seen().requests, [0, 0, 1], "{steps:?}");
        assert_eq!((server.seen().writes, auth.refreshes().len()), (1, 2), "{steps:?}");
    }
}

#[tokio::test]
async fn a_replay_leaves_a_closing_connection_that_has_another_stream_open() {
    for steps in GOAWAY_AND_REJECTION {
        let server = RawServer::start(&[ACCEPT, &[Headers], steps]).await;
        let (mut client, _) = client(&server.endpoint);
        send(&mut client, Kind::Unary).await.unwrap();
        let _open = client.server_stream(say("a")).await.unwrap();
        send(&mut client, Kind::Unary).await.unwrap_or_else(|error| panic!("{steps:?}: {error:?}"));
        assert_eq!(server.seen().requests, [0, 0, 0, 1], "{steps:?}");
        assert_eq!(server.seen().writes, 1, "{steps:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_of_every_kind_outlast_a_server_that_revokes_and_goes_away() {
    let f =
        Fixture::with(|layer| layer.safe_to_repeat("ClientStream").safe_to_repeat("Bidi")).await;
    f.auth.set_cut_streams(false);
    for shape in EARLY_SHAPES.repeat(5) {
        f.revoke(shape);
        let calls =
            Kind::ALL.repeat(4).into_iter().map(async |kind| kind.call(&mut f.client()).await);
        let (results, ()) = tokio::join!(promptly(join_all(calls)), f.server.go_away());
        results.into_iter().for_each(|result| result.unwrap());
    }
    assert_eq!(f.verdicts().into_iter().filter(|&accepted| accepted).count(), 15 * 16);
}

#[tokio::test]
async fn an_attempt_that_was_not_processed_is_sent_again_with_no_refresh() {
    let refused: &[Step] = &[Reset(REFUSED_STREAM)];
    let scripts: [&[&[Step]]; 5] = [
        &[refused],
        &[refused; 3],
        &[&[GoAwayUnprocessed(0)][..]; 3],
        &[&[GoAwayUnprocessed(INTERNAL_ERROR), Close]],
        &[&[GoAwayUnprocessed(0), Close], refused],
    ];
    for script in scripts {
        for kind in [Kind::Unary, Kind::ClientStream] {
            let server = RawServer::start(script).await;
            let (mut client, auth) = client(&server.endpoint);
            send(&mut client, kind).await.unwrap_or_else(|error| panic!("{script:?}: {error:?}"));
            assert_eq!(server.seen().requests.len(), script.len() + 1, "{script:?}");
            assert_eq!((server.seen().writes, auth.refreshes().len()), (1, 1), "{script:?}");
        }
    }
}

#[tokio::test]
async fn a_replay_whose_stream_is_refused_is_sent_again() {
    let server = RawServer::start(&[ACCEPT, &[Reject], &[Reset(REFUSED_STREAM)]]).await;
    let (mut client, auth) = client(&server.endpoint);
    send(&mut client, Kind::Unary).await.unwrap();
    send(&mut client, Kind::Unary).await.unwrap();
    assert_eq!((server.seen().writes, auth.refreshes().len()), (1, 2));
}

#[tokio::test]
async fn a_server_that_refuses_every_stream_causes_no_storm_and_no_hang() {
    let server = RawServer::start(&[&[Reset(REFUSED_STREAM)][..]; 100]).await;
    let layer = AuthLayer::new(|| "token").patience(ms(1000));
    let mut client = EchoClient::new(layer.connect_lazy(server.endpoint.clone()).unwrap());
    assert_eq!(promptly(client.unary(say("a"))).await.unwrap_err().code(), Code::Unavailable);
    let attempts = server.seen().requests.len();
    assert!((2..=8).contains(&attempts), "{attempts} attempts");
}

#[tokio::test]
async fn a_call_that_the_server_may_have_acted_on_is_never_sent_twice() {
    let endings: [&[Step]; 8] = [
        &[Write, Close],
        &[Write, Headers, Pause, Close],
        &[Write, Reset(INTERNAL_ERROR)],
        &[Write, Reset(CANCEL)],
        &[Write, Headers, Pause, Reset(INTERNAL_ERROR)],
        &[Write, GoAway, Close],
        &[Write, GoAway, Pause, Close],
        &[Write, GoAway, Pause, Reset(INTERNAL_ERROR)],
    ];
    for ending in endings {
        for script in [&[ending][..], &[&[Reject], ending]] {
            for kind in [Kind::Unary, Kind::ClientStream] {
                let server = RawServer::start(script).await;
                let result = send(&mut client(&server.endpoint).0, kind).await;
                assert!(result.is_err(), "{kind:?} {script:?}");
                assert_eq!(server.seen().writes, 1, "{kind:?} {script:?}");
                assert_eq!(server.seen().requests.len(), script.len(), "{kind:?} {script:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_rejected_upload_frees_its_stream_though_the_caller_keeps_its_sender() {
    let uploads = usize::from(MAX_STREAMS) * 2;
    for steps in [&[Headers, Reject][..], &[Headers, Pause, Reject]] {
        for kind in [Kind::ClientStream, Kind::Bidi] {
            let server = RawServer::start(&vec![steps; uploads]).await;
            let (mut client, _) = client(&server.endpoint);
            let (mut senders, mut responses) = (Vec::new(), Vec::new());
            for _ in 0..uploads {
                let (sender, requests) = open_request(&["a"]);
                senders.push(sender);
                let status = if let Kind::Bidi = kind {
                    responses.push(promptly(client.bidi(requests)).await.unwrap().into_inner());
                    promptly(responses.last_mut().unwrap().message()).await.unwrap_err()
                } else {
                    promptly(client.client_stream(requests)).await.unwrap_err()
                };
                assert_eq!(status.code(), Code::Unauthenticated, "{kind:?} {steps:?}");
            }
            send(&mut client, Kind::Unary).await.unwrap();
            eventually(|| server.seen().resets == uploads).await;
            eventually(|| senders.iter().all(|sender| sender.is_closed())).await;
        }
    }
}

#[tokio::test]
async fn a_server_that_restarts_is_waited_for() {
    let f = Fixture::new().await;
    Kind::Unary.call(&mut f.client()).await.unwrap();
    let (result, ()) = tokio::join!(
        async {
            // A call on a connection that is not yet known to be lost may have been acted on.
            sleep(ms(300)).await;
            Kind::Unary.call(&mut f.client()).await
        },
        f.server.restart(ms(1000)),
    );
    result.unwrap();
    assert_eq!((f.verdicts(), f.reasons()), (vec![true, true], vec![]));
}

#[tokio::test]
async fn a_server_that_was_never_reached_is_not_waited_for() {
    // Bound but not listening: the port is ours, and connections are refused.
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let endpoint = Endpoint::new(format!("http://{}", socket.local_addr().unwrap())).unwrap();
    let layer = AuthLayer::new(|| "token").patience(ms(3_600_000));
    let mut client = EchoClient::new(layer.connect_lazy(endpoint).unwrap());
    assert_eq!(promptly(client.unary(say("a"))).await.unwrap_err().code(), Code::Unavailable);
}
