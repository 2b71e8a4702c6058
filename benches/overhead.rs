//! The time and allocations that authentication adds to a unary call of a generated client.
//!
//! The service runs in this process: it drains the request and answers at once. Contenders take
//! turns in short rounds, and each round is compared with the bare service's round beside it.

mod common;

use std::convert::Infallible;
use std::hint::black_box;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use futures_util::stream;
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use tonic::body::Body;
use tonic::client::GrpcService;
use tonic::metadata::AsciiMetadataValue;
use tonic::service::interceptor::InterceptedService;
use tonic_reauth::testing::proto::{EchoRequest, echo_client::EchoClient};
use tonic_reauth::{AuthLayer, BoxError, CachedTokens, TokenManager, source_fn};
use tower::Layer;

use crate::common::{alloc, median};

const ROUNDS: usize = 400;
const CALLS: usize = 1000;

async fn answer(request: http::Request<Body>) -> Result<http::Response<Body>, Infallible> {
    let (head, mut body) = request.into_parts();
    while let Some(frame) = body.frame().await {
        black_box(frame.unwrap());
    }
    black_box(head);
    let status = (tonic::Status::GRPC_STATUS, http::HeaderValue::from_static("0"));
    let frames =
        [Frame::data(Bytes::from_static(&[0; 5])), Frame::trailers([status].into_iter().collect())];
    let body = StreamBody::new(stream::iter(frames.map(Ok::<_, Infallible>)));
    let mut response = http::Response::new(Body::new(body));
    response.headers_mut().insert(http::header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    Ok(response)
}

/// Makes a number of calls.
type Contender = Box<dyn Fn(usize) -> LocalBoxFuture<'static, ()>>;

fn contender<T>(service: T) -> Contender
where
    T: GrpcService<Body> + Clone + 'static,
    T::ResponseBody: http_body::Body<Data = Bytes> + Send + 'static,
    <T::ResponseBody as http_body::Body>::Error: Into<BoxError> + Send,
{
    Box::new(move |calls| {
        let mut client = EchoClient::new(service.clone());
        Box::pin(async move {
            for _ in 0..calls {
                black_box(
                    client.unary(EchoRequest { repeat: 1, ..Default::default() }).await.unwrap(),
                );
            }
        })
    })
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let service = tower::service_fn(answer);
    let token = || "x".repeat(900);

    let header: AsciiMetadataValue = format!("Bearer {}", token()).parse().unwrap();
    let fixed = move |mut request: tonic::Request<()>| {
        request.metadata_mut().insert("authorization", header.clone());
        Ok(request)
    };
    let source = source_fn(move |_| async move {
        Ok(CachedTokens::new(token()).with_lifetime(Duration::from_secs(3600)))
    });
    let ours = AuthLayer::new(TokenManager::builder(source).build());
    let contenders = [
        ("bare", contender(service)),
        ("fixed-token interceptor", contender(InterceptedService::new(service, fixed))),
        ("tonic-reauth", contender(ours.layer(service))),
    ];

    let mut nanos = vec![Vec::new(); contenders.len()];
    for _ in 0..ROUNDS {
        for ((_, run), nanos) in contenders.iter().zip(&mut nanos) {
            let start = Instant::now();
            run(CALLS).await;
            nanos.push(start.elapsed().as_nanos() as f64 / CALLS as f64);
        }
    }

    let allocations =
        async |run: &Contender| alloc::measure(run(CALLS)).await.allocations as f64 / CALLS as f64;
    let bare = allocations(&contenders[0].1).await;
    println!("a bare call: {:.0} ns, {bare:.0} allocations", median(nanos[0].clone()));
    println!("{:<28}{:>12}{:>20}", "", "added ns", "added allocations");
    for ((name, run), own) in contenders.iter().zip(&nanos).skip(1) {
        let added = median(own.iter().zip(&nanos[0]).map(|(own, bare)| own - bare));
        println!("{name:<28}{added:>12.0}{:>20.1}", allocations(run).await - bare);
    }
}
