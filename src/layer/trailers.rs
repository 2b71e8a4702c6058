//! A status as trailers, for a caller that cannot be given the value itself.

use std::error::Error;

use http::HeaderMap;
use http::header::{CONNECTION, CONTENT_LENGTH, TE, TRANSFER_ENCODING, UPGRADE};
use tonic::{Code, Status};

use super::transport::causes;
use crate::token::{TokenError, TokenErrorKind};

/// These describe the connection to the server. HTTP/2 forbids most, and a replay can change the length.
pub(super) fn remove_hop_headers(headers: &mut HeaderMap) {
    let is_hop = |name: &&http::HeaderName| {
        [CONNECTION, CONTENT_LENGTH, TE, TRANSFER_ENCODING, UPGRADE].contains(name)
            || matches!(name.as_str(), "keep-alive" | "proxy-connection")
    };
    while let Some(name) = headers.keys().find(is_hop).cloned() {
        headers.remove(name);
    }
}

pub(super) fn of(status: &Status) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if let Err(unwritable) = without_source(status).add_header(&mut headers) {
        let _ = unwritable.add_header(&mut headers);
    }
    TokenErrorKind::mark(status, &mut headers);
    remove_hop_headers(&mut headers);
    headers
}

/// Trailers have no source, so a failure of the transport must say in its code and message what its
/// source said: that the connection is at fault, and why.
fn without_source(status: &Status) -> Status {
    if !is_transport_failure(status) {
        return status.clone();
    }
    let code = match status.code() {
        Code::Unknown | Code::Internal => Code::Unavailable,
        code => code,
    };
    let mut message = status.message().to_owned();
    // tonic's own error says only "transport error", and a status repeats its source.
    let telling = causes(status)
        .filter(|cause| !cause.is::<tonic::transport::Error>() && !cause.is::<Status>());
    for cause in telling.map(ToString::to_string) {
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    let (details, metadata) = (status.details().to_vec().into(), status.metadata().clone());
    Status::with_details_and_metadata(code, message, details, metadata)
}

pub(super) fn is_transport_failure(status: &Status) -> bool {
    !causes(status).any(<dyn Error>::is::<TokenError>) && causes(status).any(is_transport_error)
}

fn is_transport_error(error: &(dyn Error + 'static)) -> bool {
    error.is::<tonic::transport::Error>()
        || error.is::<hyper::Error>()
        || error.is::<h2::Error>()
        || error.is::<std::io::Error>()
}
