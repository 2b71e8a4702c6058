//! The servers that may have the token.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use reqwest::Url;

use crate::loopback::is_loopback;
use crate::token::BoxError;

#[derive(Clone, Debug)]
pub(super) struct Origins(Arc<[Origin]>);

pub(super) struct Origin {
    url: Url,
    /// Whether it has answered since it was last given up on, so that it may come back if it refuses a connection.
    reached: AtomicBool,
}

impl Origin {
    pub(super) fn was_reached(&self) -> bool {
        self.reached.load(Relaxed)
    }

    pub(super) fn set_reached(&self, reached: bool) {
        if self.was_reached() != reached {
            self.reached.store(reached, Relaxed);
        }
    }
}

impl fmt::Debug for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.url.as_str())
    }
}

impl Origins {
    pub(super) fn parse(origins: &[String], allow_plaintext: bool) -> Result<Self, BoxError> {
        if origins.is_empty() {
            return Err("name at least one origin that may have the token".into());
        }
        origins
            .iter()
            .map(|text| {
                parse(text, allow_plaintext).map(|url| Origin { url, reached: false.into() })
            })
            .collect::<Result<_, _>>()
            .map(Self)
    }

    pub(super) fn contains(&self, url: &Url) -> bool {
        self.find(url).is_some()
    }

    pub(super) fn find(&self, url: &Url) -> Option<&Origin> {
        self.0.iter().find(|origin| same_origin(&origin.url, url))
    }

    pub(super) fn has_plaintext(&self) -> bool {
        self.0.iter().any(|origin| origin.url.scheme() == "http")
    }
}

pub(super) fn same_origin(one: &Url, other: &Url) -> bool {
    (one.scheme(), one.host_str(), one.port_or_known_default())
        == (other.scheme(), other.host_str(), other.port_or_known_default())
}

/// An error quotes no more than the host, because the rest of a URL may hold a secret.
fn parse(text: &str, allow_plaintext: bool) -> Result<Url, BoxError> {
    const FORM: &str = "an origin is written as `https://host` or `https://host:port`";
    let url = Url::parse(text.trim()).map_err(|error| format!("{FORM}: {error}"))?;
    let host = url
        .host_str()
        .filter(|host| !host.contains('*') && matches!(url.scheme(), "http" | "https"));
    let host = host.ok_or(FORM)?;
    let has_user = !url.username().is_empty() || url.password().is_some();
    if has_user || url.path() != "/" || url.query().is_some() || url.fragment().is_some() {
        return Err(format!(
            "{FORM}, with no user, path or query: every path of `{host}` gets the token"
        )
        .into());
    }
    if url.scheme() == "http" && !is_loopback(host) && !allow_plaintext {
        return Err(format!(
            "refusing to send a token to `{host}` unencrypted; use https, or `allow_plaintext()`"
        )
        .into());
    }
    Ok(url)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_the_same_scheme_host_and_port_match() {
        let origins = Origins::parse(&[" HTTPS://API.example.com:443/ ".into()], false).unwrap();
        let matches = |url: &str| origins.contains(&url.parse().unwrap());
        assert!(matches("https://api.example.com/a?b") && matches("https://Api.Example.com:443"));
        for url in [
            "http://api.example.com",
            "http://api.example.com:443",
            "https://api.example.com:8443",
            "https://api.example.com.other.example",
            "https://sub.api.example.com",
            "https://api.example.com@other.example",
        ] {
            assert!(!matches(url), "{url}");
        }
    }

    #[test]
    fn what_is_no_origin_is_refused_without_being_quoted() {
        for text in [
            "api.example.com",
            "localhost:8080",
            "ftp://example.com",
            "https://*.example.com",
            "https://example.com/secret",
            "https://example.com?secret",
            "https://me:secret@example.com",
            "http://example.com",
        ] {
            assert!(!parse(text, false).expect_err(text).to_string().contains("secret"));
        }
        assert!(
            parse("http://example.com", true).is_ok() && parse("http://[::1]:80", false).is_ok()
        );
        assert!(Origins::parse(&[], false).is_err());
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_text_names_an_unencrypted_origin_beyond_loopback(text in "(https?://)?(localhost|127\\.0\\.0\\.1)?[a-c.:@/\\\\#0-9]{0,8}") {
            if let Ok(url) = parse(&text, false) {
                prop_assert!(url.scheme() == "https" || is_loopback(url.host_str().unwrap()));
            }
        }
    }
}
