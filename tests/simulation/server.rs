//! The replicas of a gRPC server, with no socket before them.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::{Stream, StreamExt as _, stream};
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt as _, StreamBody};
use prost::Message as _;
use tonic::body::Body;
use tonic::{Code, ConnectError, Status};
use tonic_reauth::testing::proto::EchoReply;

use crate::plan::{Kind, Method, REPLICAS, Trouble, Wording};
use crate::record::{Attempt, Verdict, World};
use crate::{clock, provider};

/// The feed's nth message is published at n times this.
pub(crate) const TICK: u64 = 2000;
/// The metadata that each rejection has.
pub(crate) const HINT: &str = "x-hint";

const INVALID: &str = r#"Bearer error="invalid_token""#;
const LACKS_SCOPE: &str = r#"Bearer error="insufficient_scope""#;
const WANTS_CLAIMS: &str = r#"Bearer error="insufficient_claims", claims="e30=""#;

/// Notes an attempt. Returns its index, its verdict, and the status if that is a refusal.
pub(crate) fn decide(world: &World, headers: &HeaderMap) -> (usize, Verdict, Status) {
    let header = |name| headers[name].to_str().unwrap();
    let call: usize = header("x-call").parse().unwrap();
    let token = provider::index(header("authorization"));

    let (plan, mut record, now) = (&world.plan, world.record(), clock::now());
    let (method, own) = (plan.calls[call].method, &record.tokens[token]);
    let replica = (call + record.attempts.len() / 3 + plan.seed as usize) % REPLICAS;
    let valid = (own.known[replica]..own.ends).contains(&now);
    let challenge = |text| refusal(Code::Unauthenticated, Some(text));
    let mut status = rejection(world);
    let verdict = match plan.methods[method] {
        _ if plan.has(Trouble::NoConnection, now) => Verdict::Unsent,
        _ if !valid || plan.has(Trouble::RejectsAll, now) => Verdict::Rejected,
        Method::Refuses => Verdict::Rejected,
        Method::LacksScope => {
            status = challenge(LACKS_SCOPE);
            Verdict::Denied
        }
        Method::WantsClaims if !own.has_claims => {
            status = challenge(WANTS_CLAIMS);
            Verdict::Rejected
        }
        _ if plan.has(Trouble::BreaksOff, now) => Verdict::BrokeOff,
        Method::GreetsAndRefuses => Verdict::Cut,
        Method::Works | Method::WantsClaims => Verdict::Served,
    };
    let at = record.note(Some(call), format!("sends t{token} to method {method}: {verdict:?}"));
    record.attempts.push(Attempt { call, at, token, verdict });
    (record.attempts.len() - 1, verdict, status)
}

/// Gives its verdict at once, so that the record has the moment at which the attempt was sent.
pub(crate) fn call(
    world: &World,
    request: Request<Body>,
) -> impl Future<Output = Result<Response<Body>, Status>> + use<> {
    let (attempt, verdict, refusal) = decide(world, request.headers());
    let after = request.headers().get("x-after").map(|own| own.to_str().unwrap().parse().unwrap());
    let (call, now, world) = (world.record().attempts[attempt].call, clock::now(), world.clone());

    async move {
        clock::sleep(world.plan.server_takes).await;
        match verdict {
            Verdict::Unsent => Err(Status::from_error(ConnectError("refused".into()).into())),
            Verdict::BrokeOff => Err(Status::unavailable("the connection broke")),
            Verdict::Rejected | Verdict::Denied if world.plan.headers_first => {
                Ok(respond(stream::iter([end(refusal)])))
            }
            Verdict::Rejected | Verdict::Denied => Ok(refusal.into_http()),
            Verdict::Cut => Ok(respond(stream::iter([message(0), end(refusal)]))),
            Verdict::Served if world.plan.calls[call].kind.reconnects() => {
                let first = after.map_or(now / TICK, |after: u64| after) + 1;
                Ok(respond(serve(world, attempt, (first..).map(|number| (number, number * TICK)))))
            }
            Verdict::Served => {
                request.into_body().collect().await?;
                let streams =
                    matches!(world.plan.calls[call].kind, Kind::ServerStream | Kind::Bidi);
                let replies = [(0, 0), (1, now + 100)].into_iter().take(1 + usize::from(streams));
                Ok(respond(serve(world, attempt, replies)))
            }
        }
    }
}

/// Sends each number when it is due. After its first message, it ends the call if the token has ended.
fn serve(
    world: World,
    attempt: usize,
    numbers: impl Iterator<Item = (u64, u64)> + Send,
) -> impl Stream<Item = Frame<Bytes>> + Send {
    stream::unfold(Some((world, numbers, false)), move |state| async move {
        let (world, mut numbers, started) = state?;
        let Some((number, due)) = numbers.next() else { return Some((end(Status::ok("")), None)) };
        clock::sleep_until(due).await;
        let mut record = world.record();
        let Attempt { call, token, .. } = record.attempts[attempt];
        if started && world.plan.cuts && record.tokens[token].ends <= clock::now() {
            record.note(Some(call), format!("is cut, for t{token} has ended"));
            record.attempts[attempt].verdict = Verdict::Cut;
            return Some((end(rejection(&world)), None));
        }
        drop(record);
        Some((message(number), Some((world, numbers, true))))
    })
}

pub(crate) fn respond(frames: impl Stream<Item = Frame<Bytes>> + Send + 'static) -> Response<Body> {
    Response::new(Body::new(StreamBody::new(frames.map(Ok::<_, Infallible>))))
}

pub(crate) fn message(number: u64) -> Frame<Bytes> {
    let reply = EchoReply { text: String::new(), index: number as u32 }.encode_to_vec();
    Frame::data([&[0, 0, 0, 0, reply.len() as u8][..], &reply].concat().into())
}

/// The status for a token that is not valid.
fn rejection(world: &World) -> Status {
    match world.plan.wording {
        Wording::Forbidden => refusal(Code::PermissionDenied, Some(INVALID)),
        Wording::Claims => refusal(Code::Unauthenticated, Some(WANTS_CLAIMS)),
        _ => refusal(Code::Unauthenticated, None),
    }
}

fn refusal(code: Code, challenge: Option<&str>) -> Status {
    let mut status = Status::new(code, "no");
    status.metadata_mut().insert(HINT, 1.into());
    challenge.map(|text| status.metadata_mut().insert("www-authenticate", text.parse().unwrap()));
    status
}

pub(crate) fn end(status: Status) -> Frame<Bytes> {
    let mut trailers = HeaderMap::new();
    status.add_header(&mut trailers).unwrap();
    Frame::trailers(trailers)
}
