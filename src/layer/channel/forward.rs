//! Takes one call from the pipe to the layer.

use std::future::poll_fn;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use http::header::USER_AGENT;
use http::{HeaderMap, HeaderValue, Request, Response, Uri};
use tokio::time::Instant;
use tonic::Status;
use tonic::body::Body;
use tower::{Service as _, ServiceExt as _};

use super::request::RequestBody;
use super::response;
use crate::layer::body::ResponseBody;
use crate::layer::deadline::{Deadline, GRPC_TIMEOUT};
use crate::layer::service::AuthService;
use crate::layer::transport::Transport;
use crate::provider::CurrentTokenProvider;
use crate::retry::CallProvider;
use crate::rt;

/// The most by which the layer's deadline comes before the caller's.
const HEAD_START: Duration = Duration::from_millis(20);

/// How long a call waits for a token before the log suggests why.
const SUSPICIOUS_WAIT: Duration = Duration::from_secs(5);

pub(super) async fn forward<S: Transport, P: CurrentTokenProvider>(
    service: AuthService<S, P>,
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
) {
    let answer = rt::unless(poll_fn(|cx| respond.poll_reset(cx)), call(service, request)).await;
    if let Some(answer) = answer {
        // This fails only if the caller has gone.
        let _ = response::send(answer, respond).await;
    }
}

async fn call<S: Transport, P: CurrentTokenProvider>(
    mut service: AuthService<S, P>,
    mut request: Request<RecvStream>,
) -> Result<Response<ResponseBody>, Status> {
    // Before any wait, for the ticket is kept only while the bridge is busy.
    CallProvider::restore(&mut request);
    let (mut head, stream) = request.into_parts();
    let deadline = Deadline::after(Instant::now(), head.headers.get(&GRPC_TIMEOUT));
    let mut body = RequestBody::read_ahead(stream).await?;
    service.ready().await?;

    // The real channel adds its own origin and user agent.
    head.uri = head.uri.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
    restore_user_agent(&mut head.headers);
    if let Some(deadline) = deadline.at() {
        write_earlier_timeout(deadline, &mut head.headers);
    }
    let (uri, untouched) = (head.uri.clone(), body.watch());
    let mut answer = pin!(service.call(Request::from_parts(head, Body::new(body))));
    drop(service);

    // The layer reads the body as soon as it has a token.
    if untouched.strong_count() > 0 {
        // Boxed, to keep the usual call's future small.
        if let Some(answer) = Box::pin(rt::unless(rt::sleep(SUSPICIOUS_WAIT), &mut answer)).await {
            return answer;
        }
        if untouched.strong_count() > 0 {
            tracing::warn!(
                method = uri.path(),
                "a call through `into_channel` has not been sent yet; if the token source makes \
                 this call, it waits for itself: `exempt` the method"
            );
        }
    }
    answer.await
}

/// Takes off the last word, which the bridge's `Channel` has added.
fn restore_user_agent(headers: &mut HeaderMap) {
    let Some(agent) = headers.remove(USER_AGENT) else { return };
    let end = agent.as_bytes().iter().rposition(|&byte| byte == b' ');
    let own = end.and_then(|end| HeaderValue::from_bytes(&agent.as_bytes()[..end]).ok());
    headers.extend(own.map(|own| (USER_AGENT, own)));
}

/// At the deadline, the bridge's `Channel` ends the call with a bare `CANCELLED`. The layer must be just
/// ahead of it, for its own status says what held the call up.
fn write_earlier_timeout(deadline: Instant, headers: &mut HeaderMap) {
    let left = deadline.saturating_duration_since(Instant::now());
    let mut carrier = tonic::Request::new(());
    carrier.set_timeout(left - HEAD_START.min(left / 10));
    headers.extend(std::mem::take(carrier.metadata_mut()).into_headers());
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_user_agent_is_again_what_the_caller_set(
            own in proptest::option::of("[ -~é]{0,12}( tonic/0\\.1)?"),
            added in "tonic/[0-9.]{1,7}",
        ) {
            let headers = |agent: Option<String>| {
                let agent = agent.map(|agent| HeaderValue::from_bytes(agent.as_bytes()).unwrap());
                HeaderMap::from_iter(agent.map(|agent| (USER_AGENT, agent)))
            };
            let both = own.as_ref().map(|own| format!("{own} {added}"));
            let mut sent = headers(both.or(Some(added)));
            restore_user_agent(&mut sent);
            prop_assert_eq!(sent, headers(own));
        }
    }
}
