//! A set of gRPC methods and services, by name.

#[derive(Clone, Debug, Default)]
pub(super) struct Methods(Vec<Box<str>>);

impl Methods {
    pub(super) fn add(&mut self, name: &str) {
        self.0.push(name.trim().trim_end_matches('/').into());
    }

    #[inline]
    pub(super) fn contains(&self, uri: &http::Uri) -> bool {
        !self.0.is_empty() && self.search(uri.path())
    }

    fn search(&self, method: &str) -> bool {
        let service = method.rsplit_once('/').map_or("", |(service, _)| service);
        self.0.iter().any(|name| names(name, method) || names(name, service))
    }
}

/// Names match at the end of a path, because a client's origin can put a prefix before them. A name that
/// is not written as a path matches loosely: a `no_replay` that missed would send a payment twice.
fn names(name: &str, path: &str) -> bool {
    if name.starts_with('/') {
        return path.ends_with(name);
    }
    let mut parts = path.rsplit(['/', '.']);
    !name.is_empty() && name.rsplit(['/', '.']).all(|part| parts.next() == Some(part))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(name: &str, path: &str) -> bool {
        let mut methods = Methods::default();
        methods.add(name);
        methods.contains(&path.parse().unwrap())
    }

    #[test]
    fn a_method_is_found_under_any_of_its_names() {
        for name in
            ["/a.Pay/Send", "a.Pay/Send", "a.Pay.Send", "Pay/Send", "Send", "/a.Pay/", "Pay"]
        {
            assert!(matches(name, "/a.Pay/Send") && matches(name, "/prefix/a.Pay/Send"), "{name}");
        }
    }

    #[test]
    fn a_name_does_not_match_its_neighbours() {
        let named = |path| matches("/a.Auth/Login", path) || matches("a.Health", path);
        for path in ["/a.Auth/Login", "/prefix/a.Auth/Login", "/a.Health/Check"] {
            assert!(named(path), "{path}");
        }
        for path in ["/a.Auth/Login2", "/ba.Auth/Login", "/a.Health2/Check", "/"] {
            assert!(!named(path), "{path}");
        }
    }

    #[test]
    fn names_match_whole_segments() {
        for name in ["/a.Pay/Sen", "/Pay/Send", "ay/Send", "end", "/a.Pa/", "b.Pay", "a", "", "/"] {
            assert!(!matches(name, "/a.Pay/Send"), "{name}");
        }
    }
}
