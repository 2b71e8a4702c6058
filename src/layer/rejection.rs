//! Reads a response's status, and tells a rejected token from other failures.

use std::fmt;
use std::sync::Arc;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use percent_encoding::percent_decode;
use tonic::body::Body;
use tonic::{Code, Status};

use super::lookup;
use crate::challenge;
use crate::token::Token;

// Names that are built ahead spare each lookup the parsing of a string.
pub(super) static GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
static GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");

type IsRejection = dyn Fn(Code, &str) -> bool + Send + Sync;

/// What a status says about the token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Judgement {
    Accepted,
    Rejected,
    /// `UNAVAILABLE`, which a proxy can send without having looked at the token.
    Unchecked,
}

#[derive(Clone, Default)]
pub(super) struct Classifier(Option<Arc<IsRejection>>);

impl Classifier {
    pub(super) fn new(is_rejection: impl Fn(Code, &str) -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(is_rejection)))
    }

    /// Judges the status in `headers`, if they hold one.
    #[inline(always)]
    pub(super) fn judge(&self, headers: &HeaderMap) -> Option<Judgement> {
        let code = lookup::first(headers, "grpc-status")?.as_bytes();
        Some(if code == b"0" { Judgement::Accepted } else { self.judge_error(code, headers) })
    }

    #[inline(never)]
    fn judge_error(&self, code: &[u8], headers: &HeaderMap) -> Judgement {
        let code = Code::from_bytes(code);
        let classifier = |meant| match &self.0 {
            None => meant == Code::Unauthenticated,
            // Stacked layers tell their rejections apart by this, so it sees only what the server has sent.
            Some(is_rejection) => is_rejection(code, &message(headers)),
        };
        match code {
            _ if challenge::is_rejection(code, headers, classifier) => Judgement::Rejected,
            Code::Unavailable => Judgement::Unchecked,
            _ => Judgement::Accepted,
        }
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

/// What a response's head shows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Opening {
    /// gRPC, with the status still to come in the trailers.
    Plain,
    /// The same, with a `grpc-encoding` or a challenge to keep in mind.
    Notable,
    /// It has a status, or is not gRPC.
    Other,
}

#[inline]
pub(super) fn opening<B>(response: &Response<B>) -> Opening {
    let mut opening = Opening::Plain;
    for (name, value) in response.headers() {
        if name == CONTENT_TYPE {
            if !is_grpc(value.as_bytes()) {
                return Opening::Other;
            }
            continue;
        }
        match name.as_str() {
            "grpc-status" => return Opening::Other,
            "grpc-encoding" | "www-authenticate" => opening = Opening::Notable,
            _ => {}
        }
    }
    if response.status() == StatusCode::OK { opening } else { Opening::Other }
}

#[inline]
fn is_grpc(content_type: &[u8]) -> bool {
    const GRPC: &[u8] = b"application/grpc";
    content_type
        .get(..GRPC.len())
        .is_some_and(|start| start == GRPC || start.eq_ignore_ascii_case(GRPC))
}

/// Turns a proxy's page, such as an HTTP error or a login form, into the gRPC status that it stands for,
/// and discards its body, which would not decode. Returns false if `response` is gRPC.
pub(super) fn translate_page(response: &mut Response<Body>) -> bool {
    if opening(response) != Opening::Other || response.headers().contains_key(&GRPC_STATUS) {
        return false;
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
    let mut message = format!("HTTP%20{}", response.status().as_u16());
    if response.status() == StatusCode::OK {
        message.push_str("%20with%20a%20page%20that%20is%20not%20gRPC");
    }
    let headers = response.headers_mut();
    headers.remove(http::header::CONTENT_LENGTH);
    headers.insert(CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    headers.insert(&GRPC_STATUS, HeaderValue::from(code as i32));
    headers.extend(HeaderValue::try_from(message).map(|message| (GRPC_MESSAGE.clone(), message)));
    *response.status_mut() = StatusCode::OK;
    *response.body_mut() = Body::empty();
    true
}

pub(super) fn rejected_again(headers: &HeaderMap, token: &Token) -> Status {
    let server = Status::from_header_map(headers).unwrap_or_else(|| Status::unauthenticated(""));
    crate::token::rejected_again(&server, &token.secrets())
}

#[cfg(test)]
mod tests;
