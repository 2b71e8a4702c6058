//! Follows the redirects of origins that have the token.
//!
//! reqwest cannot do that for us. It drops `authorization` on the way to another origin, but puts it back
//! if that origin redirects to itself. And it would hide which request of a chain was rejected.
//!
//! But only reqwest can take a default header off. So if the client has default credentials, reqwest follows
//! the redirects that make it drop them and the token. Where we must follow one, we send those headers empty.

use std::sync::Arc;

use http::header::{
    AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST, LOCATION,
    PROXY_AUTHORIZATION, TRANSFER_ENCODING,
};
use http::{HeaderName, Method, StatusCode};
use reqwest::redirect::Policy;
use reqwest::{ClientBuilder, Request, Response, Url};

use super::client;
use super::origins::{Origins, same_origin};
use super::spare::Spare;
use crate::layer::HeaderFormat;

/// What reqwest keeps from another origin.
const CREDENTIALS: [HeaderName; 4] =
    [AUTHORIZATION, COOKIE, HeaderName::from_static("cookie2"), PROXY_AUTHORIZATION];

type Follows = dyn Fn(StatusCode, &Url, &Url) -> bool + Send + Sync;

#[derive(Clone)]
pub(super) struct Redirects {
    pub(super) max: usize,
    pub(super) policy: Option<Arc<Follows>>,
    /// The credentials among the client's default headers.
    pub(super) default_credentials: Vec<HeaderName>,
}

impl Default for Redirects {
    fn default() -> Self {
        Self { max: 10, policy: None, default_credentials: Vec::new() }
    }
}

impl Redirects {
    fn allows(&self, status: StatusCode, from: &Url, to: &Url) -> bool {
        self.max > 0 && self.policy.as_ref().is_none_or(|follows| follows(status, from, to))
    }

    /// The client's policy. In a chain that begins at one of `origins`, it follows no redirect, or if it `may_leave`,
    /// those to another server that is not named.
    pub(super) fn for_client(self, origins: Origins, may_leave: bool) -> Policy {
        let limited = Policy::limited(self.max);
        Policy::custom(move |attempt| {
            let (status, chain, to) = (attempt.status(), attempt.previous(), attempt.url());
            let Some((first, from)) = chain.first().zip(chain.last()) else {
                return attempt.stop();
            };
            // Not every release of reqwest takes a change of scheme alone for another server.
            let server =
                |url: &Url| (url.host_str().map(str::to_owned), url.port_or_known_default());
            let leaves = may_leave && server(from) != server(to) && !origins.contains(to);
            let is_foreign = !origins.contains(first);
            let follows = (is_foreign || leaves)
                && self.allows(status, from, to)
                && (client::note_followed(status) || is_foreign);
            if follows { limited.redirect(attempt) } else { attempt.stop() }
        })
    }

    /// Where `response`, which came `from` there, redirects to, if that is to be followed.
    pub(super) fn target(&self, response: &Response, from: &Url) -> Option<Url> {
        matches!(response.status().as_u16(), 301..=303 | 307 | 308).then_some(())?;
        let location = str::from_utf8(response.headers().get(LOCATION)?.as_bytes()).ok()?;
        let to = from.join(location).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
        self.allows(response.status(), from, &to).then_some(to)
    }
}

/// The credentials among the default headers of `client`. Only its `Debug` shows those.
pub(super) fn default_credentials(client: &ClientBuilder) -> Vec<HeaderName> {
    let shown = format!("{client:?}");
    CREDENTIALS.into_iter().filter(|name| shown.contains(&format!("{name:?}: "))).collect()
}

/// Where `response` came from. One that a later middleware has built may have only reqwest's stand-in for that.
pub(super) fn address_of<'a>(response: &'a Response, request: &'a Request) -> &'a Url {
    let is_unknown = response.url().host_str() == Some("no.url.provided.local");
    if is_unknown { request.url() } else { response.url() }
}

/// Whether `response` is from another address than `request` was sent to. A fragment is never sent.
pub(super) fn has_moved(response: &Response, request: &Request) -> bool {
    let (sent, answered) = (request.url(), address_of(response, request));
    !same_origin(sent, answered)
        || (sent.path(), sent.query()) != (answered.path(), answered.query())
}

/// The request that redirects with these `statuses` have turned `spare` into, if that can be sent `to` there.
/// Also says whether it has left its origin on the way.
pub(super) fn follow(
    spare: Spare,
    statuses: &[StatusCode],
    to: Url,
    format: &HeaderFormat,
) -> Option<(Request, bool)> {
    let (mut request, lacks_body) = spare.into_request();
    let becomes_get = statuses.iter().any(|&status| match status {
        StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND => request.method() == Method::POST,
        StatusCode::SEE_OTHER => request.method() != Method::HEAD,
        _ => false,
    });
    if becomes_get {
        (*request.method_mut(), *request.body_mut()) = (Method::GET, None);
        for name in [CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING] {
            request.headers_mut().remove(name);
        }
    } else if lacks_body {
        return None;
    }
    let has_left = statuses.len() > 1 || !same_origin(request.url(), &to);
    if has_left {
        format.remove(request.headers_mut());
        for name in CREDENTIALS.into_iter().chain([HOST]) {
            request.headers_mut().remove(name);
        }
    }
    *request.url_mut() = to;
    Some((request, has_left))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use reqwest::ResponseBuilderExt as _;

    use super::*;

    const FROM: &str = "https://api.test/a/b";
    const CREDENTIALS: [&str; 3] = ["authorization", "cookie", "proxy-authorization"];

    /// Where a POST with credentials goes after this answer.
    fn follow(status: u16, location: &[u8]) -> Option<Request> {
        let url = Url::parse(FROM).unwrap();
        let mut request = Request::new(Method::POST, url.clone());
        *request.body_mut() = Some("body".into());
        for name in CREDENTIALS {
            request.headers_mut().insert(name, "secret".parse().unwrap());
        }
        let response = http::Response::builder().status(status).url(url).header(LOCATION, location);
        let response = Response::from(response.body("").ok()?);
        let to = Redirects::default().target(&response, response.url())?;
        Some(
            super::follow(
                Spare::of(&mut request),
                &[response.status()],
                to,
                &HeaderFormat::bearer(),
            )?
            .0,
        )
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn credentials_follow_a_location_only_within_the_origin(
            start in "((https?|HTTPS|ftp|file|data):)?[/\\\\]{0,3}",
            rest in "(api\\.test|API\\.test|other\\.test|:443|:80|[@/\\\\?#.\t é]){0,4}",
            noise in proptest::collection::vec(32..=255_u8, 0..2),
        ) {
            if let Some(next) = follow(307, &[start.as_bytes(), rest.as_bytes(), &noise].concat()) {
                prop_assert!(matches!(next.url().scheme(), "http" | "https"));
                let stays = next.url().origin().ascii_serialization() == "https://api.test";
                prop_assert_eq!(CREDENTIALS.map(|name| next.headers().contains_key(name)), [stays; 3]);
            }
        }

        #[test]
        fn the_status_decides_whether_and_how_a_location_is_followed(
            status in prop_oneof![300..310_u16, 200..600_u16],
            path in "[a-z]{1,8}",
        ) {
            let next = follow(status, path.as_bytes());
            let sent = next.map(|next| (next.url().to_string(), next.method().clone(), next.body().is_some()));
            let url = format!("https://api.test/a/{path}");
            let expected = match status {
                301..=303 => Some((url, Method::GET, false)),
                307 | 308 => Some((url, Method::POST, true)),
                _ => None,
            };
            prop_assert_eq!(sent, expected);
        }
    }
}
