//! Reads a response's status, and tells a rejected token from other failures.

use std::fmt;
use std::sync::Arc;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use percent_encoding::percent_decode;
use tonic::body::Body;
use tonic::{Code, Status};

use super::lookup;
use crate::token::Token;

// Names that are built ahead spare each lookup the parsing of a string.
pub(super) static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
static GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");

type IsRejection = dyn Fn(Code, &str) -> bool + Send + Sync;

#[derive(Clone, Default)]
pub(super) struct Classifier(Option<Arc<IsRejection>>);

impl Classifier {
    pub(super) fn new(is_rejection: impl Fn(Code, &str) -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(is_rejection)))
    }

    /// Whether the status in `headers` is a rejection, or `None` if they hold no status.
    #[inline]
    pub(super) fn judge(&self, headers: &HeaderMap) -> Option<bool> {
        Some(match (lookup::first(headers, "grpc-status")?.as_bytes(), &self.0) {
            (b"0", _) => false,
            (code, None) => code == b"16",
            (code, Some(is_rejection)) => is_rejection(Code::from_bytes(code), &message(headers)),
        })
    }
}

impl fmt::Debug for Classifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_some() { "Custom" } else { "Unauthenticated" })
    }
}

fn message(headers: &HeaderMap) -> String {
    let encoded = headers.get(&GRPC_MESSAGE).map_or(&[][..], HeaderValue::as_bytes);
    percent_decode(encoded).decode_utf8_lossy().into_owned()
}

/// Turns a proxy's HTTP error into the gRPC status that it stands for, and discards its body,
/// which would not decode.
pub(super) fn translate_http_error(response: &mut Response<Body>) {
    if response.headers().contains_key(&GRPC_STATUS) {
        return;
    }
    // The mapping is gRPC's own, from `doc/http-grpc-status-mapping.md`.
    let code = match response.status().as_u16() {
        400 => Code::Internal,
        401 => Code::Unauthenticated,
        403 => Code::PermissionDenied,
        404 => Code::Unimplemented,
        429 | 502..=504 => Code::Unavailable,
        _ => Code::Unknown,
    };
    let message = format!("HTTP%20{}", response.status().as_u16());
    let headers = response.headers_mut();
    headers.remove(http::header::CONTENT_LENGTH);
    headers.insert(CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    headers.insert(&GRPC_STATUS, HeaderValue::from(code as i32));
    headers.extend(HeaderValue::try_from(message).map(|message| (GRPC_MESSAGE.clone(), message)));
    *response.status_mut() = StatusCode::OK;
    *response.body_mut() = Body::empty();
}

pub(super) fn rejected_again(headers: &HeaderMap, token: &Token) -> Status {
    let server = Status::from_header_map(headers).unwrap_or_else(|| Status::unauthenticated(""));
    crate::token::rejected_again(&server, Some(token))
}
