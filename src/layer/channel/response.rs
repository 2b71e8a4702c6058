//! Sends the layer's answer back through the pipe.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use http::Response;
use http::header::CONTENT_TYPE;
use http_body::{Body as _, Frame};
use tonic::Status;
use tonic::metadata::GRPC_CONTENT_TYPE;

use crate::layer::body::ResponseBody;
use crate::layer::trailers::{self, remove_hop_headers};

pub(super) async fn send(
    answer: Result<Response<ResponseBody>, Status>,
    mut respond: SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let (mut head, mut body) = match answer {
        Ok(response) => response.into_parts(),
        Err(status) => {
            let mut response = Response::new(());
            *response.headers_mut() = trailers::of(&status);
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
            Some(Err(status)) => return stream.send_trailers(trailers::of(&status)),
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
