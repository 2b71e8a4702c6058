//! Which requests a rule is about. A doubt goes against the caller: an exemption is read narrowly, and
//! a demand for a scope widely.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

/// One path as it is written, or all below one that ends in `/`.
#[derive(Clone)]
pub(super) struct Exempt(String);

impl Exempt {
    pub(super) fn new(path: &str) -> Self {
        Self(format!("/{}", path.trim().trim_start_matches('/')))
    }

    pub(super) fn covers(&self, path: &str) -> bool {
        // Whoever exempts a home page does not mean the whole server.
        let is_folder = self.0.len() > 1 && self.0.ends_with('/');
        path.strip_prefix(&self.0)
            .is_some_and(|rest| rest.is_empty() || (is_folder && !climbs(&decode(rest))))
    }
}

/// A path and all below it, however they are spelled.
#[derive(Clone)]
pub(super) struct Guarded(Vec<String>);

impl Guarded {
    pub(super) fn new(path: &str) -> Self {
        Self(segments(&decode(path.trim())).map(str::to_owned).collect())
    }

    pub(super) fn covers(&self, path: &str) -> bool {
        let decoded = decode(path);
        // A router splits before it decodes, and a file server afterwards.
        self.leads(path) || self.leads(&decoded) || climbs(&decoded)
    }

    fn leads(&self, path: &str) -> bool {
        let mut given = segments(path);
        let is_pattern = |segment: &str| segment.contains(['{', '*']);
        self.0.iter().all(|own| given.next().is_some_and(|given| given == own || is_pattern(own)))
    }
}

fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split(['/', '\\']).filter(|segment| !matches!(*segment, "" | "."))
}

fn decode(path: &str) -> Cow<'_, str> {
    percent_decode_str(path).decode_utf8_lossy()
}

/// Whether the path has a `..`, and so may lead anywhere.
fn climbs(decoded: &str) -> bool {
    segments(decoded).any(|segment| segment == "..")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_covers_every_spelling_of_its_paths() {
        for (rule, path, covered) in [
            ("/bank.Payments", "/bank.Payments/Transfer", true),
            ("/bank.Payments", "/bank.PaymentsV2/Transfer", false),
            ("/admin/", "/admin", true),
            ("/users/{id}/keys", "/users/7/keys", true),
            ("/users/{id}/keys", "/users/a%2Fb/keys", true),
            ("/users/{id}/keys", "/users/7", false),
            ("/files/secret/", "/files/%73ecret/x", true),
            ("/files/secret/", "//files/./secret", true),
            ("/files/secret/", "/files/open/%2e%2e/secret", true),
            ("/", "/anything", true),
        ] {
            assert_eq!(Guarded::new(rule).covers(path), covered, "{rule} {path}");
        }
    }

    #[test]
    fn an_exemption_cannot_be_climbed_out_of() {
        let covers = |path| Exempt::new("/open/").covers(path);
        assert_eq!(["/open/a", "/open/../b", "/open/%2E%2e%2fb"].map(covers), [true, false, false]);
    }
}
