//! Many quiet streams on one HTTP/2 connection that allows 100, through a pipe in memory.

use std::time::Duration;

use futures_util::{FutureExt as _, StreamExt as _, stream};
use http_body_util::{BodyExt as _, BodyStream, StreamBody};
use hyper_util::rt::TokioIo;
use tokio::time::{Instant, sleep};
use tonic::body::Body;
use tonic::transport::{Channel, Endpoint, Server};
use tonic_reauth::stream::{ReconnectPolicy, ReconnectingStream};
use tonic_reauth::testing::proto::Event;
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::testing::{MockAuth, MockNotifier};
use tonic_reauth::{AuthLayer, CallProvider, TokenManager};
use tower::{Layer as _, ServiceExt as _};

use super::feed::ms;
use crate::common::{live, say};

const STREAMS: usize = 80;

/// A `lazy` server sends no headers before its first message.
fn connect(auth: &MockAuth, notifier: &MockNotifier, lazy: bool) -> Channel {
    let routes = notifier.routes().map_request(|request: http::Request<Body>| request);
    let routes = routes.and_then(async move |response: http::Response<Body>| {
        let (head, mut body) = response.into_parts();
        let first = if lazy { body.frame().await } else { None };
        let body = StreamBody::new(stream::iter(first).chain(BodyStream::new(body)));
        Ok::<_, std::convert::Infallible>(http::Response::from_parts(head, Body::new(body)))
    });
    let (near, far) = tokio::io::duplex(1 << 16);
    let incoming = stream::iter([Ok::<_, std::io::Error>(far)]).chain(stream::pending());
    let server = Server::builder().max_concurrent_streams(100);
    tokio::spawn(server.serve_with_incoming(auth.gate().layer(routes), incoming));
    let mut near = Some(TokioIo::new(near));
    Endpoint::from_static("http://pipe.invalid").connect_with_connector_lazy(tower::service_fn(
        move |_| std::future::ready(near.take().ok_or("the connection was closed")),
    ))
}

/// Keeps the streams open until their first token has expired, while another client makes calls.
async fn outlast_a_token(
    lifetime: u64,
    lazy: bool,
    open: impl Fn(&TokenManager, &Channel) -> Vec<ReconnectingStream<Event>>,
) {
    // This thread draws every stream's place in the spread.
    fastrand::seed(1);
    let (notifier, (auth, tokens)) = (live::notifier(), live::login(lifetime));
    tokens.get().await.unwrap();
    auth.set_token_lifetime(Duration::from_secs(3600));
    let channel = connect(&auth, &notifier, lazy);
    let streams = open(&tokens, &channel).into_iter();
    let readers =
        Vec::from_iter(streams.map(|own| (own.handle(), tokio::spawn(own.into_future()))));

    let mut client = EchoClient::new(AuthLayer::new(tokens).layer(channel));
    let (start, mut most) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_secs(lifetime + 1) {
        let sent = Instant::now();
        client.unary(say("a")).await.unwrap();
        assert!(sent.elapsed() < ms(1000), "a call stalled for {:?}", sent.elapsed());
        most = most.max(notifier.open_calls());
        sleep(ms(100)).await;
    }
    assert!((STREAMS + 1..=STREAMS + 10).contains(&most), "{most} calls were open");
    notifier.publish(live::TOPIC, 1);
    for (handle, reader) in readers {
        assert_eq!(reader.await.unwrap().0.unwrap().unwrap().sequence, 1);
        assert_eq!((handle.hand_over_count(), handle.gap_count()), (1, 0), "{lifetime} s, {lazy}");
    }
}

#[tokio::test(start_paused = true)]
async fn streams_take_turns_and_all_move_in_time() {
    for (lifetime, lazy) in [(200, false), (20, false), (60, true), (20, true)] {
        outlast_a_token(lifetime, lazy, |tokens, channel| {
            let channel = AuthLayer::new(tokens.clone()).layer(channel.clone());
            (0..STREAMS).map(|_| live::watch(channel.clone())).collect()
        })
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn so_do_streams_that_share_only_a_manager() {
    outlast_a_token(60, false, |tokens, channel| {
        let layered = || AuthLayer::new(tokens.clone()).layer(channel.clone());
        let bridged = layered().into_channel();
        let direct = (0..STREAMS / 2).map(|_| live::watch(layered()));
        direct
            .chain((0..STREAMS / 2).map(|_| live::watch(bridged.clone()).provider(tokens.clone())))
            .collect()
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn and_streams_that_share_only_a_layer() {
    use tonic_reauth::CurrentTokenProvider as _;
    outlast_a_token(200, false, |tokens, channel| {
        let tokens = tokens.clone();
        // Each call gets a `Token` of its own.
        let text = move || tokens.current_token().unwrap().expose().to_owned();
        let channel = AuthLayer::new(text).layer(channel.clone());
        (0..STREAMS).map(|_| live::watch(channel.clone())).collect()
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_stream_whose_token_is_about_to_expire_does_not_wait_in_line() {
    let (notifier, (auth, lasting)) = (live::notifier(), live::login(3600));
    let brief = TokenManager::builder(auth.source()).build();
    let service = AuthLayer::tenants_only().layer(auth.gate().layer(notifier.routes()));
    let watch = |tokens: &TokenManager| {
        let tenant = CallProvider::new(tokens.clone());
        live::watch(service.clone().map_request(move |mut request: http::Request<Body>| {
            request.extensions_mut().insert(tenant.clone());
            request
        }))
    };
    (0..40).for_each(|_| _ = tokio::spawn(watch(&lasting).into_future()));
    sleep(ms(100)).await;
    lasting.refresh_and_get().await.unwrap();
    auth.set_token_lifetime(Duration::from_secs(20));
    let stream = watch(&brief);
    let (handle, _reader) = (stream.handle(), tokio::spawn(stream.into_future()));
    sleep(ms(21_000)).await;
    assert_eq!((handle.hand_over_count(), handle.gap_count()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn readers_that_are_away_do_not_keep_their_turns() {
    let (notifier, (auth, tokens)) = (live::notifier(), live::login(3600));
    let service = AuthLayer::new(tokens.clone()).layer(auth.gate().layer(notifier.routes()));
    let small = ReconnectPolicy::new().hand_over_buffer(30);
    let mut away = [(); 4].map(|()| live::watch(service.clone()).policy(small.clone()));
    away.iter_mut().for_each(|own| assert!(own.next().now_or_never().is_none()));
    tokio::spawn(stream::repeat(notifier).for_each(async |notifier| {
        sleep(ms(100)).await;
        notifier.publish(live::TOPIC, 1);
    }));
    for own in &mut away {
        own.next().await.unwrap().unwrap();
    }
    // These four take all the turns, and their buffers fill before they can switch.
    tokens.refresh_and_get().await.unwrap();
    sleep(ms(2500)).await;
    let fifth = live::watch(service);
    let (handle, _reader) = (fifth.handle(), tokio::spawn(fifth.count()));
    sleep(ms(100)).await;
    tokens.refresh_and_get().await.unwrap();
    sleep(ms(40_000)).await;
    assert_eq!((handle.hand_over_count(), handle.gap_count()), (1, 0));
}
