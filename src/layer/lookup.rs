//! Finds a header by walking the map. Among the few of a gRPC call, that costs less than hashing its name.

use http::{HeaderMap, HeaderName};

#[inline]
pub(super) fn has(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.keys().any(|own| own == name)
}

/// The first value of the header `name`, which is in lower case.
#[inline(always)]
pub(super) fn first<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a http::HeaderValue> {
    headers.iter().find(|(own, _)| own.as_str() == name).map(|(_, value)| value)
}
