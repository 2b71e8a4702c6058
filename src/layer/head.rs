//! A copy of a request's head that costs the usual call no allocation.

use http::header::{CONTENT_TYPE, TE};
use http::{Extensions, HeaderName, HeaderValue, Method, Request, Uri, Version};
use tonic::GrpcMethod;
use tonic::metadata::GRPC_CONTENT_TYPE;

use super::deadline::{Deadline, GRPC_TIMEOUT};

pub(super) struct Head {
    method: Method,
    uri: Uri,
    version: Version,
    /// Whether the two headers of every gRPC call are there, each as its name's first value.
    te: bool,
    content_type: bool,
    other_headers: Vec<(HeaderName, HeaderValue)>,
    /// The one extension that generated clients add. Cloning the map would allocate three times.
    grpc_method: Option<GrpcMethod<'static>>,
    other_extensions: Extensions,
    pub(super) deadline: Deadline,
}

impl Head {
    #[inline]
    pub(super) fn copy<B>(request: &Request<B>) -> Self {
        let (mut te, mut content_type, mut other_headers) = (false, false, Vec::new());
        let mut timeout = None;
        for (name, value) in request.headers() {
            let first = || other_headers.iter().all(|(other, _)| other != name);
            if name == TE && !te && value == "trailers" && first() {
                te = true;
            } else if name == CONTENT_TYPE
                && !content_type
                && value == "application/grpc"
                && first()
            {
                content_type = true;
            } else {
                if name == GRPC_TIMEOUT {
                    timeout.get_or_insert(value);
                }
                other_headers.push((name.clone(), value.clone()));
            }
        }
        let extensions = request.extensions();
        let grpc_method = (extensions.len() == 1).then(|| extensions.get().cloned()).flatten();
        Self {
            method: request.method().clone(),
            uri: request.uri().clone(),
            version: request.version(),
            te,
            content_type,
            other_headers,
            other_extensions: if grpc_method.is_some() {
                Extensions::new()
            } else {
                extensions.clone()
            },
            grpc_method,
            deadline: Deadline::starting_now(timeout),
        }
    }

    #[inline]
    pub(super) fn has_extension<T: Send + Sync + 'static>(&self) -> bool {
        self.other_extensions.get::<T>().is_some()
    }

    pub(super) fn path(&self) -> &str {
        self.uri.path()
    }

    pub(super) fn rebuild<B>(&self, body: B) -> Request<B> {
        let mut request = Request::new(body);
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.uri.clone();
        *request.version_mut() = self.version;
        *request.extensions_mut() = self.other_extensions.clone();
        if let Some(grpc_method) = &self.grpc_method {
            request.extensions_mut().insert(grpc_method.clone());
        }
        let headers = request.headers_mut();
        headers.extend(self.te.then_some((TE, HeaderValue::from_static("trailers"))));
        headers.extend(self.content_type.then_some((CONTENT_TYPE, GRPC_CONTENT_TYPE)));
        for (name, value) in &self.other_headers {
            headers.append(name, value.clone());
        }
        request
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_copy_equals_the_original(
            headers in proptest::collection::vec((
                select(&["te", "content-type", "grpc-timeout", "x-a"][..]),
                select(&["trailers", "application/grpc", "5S"][..]),
            ), 0..8),
            with_method: bool,
            number: Option<u8>,
        ) {
            let mut request = Request::post("/a.B/C").version(Version::HTTP_2);
            for (name, value) in headers {
                request = request.header(name, value);
            }
            let (mut parts, ()) = request.body(()).unwrap().into_parts();
            with_method.then(|| parts.extensions.insert(GrpcMethod::new("a.B", "C")));
            number.map(|number| parts.extensions.insert(number));

            let (copy, ()) = Head::copy(&Request::from_parts(parts.clone(), ())).rebuild(()).into_parts();
            prop_assert_eq!((copy.method, copy.uri, copy.version), (parts.method, parts.uri, parts.version));
            prop_assert_eq!(copy.headers, parts.headers);
            prop_assert_eq!(copy.extensions.get::<u8>().copied(), number);
            let method = copy.extensions.get::<GrpcMethod<'static>>().map(GrpcMethod::method);
            prop_assert_eq!(method, with_method.then_some("C"));
        }
    }
}
