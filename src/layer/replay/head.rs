//! A copy of a request's head that costs the usual call no allocation.

use http::header::{CONTENT_TYPE, TE};
use http::uri::PathAndQuery;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, Version};
use tonic::GrpcMethod;
use tonic::metadata::GRPC_CONTENT_TYPE;

use crate::layer::deadline::{Deadline, GRPC_TIMEOUT};

pub(crate) enum Head {
    /// What a generated client sends if its caller adds nothing: an HTTP/2 POST to a path, with the two
    /// headers of every gRPC call and one extension.
    Usual(PathAndQuery, GrpcMethod<'static>),
    Other(Box<Other>),
}

pub(crate) struct Other {
    method: Method,
    uri: Uri,
    version: Version,
    /// The first few are kept in place, which spares a call with some metadata another allocation.
    headers: [Option<(HeaderName, HeaderValue)>; 6],
    more_headers: Vec<(HeaderName, HeaderValue)>,
    /// Set if it is the only extension. Cloning the map would allocate three times.
    grpc_method: Option<GrpcMethod<'static>>,
    extensions: Extensions,
    deadline: Deadline,
}

impl Head {
    #[inline]
    pub(crate) fn copy<B>(request: &Request<B>) -> Self {
        let (uri, extensions) = (request.uri(), request.extensions());
        let grpc_method = (extensions.len() == 1).then(|| extensions.get()).flatten();
        match (uri.path_and_query(), grpc_method) {
            (Some(path), Some(grpc_method))
                if uri.authority().is_none()
                    && (request.method(), request.version())
                        == (&Method::POST, Version::HTTP_2)
                    && are_usual(request.headers()) =>
            {
                Self::Usual(path.clone(), GrpcMethod::clone(grpc_method))
            }
            _ => Self::Other(Other::copy(request, grpc_method.cloned())),
        }
    }

    pub(crate) fn deadline(&self) -> Deadline {
        match self {
            Self::Usual(..) => Deadline::default(),
            Self::Other(other) => other.deadline,
        }
    }

    /// For a call whose time began to run before this copy was made.
    pub(crate) fn set_deadline(&mut self, deadline: Deadline) {
        if let Self::Other(other) = self {
            other.deadline = deadline;
        }
    }

    #[inline]
    pub(crate) fn has_extension<T: Send + Sync + 'static>(&self) -> bool {
        matches!(self, Self::Other(other) if other.extensions.get::<T>().is_some())
    }

    pub(crate) fn path(&self) -> &str {
        match self {
            Self::Usual(path, _) => path.path(),
            Self::Other(other) => other.uri.path(),
        }
    }

    pub(crate) fn rebuild<B>(&self, body: B) -> Request<B> {
        let (mut head, ()) = Request::new(()).into_parts();
        let grpc_method = match self {
            Self::Usual(path, grpc_method) => {
                (head.method, head.uri, head.version) =
                    (Method::POST, path.clone().into(), Version::HTTP_2);
                head.headers.insert(TE, HeaderValue::from_static("trailers"));
                head.headers.insert(CONTENT_TYPE, GRPC_CONTENT_TYPE);
                Some(grpc_method)
            }
            Self::Other(other) => {
                (head.method, head.uri, head.version) =
                    (other.method.clone(), other.uri.clone(), other.version);
                head.headers
                    .extend(other.headers.iter().flatten().chain(&other.more_headers).cloned());
                head.extensions = other.extensions.clone();
                other.grpc_method.as_ref()
            }
        };
        if let Some(grpc_method) = grpc_method {
            head.extensions.insert(grpc_method.clone());
        }
        Request::from_parts(head, body)
    }
}

#[inline]
fn are_usual(headers: &HeaderMap) -> bool {
    let mut each = headers.iter();
    let mut next_is = |name, value: &[u8]| {
        each.next().is_some_and(|own| own.0 == name && own.1.as_bytes() == value)
    };
    headers.len() == 2 && next_is(&TE, b"trailers") && next_is(&CONTENT_TYPE, b"application/grpc")
}

impl Other {
    #[inline(never)]
    fn copy<B>(request: &Request<B>, grpc_method: Option<GrpcMethod<'static>>) -> Box<Self> {
        let mut headers =
            request.headers().iter().map(|(name, value)| (name.clone(), value.clone()));
        Box::new(Self {
            method: request.method().clone(),
            uri: request.uri().clone(),
            version: request.version(),
            headers: std::array::from_fn(|_| headers.next()),
            more_headers: headers.collect(),
            extensions: grpc_method
                .as_ref()
                .map_or_else(|| request.extensions().clone(), |_| Extensions::new()),
            grpc_method,
            deadline: Deadline::starting_now(request.headers().get(&GRPC_TIMEOUT)),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;

    #[test]
    fn a_generated_clients_head_is_the_usual_one_and_any_change_to_it_is_kept() {
        let changes: [fn(&mut Request<()>); 7] = [
            |_| {},
            |request| *request.method_mut() = Method::GET,
            |request| *request.version_mut() = Version::HTTP_11,
            |request| *request.uri_mut() = Uri::from_static("http://host/a.B/C?d"),
            |request| _ = request.headers_mut().insert(TE, 1.into()),
            |request| _ = request.headers_mut().insert(CONTENT_TYPE, 1.into()),
            |request| _ = request.headers_mut().append(CONTENT_TYPE, 1.into()),
        ];
        for (index, change) in changes.into_iter().enumerate() {
            let request = Request::post("/a.B/C?d").version(Version::HTTP_2).header(TE, "trailers");
            let request = request.header(CONTENT_TYPE, GRPC_CONTENT_TYPE);
            let mut request = request.extension(GrpcMethod::new("a.B", "C")).body(()).unwrap();
            change(&mut request);
            let head = Head::copy(&request);
            assert_eq!((matches!(head, Head::Usual(..)), head.path()), (index == 0, "/a.B/C"));
            let copy = head.rebuild(());
            assert_eq!(format!("{copy:?}"), format!("{request:?}"));
            assert_eq!(copy.extensions().get::<GrpcMethod<'static>>().unwrap().method(), "C");
        }
    }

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
