//! A copy of a request's headers in one buffer.
//!
//! Cloning a header value that the caller built allocates, to share its bytes. Copying the bytes is cheaper.

use http::header::{CONTENT_TYPE, TE};
use http::{HeaderMap, HeaderName, HeaderValue};
use tonic::metadata::GRPC_CONTENT_TYPE;

/// Room for a timeout, a trace and a little more.
const CAPACITY: usize = 384;

/// Each header is one of these tags. The last two are followed by the lengths of the name and of the
/// value, as `u32`, and then by their bytes.
const TAG_TE: u8 = 0;
const TAG_CONTENT_TYPE: u8 = 1;
const TAG_PLAIN: u8 = 2;
const TAG_SENSITIVE: u8 = 3;

/// The two headers of every gRPC call, as tonic writes them.
const USUAL: &[u8] = &[TAG_TE, TAG_CONTENT_TYPE];

/// `None` stands for [`USUAL`], which costs no allocation.
pub(super) struct Headers(Option<Vec<u8>>);

#[inline(always)]
fn usual_tag(name: &HeaderName, value: &HeaderValue) -> Option<u8> {
    if name == TE {
        (value.as_bytes() == b"trailers").then_some(TAG_TE)
    } else {
        (name == CONTENT_TYPE && value.as_bytes() == b"application/grpc")
            .then_some(TAG_CONTENT_TYPE)
    }
}

impl Headers {
    /// `see` is shown the name of each header beyond the usual two.
    #[inline(always)]
    pub(super) fn copy(headers: &HeaderMap, see: impl FnMut(&HeaderName)) -> Self {
        let mut tags = headers.iter().map(|(name, value)| usual_tag(name, value));
        let usual = headers.len() == 2
            && tags.next() == Some(Some(TAG_TE))
            && tags.next() == Some(Some(TAG_CONTENT_TYPE));
        Self((!usual).then(|| pack(headers, see)))
    }

    #[cfg(test)]
    pub(super) fn are_usual(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn rebuild(&self) -> HeaderMap {
        let (mut rest, mut headers) = (self.0.as_deref().unwrap_or(USUAL), HeaderMap::new());
        let mut take = |count| rest.split_off(..count);
        while let Some(&[tag]) = take(1) {
            let (name, mut value) = match tag {
                TAG_TE => (TE, HeaderValue::from_static("trailers")),
                TAG_CONTENT_TYPE => (CONTENT_TYPE, GRPC_CONTENT_TYPE),
                _ => unpack(&mut take).expect("it was packed from a valid header"),
            };
            value.set_sensitive(tag == TAG_SENSITIVE);
            headers.append(name, value);
        }
        headers
    }
}

#[inline(never)]
fn pack(headers: &HeaderMap, mut see: impl FnMut(&HeaderName)) -> Vec<u8> {
    let mut packed = Vec::with_capacity(CAPACITY.max(64 * headers.len()));
    for (name, value) in headers {
        if let Some(tag) = usual_tag(name, value) {
            packed.push(tag);
            continue;
        }
        see(name);
        let tag = if value.is_sensitive() { TAG_SENSITIVE } else { TAG_PLAIN };
        let (name, value) = (name.as_str().as_bytes(), value.as_bytes());
        let mut prefix = [tag; 9];
        prefix[1..5].copy_from_slice(&(name.len() as u32).to_ne_bytes());
        prefix[5..].copy_from_slice(&(value.len() as u32).to_ne_bytes());
        packed.extend_from_slice(&prefix);
        packed.extend_from_slice(name);
        packed.extend_from_slice(value);
    }
    packed
}

fn unpack<'a>(
    take: &mut impl FnMut(usize) -> Option<&'a [u8]>,
) -> Option<(HeaderName, HeaderValue)> {
    let mut length = || Some(u32::from_ne_bytes(take(4)?.try_into().ok()?) as usize);
    let (name, value) = (length()?, length()?);
    Some((
        HeaderName::from_lowercase(take(name)?).ok()?,
        HeaderValue::from_bytes(take(value)?).ok()?,
    ))
}
