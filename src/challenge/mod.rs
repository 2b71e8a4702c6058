//! What a server says of the token in `WWW-Authenticate`, over HTTP or in gRPC metadata.
//!
//! Only `error` and `claims` of the `Bearer` scheme are read. So no address in a challenge is ever used.

mod syntax;

use std::sync::Arc;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, StatusCode};
use serde_json::{Map, Value};
use tonic::Code;

use self::syntax::Word;

/// The most bytes of `claims`, as they stand in the header.
const MAX_CLAIMS: usize = 4096;

/// A JSON object that a server wants the next token to be asked for with.
pub(crate) type ClaimsChallenge = Arc<str>;

/// The status of a response, in gRPC's terms or HTTP's.
pub(crate) trait Refusal: Copy + PartialEq {
    const UNAUTHENTICATED: Self;
    /// With any other status, the server may have acted on the request whatever its challenge says.
    const OTHERS: [Self; 2];
}

impl Refusal for Code {
    const UNAUTHENTICATED: Self = Self::Unauthenticated;
    const OTHERS: [Self; 2] = [Self::PermissionDenied, Self::InvalidArgument];
}

impl Refusal for StatusCode {
    const UNAUTHENTICATED: Self = Self::UNAUTHORIZED;
    const OTHERS: [Self; 2] = [Self::FORBIDDEN, Self::BAD_REQUEST];
}

/// Whether a new token could help a response with this `status`. The `classifier` judges the status, and
/// the challenge says whether that stands for an invalid token.
pub(crate) fn is_rejection<S: Refusal>(
    status: S,
    headers: &HeaderMap,
    classifier: impl Fn(S) -> bool,
) -> bool {
    match parameters(headers, "error").find_map(|error| asks_for_a_token(&error)) {
        Some(false) if status == S::UNAUTHENTICATED => false,
        Some(true) if S::OTHERS.contains(&status) => {
            classifier(status) || classifier(S::UNAUTHENTICATED)
        }
        _ => classifier(status),
    }
}

/// The errors are those of RFC 6750, RFC 9470 and Entra.
fn asks_for_a_token(error: &str) -> Option<bool> {
    match &*error.to_ascii_lowercase() {
        "invalid_token" | "insufficient_claims" => Some(true),
        "insufficient_scope" | "insufficient_user_authentication" => Some(false),
        _ => None,
    }
}

/// The claims that a rejection asks for. Entra sends them in base64, and with `invalid_token` too.
pub(crate) fn claims(headers: &HeaderMap) -> Option<ClaimsChallenge> {
    let text = parameters(headers, "claims").next()?;
    let claims = Some(text).filter(|text| text.len() <= MAX_CLAIMS).and_then(|text| {
        let url_safe = text.trim_end_matches('=').replace('+', "-").replace('/', "_");
        let json = URL_SAFE_NO_PAD.decode(url_safe).map_or(Ok(text), String::from_utf8).ok()?;
        serde_json::from_str::<Map<String, Value>>(&json).is_ok().then(|| json.into())
    });
    if claims.is_none() {
        tracing::debug!(
            "ignoring the claims of a challenge: they are no JSON object, or over 4 KiB"
        );
    }
    claims
}

/// The values of the parameter `wanted` in all `Bearer` challenges.
fn parameters(headers: &HeaderMap, wanted: &str) -> impl Iterator<Item = String> {
    let lines = headers.get_all(WWW_AUTHENTICATE).iter();
    let words = lines
        .flat_map(|line| Vec::from_iter(syntax::words(&String::from_utf8_lossy(line.as_bytes()))));
    let mut is_bearer = false;
    words.filter_map(move |word| match word {
        Word::Scheme(name) => {
            is_bearer = name.eq_ignore_ascii_case("bearer");
            None
        }
        Word::Parameter(name, value) => {
            (is_bearer && name.eq_ignore_ascii_case(wanted)).then_some(value)
        }
    })
}

#[cfg(test)]
mod tests;
