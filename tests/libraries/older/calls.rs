use std::time::Duration;

use futures_util::{StreamExt as _, TryStreamExt as _, stream};
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;
use tonic::{Code, Request, Status, Streaming};
use tonic_reauth::stream::{ReconnectPolicy, ReconnectingStream};
use tonic_reauth::testing::{MockAuth, RejectionShape};
use tonic_reauth::{CallProvider, SourceError, TokenManager};

use crate::proto::echo_client::EchoClient;
use crate::proto::{EchoReply, EchoRequest};
use crate::recipe;
use crate::server::Server;

const MINUTE: Duration = Duration::from_secs(60);

fn say(text: &str) -> EchoRequest {
    EchoRequest { text: text.to_owned(), repeat: 3, delay_ms: 0 }
}

fn start() -> (Server, TokenManager, Channel) {
    let mut server = Server::down();
    server.start();
    let (tokens, channel) = (TokenManager::builder(server.auth.source()).build(), server.channel());
    (server, tokens, channel)
}

async fn join(replies: tonic::Response<Streaming<EchoReply>>) -> Result<String, Status> {
    replies.into_inner().map_ok(|reply| reply.text).try_collect().await
}

#[tokio::test]
async fn all_four_kinds_of_call_outlast_expiry_and_revocation() -> Result<(), Status> {
    use RejectionShape::*;
    let (server, tokens, channel) = start();
    let (auth, mut client) =
        (&server.auth, EchoClient::new(recipe::authenticated(channel, tokens)));
    let parts = || stream::iter(["a", "a", "a"].map(say));
    client.unary(say("a")).await?;
    for shape in [TrailersOnly, Http401, AfterHeaders] {
        auth.set_rejection_shape(shape);
        // A streaming request is not replayed after its response headers.
        for kind in 0..if shape == AfterHeaders { 2 } else { 4 } {
            for end in [MockAuth::expire_tokens, MockAuth::revoke_tokens] {
                auth.clear_history();
                end(auth);
                let text = match kind {
                    0 => client.unary(say("aaa")).await?.into_inner().text,
                    1 => join(client.server_stream(say("a")).await?).await?,
                    2 => client.client_stream(parts()).await?.into_inner().text,
                    _ => join(client.bidi(parts()).await?).await?,
                };
                let verdicts = Vec::from_iter(auth.calls().iter().map(|call| call.accepted()));
                assert_eq!((&*text, &*verdicts), ("aaa", &[false, true][..]), "{shape:?} {kind}");
            }
        }
    }
    Ok(())
}

#[tokio::test]
async fn the_servers_status_arrives_whole_and_ours_with_its_code_and_words() {
    let (server, tokens, channel) = start();
    let mut client = EchoClient::new(recipe::authenticated(channel, tokens));
    let status = client.unary(say("")).await.unwrap_err();
    assert_eq!(
        (status.code(), status.message(), status.details()),
        (Code::NotFound, "no text", &b"details"[..])
    );
    assert!(status.metadata().contains_key("x-hint"));

    server.auth.set_source_failure(SourceError::misconfigured("wrong secret"));
    server.auth.revoke_tokens();
    // In the body, after a rejection in the headers, and with no token to begin with.
    for shape in [RejectionShape::AfterHeaders, RejectionShape::TrailersOnly] {
        server.auth.set_rejection_shape(shape);
        let streamed = async { join(client.clone().server_stream(say("a")).await?).await };
        for status in [streamed.await.unwrap_err(), client.unary(say("a")).await.unwrap_err()] {
            assert_eq!(
                (status.code(), status.message()),
                (Code::Unauthenticated, "token source misconfigured: wrong secret")
            );
        }
    }
}

#[tokio::test]
async fn a_timeout_has_the_code_that_it_has_on_a_bare_channel() {
    let (server, tokens, channel) = start();
    let token = format!("Bearer {}", tokens.get().await.unwrap().expose());
    let slow = || {
        let mut request = Request::new(EchoRequest { delay_ms: 5000, ..say("a") });
        request.set_timeout(Duration::from_millis(100));
        request
    };
    let mut with_token = slow();
    with_token.metadata_mut().insert("authorization", token.parse().unwrap());
    let bare = EchoClient::new(server.channel()).unary(with_token).await.unwrap_err();
    let ours =
        EchoClient::new(recipe::authenticated(channel, tokens)).unary(slow()).await.unwrap_err();
    assert_eq!((ours.code(), ours.message()), (bare.code(), bare.message()));
}

#[tokio::test]
async fn a_server_that_is_down_is_unavailable_and_a_restart_is_waited_out() {
    let mut server = Server::down();
    let tokens = TokenManager::builder(server.auth.source()).build();
    let mut client = EchoClient::new(recipe::authenticated(server.channel(), tokens));
    let status = client.unary(say("a")).await.unwrap_err();
    assert!(status.code() == Code::Unavailable && status.message().contains("refused"), "{status}");

    server.start();
    client.unary(say("a")).await.unwrap();
    server.stop().await;
    // The channel must have noticed, for a call that it sends on the old connection may have been served.
    sleep(Duration::from_millis(100)).await;
    let (reply, ()) = tokio::join!(client.unary(say("b")), async {
        sleep(Duration::from_millis(500)).await;
        server.start();
    });
    assert_eq!(reply.unwrap().into_inner().text, "b");
}

#[tokio::test]
async fn a_call_can_name_its_tenant() {
    let (server, tokens, channel) = start();
    let tenant = server.auth.issue_tokens();
    let mut request = Request::new(say("a"));
    let token = tonic_reauth::Token::new(tenant.id_token()).unwrap();
    request.extensions_mut().insert(CallProvider::new(token));
    EchoClient::new(recipe::authenticated(channel, tokens)).unary(request).await.unwrap();
    assert_eq!(server.auth.calls()[0].token(), Some(tenant.id_token()));
}

#[tokio::test]
async fn a_reconnecting_stream_outlasts_expiry_revocation_and_a_restart_but_not_a_logout() {
    let (mut server, tokens, channel) = start();
    let client = EchoClient::new(recipe::authenticated(channel, tokens.clone()));
    let open = move |next: u32| {
        let request = EchoRequest { text: next.to_string(), repeat: u32::MAX, delay_ms: 10 };
        let mut client = client.clone();
        async move { recipe::convert(client.server_stream(request).await) }
    };
    let hasty =
        ReconnectPolicy::new().backoff(Duration::from_millis(10), Duration::from_millis(100));
    let mut feed =
        ReconnectingStream::resuming(0, open, |next, reply: &EchoReply| *next = reply.index + 1)
            .policy(hasty);
    for index in 0..80 {
        assert_eq!(timeout(MINUTE, feed.next()).await.unwrap().unwrap().unwrap().index, index);
        match index {
            10 => server.auth.expire_tokens(),
            30 => server.auth.revoke_tokens(),
            50 => {
                server.stop().await;
                server.start();
            }
            _ => {}
        }
    }
    assert_eq!(server.auth.refreshes().len(), 3);

    tokens.logout().await.unwrap();
    server.auth.revoke_tokens();
    let end = timeout(MINUTE, feed.try_for_each(async |_| Ok(()))).await.unwrap();
    assert!(end.unwrap_err().message().starts_with("logged out"));
}
