//! Requests that are large or streaming, and rejections that are not gRPC.

use std::sync::{Arc, Mutex};

use futures_util::stream;
use tokio::net::TcpListener;
use tokio::time::sleep;
use tonic::Code;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic_reauth::testing::RejectionShape::{AfterHeaders, AfterMessages, LoginPage};
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::{MockAuth, MockNotifier};
use tonic_reauth::{AuthLayer, TokenManager};

use super::local::{Local, ms};
use crate::common::{EARLY_SHAPES, Fixture, Kind, eventually, open_request, promptly, say};

fn repeat_streams(layer: AuthLayer) -> AuthLayer {
    layer.safe_to_repeat("ClientStream").safe_to_repeat("/tonic_reauth.testing.v1.Echo/Bidi")
}

#[tokio::test]
async fn a_unary_request_of_32_megabytes_is_replayed() {
    let text = "a".repeat(32 << 20);
    for shape in EARLY_SHAPES {
        let f = Fixture::new().await;
        f.revoke(shape);
        let mut client = f.client().max_decoding_message_size(usize::MAX);
        let reply = client.unary(say(&text)).await.unwrap().into_inner();
        assert!(reply.text == text, "{shape:?}: the text changed");
        assert_eq!(f.verdicts(), [false, true], "{shape:?}");
    }
}

#[tokio::test]
async fn a_login_page_reaches_the_classifier_and_the_call_is_replayed() {
    for kind in Kind::ALL {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let noted = seen.clone();
        let any_error = move |code, _: &str| {
            noted.lock().unwrap().push(code);
            true
        };
        let f = Fixture::with(|layer| layer.classifier(any_error)).await;
        f.revoke(LoginPage);
        kind.call(&mut f.client()).await.unwrap_or_else(|status| panic!("{kind:?}: {status:?}"));
        assert_eq!(f.verdicts(), [false, true], "{kind:?}");
        assert_eq!(seen.lock().unwrap().first(), Some(&Code::Unknown), "{kind:?}");
    }
}

#[tokio::test]
async fn a_login_page_is_no_rejection_by_default() {
    let f = Fixture::new().await;
    f.revoke(LoginPage);
    assert_eq!(f.client().unary(say("a")).await.unwrap_err().code(), Code::Unknown);
    assert_eq!((f.verdicts(), f.reasons()), (vec![false], vec![]));
}

#[tokio::test]
async fn a_streaming_request_is_replayed_after_headers_only_if_it_is_safe_to_repeat() {
    for kind in [Kind::ClientStream, Kind::Bidi] {
        let f = Fixture::with(repeat_streams).await;
        f.revoke(AfterHeaders);
        kind.call(&mut f.client()).await.unwrap();
        assert_eq!(f.verdicts(), [false, true], "{kind:?}");

        let f = Fixture::with(|layer| layer.safe_to_repeat("Unary")).await;
        f.revoke(AfterHeaders);
        assert_eq!(kind.call(&mut f.client()).await.unwrap_err().code(), Code::Unauthenticated);
        assert_eq!(f.verdicts(), [false], "{kind:?}");
    }
}

#[tokio::test]
async fn a_request_that_is_still_open_goes_on_in_its_repeat() {
    let f = Fixture::with(repeat_streams).await;
    f.revoke(AfterHeaders);
    let (sender, requests) = open_request(&["a", "b"]);
    let mut replies = f.client().bidi(requests).await.unwrap().into_inner();
    assert_eq!(promptly(replies.message()).await.unwrap().unwrap().text, "a");
    sender.send(say("c")).unwrap();
    drop(sender);
    for text in [Some("b"), Some("c"), None] {
        let reply = promptly(replies.message()).await.unwrap();
        assert_eq!(reply.map(|reply| reply.text).as_deref(), text);
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_repeated_once_a_message_was_delivered() {
    let f = Local::with(repeat_streams).await;
    f.auth.set_rejection_shape(AfterMessages(1));
    f.auth.revoke_tokens();
    assert_eq!(f.call(Kind::Bidi).await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(f.attempts(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_upload_beyond_the_default_limit_is_not_repeated() {
    let f = Local::with(repeat_streams).await;
    let (sender, requests) = open_request(&["a".repeat(1 << 20).as_str(); 5]);
    let mut client = f.client();
    let (result, ()) = tokio::join!(client.client_stream(requests), async {
        sleep(ms(100)).await;
        f.auth.revoke_tokens();
        sleep(ms(100)).await;
        drop(sender);
    });
    assert_eq!((result.unwrap_err().code(), f.attempts()), (Code::Unauthenticated, 1));
}

#[tokio::test]
async fn an_upload_that_is_safe_to_repeat_outlasts_its_token() {
    let f = Fixture::with(repeat_streams).await;
    f.auth.set_token_lifetime(ms(1000));
    f.tokens.refresh_and_get().await.unwrap();
    f.auth.set_token_lifetime(ms(3_600_000));
    let (sender, requests) = open_request(&["a"]);
    let mut client = f.client();
    let (reply, ()) = tokio::join!(client.client_stream(requests), async {
        eventually(|| f.verdicts() == [true, true]).await;
        sender.send(say("b")).unwrap();
        drop(sender);
    });
    assert_eq!(reply.unwrap().into_inner().text, "ab");
}

#[tokio::test]
async fn a_call_that_waits_for_a_free_stream_until_its_token_expires_is_repeated() {
    let auth = MockAuth::new();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = Endpoint::new(format!("http://{}", listener.local_addr().unwrap())).unwrap();
    let mut server = Server::builder().max_concurrent_streams(1).layer(auth.gate());
    let server = server.add_routes(MockNotifier::default().routes());
    tokio::spawn(server.serve_with_incoming(TcpIncoming::from(listener)));
    let tokens = TokenManager::builder(auth.source()).build();
    let layer = repeat_streams(AuthLayer::new(tokens.clone()));
    let mut client = EchoClient::new(layer.connect_lazy(endpoint).unwrap());
    client.client_stream(stream::iter([say("a")])).await.unwrap();

    for kind in [Kind::ClientStream, Kind::Bidi] {
        let (sender, requests) = open_request(&["a"]);
        let mut occupant = client.bidi(requests).await.unwrap().into_inner();
        occupant.message().await.unwrap();
        auth.set_token_lifetime(ms(1000));
        tokens.refresh_and_get().await.unwrap();
        auth.set_token_lifetime(ms(3_600_000));
        auth.clear_history();
        let (result, ()) = tokio::join!(promptly(kind.call(&mut client)), async {
            sleep(ms(1100)).await;
            drop((sender, occupant));
        });
        result.unwrap();
        let verdicts: Vec<_> = auth.calls().iter().map(|call| call.accepted()).collect();
        assert_eq!(verdicts, [false, true], "{kind:?}");
    }
}
