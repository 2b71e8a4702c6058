//! Sends the layer's answer back through the pipe.

use std::error::Error;
use std::future::poll_fn;
use std::iter::successors;
use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, Response};
use http_body::{Body as _, Frame};
use tonic::metadata::GRPC_CONTENT_TYPE;
use tonic::{Code, Status};

use crate::layer::body::ResponseBody;
use crate::token::{TokenError, TokenErrorKind};

pub(super) async fn send(
    answer: Result<Response<ResponseBody>, Status>,
    mut respond: SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let (mut head, mut body) = match answer {
        Ok(response) => response.into_parts(),
        Err(status) => {
            let mut response = Response::new(());
            *response.headers_mut() = status_headers(&status);
            response.headers_mut().insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
            return respond.send_response(response, true).map(drop);
        }
    };
    remove_hop_headers(&mut head.headers);
    let ended = body.is_end_stream();
    let mut stream = respond.send_response(Response::from_parts(head, ()), ended)?;
    if ended {
        return Ok(());
    }
    loop {
        let next = poll_fn(|cx| match stream.poll_reset(cx) {
            Poll::Ready(reset) => {
                Poll::Ready(Err(reset.map_or_else(|error| error, h2::Error::from)))
            }
            Poll::Pending => Pin::new(&mut body).poll_frame(cx).map(Ok),
        });
        match next.await?.map(|frame| frame.map(Frame::into_data)) {
            // h2 takes many empty frames for an attack.
            Some(Ok(Ok(data))) if data.is_empty() => {}
            Some(Ok(Ok(data))) => send_data(&mut stream, data).await?,
            Some(Ok(Err(frame))) => {
                if let Ok(mut trailers) = frame.into_trailers() {
                    remove_hop_headers(&mut trailers);
                    return stream.send_trailers(trailers);
                }
            }
            Some(Err(status)) => return stream.send_trailers(status_headers(&status)),
            None => return stream.send_data(Bytes::new(), true),
        }
    }
}

/// Waits until the caller has room, so that the rest of an unread stream stays with the server.
///
/// A caller that has dropped the response but still sends never makes room. h2 sends neither a reset nor
/// a window update for that, so it cannot be told from a slow reader, whose data must be kept.
async fn send_data(stream: &mut SendStream<Bytes>, data: Bytes) -> Result<(), h2::Error> {
    stream.reserve_capacity(1);
    while stream.capacity() == 0 {
        poll_fn(|cx| stream.poll_capacity(cx)).await.ok_or(Reason::CANCEL)??;
    }
    stream.send_data(data, false)
}

/// These describe the connection to the server. HTTP/2 forbids most, and a replay can change the length.
fn remove_hop_headers(headers: &mut HeaderMap) {
    let is_hop = |name: &&http::HeaderName| {
        [CONNECTION, CONTENT_LENGTH, TE, TRANSFER_ENCODING, UPGRADE].contains(name)
            || matches!(name.as_str(), "keep-alive" | "proxy-connection")
    };
    while let Some(name) = headers.keys().find(is_hop).cloned() {
        headers.remove(name);
    }
}

fn status_headers(status: &Status) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if let Err(unwritable) = without_source(status).add_header(&mut headers) {
        let _ = unwritable.add_header(&mut headers);
    }
    TokenErrorKind::mark(status, &mut headers);
    remove_hop_headers(&mut headers);
    headers
}

/// A source cannot cross the pipe, so a failure of the transport must say in its code and message what its
/// source said: that the connection is at fault, and why.
fn without_source(status: &Status) -> Status {
    let causes = || successors(status.source(), |&error| error.source());
    if causes().any(<dyn Error>::is::<TokenError>) || !causes().any(is_transport_error) {
        return status.clone();
    }
    let code = match status.code() {
        Code::Unknown | Code::Internal => Code::Unavailable,
        code => code,
    };
    let mut message = status.message().to_owned();
    // tonic's own error says only "transport error", and a status repeats its source.
    let telling =
        causes().filter(|cause| !cause.is::<tonic::transport::Error>() && !cause.is::<Status>());
    for cause in telling.map(ToString::to_string) {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    let (details, metadata) = (status.details().to_vec().into(), status.metadata().clone());
    Status::with_details_and_metadata(code, message, details, metadata)
}

fn is_transport_error(error: &(dyn Error + 'static)) -> bool {
    error.is::<tonic::transport::Error>()
        || error.is::<hyper::Error>()
        || error.is::<h2::Error>()
        || error.is::<std::io::Error>()
}
