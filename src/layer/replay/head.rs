//! A copy of a request's head that costs the usual call no allocation.

use http::uri::PathAndQuery;
use http::{Extensions, HeaderMap, Method, Request, Uri, Version};
use tokio::time::Instant;
use tonic::GrpcMethod;

use super::headers::Headers;
use crate::layer::deadline::{Deadline, GRPC_TIMEOUT};

pub(crate) struct Head {
    target: Target,
    headers: Headers,
    /// When the call began, if it has a timeout. Only a call that has to wait parses that.
    timed_since: Option<Instant>,
}

/// All of a head but its headers.
pub(crate) enum Target {
    /// What a generated client sends if its caller adds no extension: an HTTP/2 POST to a path.
    Usual(PathAndQuery, GrpcMethod<'static>),
    Other(Box<Other>),
}

pub(crate) struct Other {
    method: Method,
    uri: Uri,
    version: Version,
    /// Set if it is the only extension. Cloning the map would allocate three times.
    grpc_method: Option<GrpcMethod<'static>>,
    extensions: Extensions,
}

impl Target {
    #[inline(always)]
    pub(crate) fn copy<B>(request: &Request<B>) -> Self {
        let (uri, extensions) = (request.uri(), request.extensions());
        let grpc_method = (extensions.len() == 1).then(|| extensions.get()).flatten();
        match (uri.path_and_query(), grpc_method) {
            (Some(path), Some(grpc_method))
                if uri.authority().is_none()
                    && (request.method(), request.version())
                        == (&Method::POST, Version::HTTP_2) =>
            {
                Self::Usual(path.clone(), GrpcMethod::clone(grpc_method))
            }
            _ => Self::Other(Other::copy(request, grpc_method.cloned())),
        }
    }

    #[inline]
    pub(crate) fn extension<T: Send + Sync + 'static>(&self) -> Option<&T> {
        match self {
            Self::Usual(..) => None,
            Self::Other(other) => other.extensions.get(),
        }
    }
}

impl Head {
    /// A head with no headers yet. It is large, so they are [copied](Self::copy_headers) once it is in its
    /// place.
    #[inline(always)]
    pub(crate) fn new(target: Target) -> Self {
        Self { target, headers: Headers::new(), timed_since: None }
    }

    #[inline(always)]
    pub(crate) fn copy_headers(&mut self, headers: &HeaderMap, mut see: impl FnMut(&str)) {
        let mut timed = false;
        self.headers.extend(headers, |name| {
            timed |= name.as_str() == "grpc-timeout";
            see(name.as_str());
        });
        if timed {
            self.timed_since = Some(Instant::now());
        }
    }

    /// For a call that waited before its headers were copied.
    pub(crate) fn began_at(&mut self, start: Instant) {
        self.timed_since = Some(start);
    }

    pub(crate) fn deadline(&self) -> Deadline {
        let after = |since| Deadline::after(since, self.headers.get(&GRPC_TIMEOUT));
        self.timed_since.map(after).unwrap_or_default()
    }

    #[inline]
    pub(crate) fn path(&self) -> &str {
        match &self.target {
            Target::Usual(path, _) => path.path(),
            Target::Other(other) => other.uri.path(),
        }
    }

    pub(crate) fn metadata_size(&self) -> usize {
        self.headers.rebuild().iter().map(|(name, value)| name.as_str().len() + value.len()).sum()
    }

    pub(crate) fn rebuild<B>(&self, body: B) -> Request<B> {
        let (mut head, ()) = Request::new(()).into_parts();
        head.headers = self.headers.rebuild();
        let grpc_method = match &self.target {
            Target::Usual(path, grpc_method) => {
                (head.method, head.uri, head.version) =
                    (Method::POST, path.clone().into(), Version::HTTP_2);
                Some(grpc_method)
            }
            Target::Other(other) => {
                (head.method, head.uri, head.version) =
                    (other.method.clone(), other.uri.clone(), other.version);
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

impl Other {
    #[inline(never)]
    fn copy<B>(request: &Request<B>, grpc_method: Option<GrpcMethod<'static>>) -> Box<Self> {
        Box::new(Self {
            method: request.method().clone(),
            uri: request.uri().clone(),
            version: request.version(),
            extensions: grpc_method
                .as_ref()
                .map_or_else(|| request.extensions().clone(), |_| Extensions::new()),
            grpc_method,
        })
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;
    use http::header::{CONTENT_TYPE, TE};
    use proptest::prelude::*;
    use proptest::sample::select;
    use tonic::metadata::GRPC_CONTENT_TYPE;

    use super::*;

    fn copy(request: &Request<()>) -> Head {
        let mut head = Head::new(Target::copy(request));
        head.copy_headers(request.headers(), |_| {});
        head
    }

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
            let head = copy(&request);
            let usual = matches!(head.target, Target::Usual(..));
            assert_eq!((usual, head.path()), (!(1..=3).contains(&index), "/a.B/C"));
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
                prop_oneof!["trailers", "application/grpc", "5S", "[ -~\u{e9}]{0,600}"],
            ), 0..8),
            with_method: bool,
            number: Option<u8>,
        ) {
            let mut request = Request::post("/a.B/C").version(Version::HTTP_2);
            for (name, value) in headers {
                let mut value = HeaderValue::from_bytes(value.as_bytes()).unwrap();
                value.set_sensitive(value.len() > 300);
                request = request.header(name, value);
            }
            let (mut parts, ()) = request.body(()).unwrap().into_parts();
            with_method.then(|| parts.extensions.insert(GrpcMethod::new("a.B", "C")));
            number.map(|number| parts.extensions.insert(number));

            let head = copy(&Request::from_parts(parts.clone(), ()));
            prop_assert_eq!(head.headers.get(&GRPC_TIMEOUT), parts.headers.get(&GRPC_TIMEOUT).map(AsRef::as_ref));
            let (copy, ()) = head.rebuild(()).into_parts();
            prop_assert_eq!((copy.method, copy.uri, copy.version), (parts.method, parts.uri, parts.version));
            prop_assert!(copy.headers.values().all(|value| value.is_sensitive() == (value.len() > 300)));
            prop_assert_eq!(copy.headers, parts.headers);
            prop_assert_eq!(copy.extensions.get::<u8>().copied(), number);
            let method = copy.extensions.get::<GrpcMethod<'static>>().map(GrpcMethod::method);
            prop_assert_eq!(method, with_method.then_some("C"));
        }
    }
}
