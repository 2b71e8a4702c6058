//! A call that makes the server close the connection with an error.

use futures_util::StreamExt as _;
use futures_util::future::join_all;
use http::header::PROXY_AUTHORIZATION;
use tonic::Code;
use tonic::transport::Channel;
use tonic_reauth::stream::ReconnectingStream;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::{AuthLayer, AuthService, HeaderFormat, Token};
use tower::Layer as _;

use super::raw::Step::{Close, Echo, GoAwayUnprocessed, Headers, Reset};
use super::raw::{ENHANCE_YOUR_CALM, INTERNAL_ERROR, REFUSED_STREAM, RawServer};
use crate::common::{hasty, promptly, say};

fn layered(channel: &Channel, token_bytes: usize) -> AuthService<Channel, Token> {
    AuthLayer::new(Token::new("x".repeat(token_bytes)).unwrap()).layer(channel.clone())
}

#[tokio::test]
async fn it_is_sent_twice_and_the_calls_behind_it_succeed() {
    let server = RawServer::start(&[]).await;
    let channel = server.endpoint.connect().await.unwrap();
    let call = async |token_bytes| {
        promptly(EchoClient::new(layered(&channel, token_bytes)).unary(say("a"))).await.map(drop)
    };
    let (culprit, others) = tokio::join!(call(20_000), join_all([9; 18].map(call)));
    let status = culprit.unwrap_err();
    assert_eq!((status.code(), server.seen().oversized), (Code::ResourceExhausted, 2));
    assert!(status.message().contains("ENHANCE_YOUR_CALM"), "{status}");
    assert!(others.iter().all(Result::is_ok), "{others:?}");
}

#[tokio::test]
async fn so_it_is_for_any_code_and_through_two_layers() {
    for code in [1, INTERNAL_ERROR, 9, ENHANCE_YOUR_CALM] {
        let server = RawServer::start(&[&[GoAwayUnprocessed(code), Close][..]; 9]).await;
        let outer = AuthLayer::new(|| "proxy").header(HeaderFormat::bearer_in(PROXY_AUTHORIZATION));
        let mut client = EchoClient::new(outer.layer(layered(&server.endpoint.connect_lazy(), 9)));
        let status = promptly(client.unary(say("a"))).await.unwrap_err();
        assert_eq!((status.code(), server.seen().requests.len()), (Code::Unavailable, 2));
    }
}

#[tokio::test]
async fn a_stream_with_a_large_token_ends_at_its_second_call() {
    for bridged in [false, true] {
        let server = RawServer::start(&[]).await;
        let channel = layered(&server.endpoint.connect_lazy(), 20_000);
        let bridge = channel.clone().into_channel();
        let stream = ReconnectingStream::new(move || {
            let (channel, bridge) = (channel.clone(), bridge.clone());
            async move {
                match bridged {
                    true => EchoClient::new(bridge).server_stream(say("a")).await,
                    false => EchoClient::new(channel).server_stream(say("a")).await,
                }
            }
        });
        let status = promptly(stream.policy(hasty()).next()).await.unwrap().unwrap_err();
        assert_eq!((status.code(), server.seen().oversized), (Code::ResourceExhausted, 2));
    }
}

#[tokio::test]
async fn any_other_stream_outlasts_a_server_that_keeps_closing() {
    let server = RawServer::start(&[&[GoAwayUnprocessed(ENHANCE_YOUR_CALM), Close][..]; 9]).await;
    let client = EchoClient::new(layered(&server.endpoint.connect_lazy(), 2000));
    let stream = ReconnectingStream::new(move || {
        let mut client = client.clone();
        async move { client.server_stream(say("a")).await }
    });
    assert_eq!(promptly(stream.policy(hasty()).next()).await.unwrap().unwrap().text, "a");
    assert_eq!(server.seen().requests.len(), 10);
}

#[tokio::test]
async fn and_so_does_one_whose_large_token_has_been_served() {
    let mut script = vec![&[GoAwayUnprocessed(INTERNAL_ERROR), Close][..]; 5];
    script[0] = &[Headers, Echo];
    let server = RawServer::start(&script).await;
    let client = EchoClient::new(layered(&server.endpoint.connect_lazy(), 5000));
    let stream = ReconnectingStream::new(move || {
        let mut client = client.clone();
        async move { client.server_stream(say("a")).await }
    });
    let mut stream = stream.policy(hasty().reopen_on_end());
    for _ in 0..2 {
        assert_eq!(promptly(stream.next()).await.unwrap().unwrap().text, "a");
    }
    assert_eq!(server.seen().requests.len(), 6);
}

#[tokio::test]
async fn one_broken_connection_is_one_blame_through_two_layers() {
    let server = RawServer::start(&[&[Close]]).await;
    // The server takes this much only because it compresses well.
    let outer = AuthLayer::new(Token::new("0".repeat(9000)).unwrap())
        .header(HeaderFormat::bearer_in(PROXY_AUTHORIZATION));
    let client = EchoClient::new(outer.layer(layered(&server.endpoint.connect_lazy(), 9)));
    let stream = ReconnectingStream::new(move || {
        let mut client = client.clone();
        async move { client.server_stream(say("a")).await }
    });
    assert_eq!(promptly(stream.policy(hasty()).next()).await.unwrap().unwrap().text, "a");
    assert_eq!(server.seen().requests.len(), 2);
}

#[tokio::test]
async fn only_a_connection_that_breaks_twice_is_blamed_on_large_metadata() {
    let troubles = [
        (&[Close][..], true),
        (&[Reset(REFUSED_STREAM)], false),
        (&[GoAwayUnprocessed(0), Close], false),
    ];
    for (trouble, ends) in troubles {
        let server = RawServer::start(&[trouble; 3]).await;
        let client = EchoClient::new(layered(&server.endpoint.connect_lazy(), 9));
        let stream = ReconnectingStream::new(move || {
            let (mut client, mut request) = (client.clone(), tonic::Request::new(say("a")));
            request.metadata_mut().insert("x-filter", "0".repeat(9000).parse().unwrap());
            async move { client.server_stream(request).await }
        });
        let first = promptly(stream.policy(hasty()).next()).await.unwrap();
        assert_eq!(first.err().map(|own| own.code()), ends.then_some(Code::ResourceExhausted));
    }
}

#[tokio::test]
async fn a_stream_that_cannot_see_the_layer_judges_by_its_named_providers_token() {
    let server = RawServer::start(&[&[Close][..]; 3]).await;
    let token = Token::new("0".repeat(9000)).unwrap();
    let client =
        EchoClient::new(AuthLayer::new(token.clone()).layer(server.endpoint.connect_lazy()));
    let stream = ReconnectingStream::new(move || {
        let mut client = client.clone();
        async { tokio::spawn(async move { client.server_stream(say("a")).await }).await.unwrap() }
    });
    let status =
        promptly(stream.provider(token).policy(hasty()).next()).await.unwrap().unwrap_err();
    assert_eq!((status.code(), server.seen().requests.len()), (Code::ResourceExhausted, 2));
}
