use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};

use super::lookup;
use crate::token::{BoxError, Token, TokenError, TokenErrorKind};

/// How a token is written into a request. Its headers are marked sensitive.
///
/// If the caller has set one of these headers, the call goes out as it is, and is not retried.
/// Only a [`tenants_only`](crate::AuthLayer::tenants_only) layer replaces such a header. Neither
/// holds for a header that is [overridable](Self::overridable).
///
/// ```
/// use http::{HeaderMap, HeaderName};
/// use tonic_reauth::HeaderFormat;
///
/// let cognito = HeaderFormat::bare();
/// let etcd = HeaderFormat::bare_in(HeaderName::from_static("token"));
/// let custom = HeaderFormat::custom(|token| {
///     let mut headers = HeaderMap::new();
///     headers.insert("cookie", format!("session={}", token.expose()).parse()?);
///     Ok(headers)
/// });
/// ```
#[derive(Clone)]
pub struct HeaderFormat(Kind);

#[derive(Clone)]
enum Kind {
    Bearer(HeaderName),
    Bare(HeaderName),
    /// With the names of the headers that the caller may override.
    Custom(Arc<Custom<Build>>, Vec<HeaderName>),
}

/// Whose provider a token came from. The layer keeps nothing of a call's own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owner {
    Layer,
    Call,
    /// A call's own too, and it replaces a token that the caller has set.
    Tenant,
}

type Build = dyn Fn(&Token) -> Result<HeaderMap, BoxError> + Send + Sync;

struct Custom<F: ?Sized> {
    last: ArcSwapOption<(Token, HeaderMap)>,
    build: F,
}

impl HeaderFormat {
    /// `authorization: Bearer <token>`, the default.
    pub fn bearer() -> Self {
        Self::bearer_in(AUTHORIZATION)
    }

    /// `<name>: Bearer <token>`.
    pub fn bearer_in(name: HeaderName) -> Self {
        Self(Kind::Bearer(name))
    }

    /// `authorization: <token>`.
    pub fn bare() -> Self {
        Self::bare_in(AUTHORIZATION)
    }

    /// `<name>: <token>`.
    pub fn bare_in(name: HeaderName) -> Self {
        Self(Kind::Bare(name))
    }

    /// The headers that `build` makes from a token. The layer calls it once for each token and
    /// reuses the result. For a call with a [`CallProvider`](crate::CallProvider), it calls it each
    /// time.
    ///
    /// `build` can read the values that came with the login through [`Token::extra`].
    pub fn custom(
        build: impl Fn(&Token) -> Result<HeaderMap, BoxError> + Send + Sync + 'static,
    ) -> Self {
        Self(Kind::Custom(Arc::new(Custom { last: ArcSwapOption::empty(), build }), Vec::new()))
    }

    /// Makes the header `name` of a [custom](Self::custom) format a default. If the caller has set it,
    /// the caller's value stays, and the call gets the format's other headers as usual.
    ///
    /// That holds in a [`tenants_only`](crate::AuthLayer::tenants_only) layer too, so do not mark
    /// the header that has the token. It does nothing for any other format, whose only header is the token's.
    #[must_use]
    pub fn overridable(mut self, name: HeaderName) -> Self {
        if let Kind::Custom(_, overridable) = &mut self.0 {
            overridable.push(name);
        }
        self
    }

    /// Whether the token is known to go into `authorization` and nowhere else.
    #[cfg(feature = "reqwest-middleware")]
    pub(crate) fn is_authorization(&self) -> bool {
        matches!(&self.0, Kind::Bearer(name) | Kind::Bare(name) if name == AUTHORIZATION)
    }

    /// Takes the format's headers off, as far as their names are known.
    #[cfg(feature = "reqwest-middleware")]
    pub(crate) fn remove(&self, headers: &mut HeaderMap) {
        match &self.0 {
            Kind::Bearer(name) | Kind::Bare(name) => _ = headers.remove(name),
            Kind::Custom(custom, _) => {
                let last = custom.last.load();
                last.iter().flat_map(|own| own.1.keys()).for_each(|name| _ = headers.remove(name));
            }
        }
    }

    /// Whether the caller has set the header. A custom format knows its names after its first token.
    #[inline]
    pub(crate) fn is_set(&self, headers: &HeaderMap) -> bool {
        match &self.0 {
            Kind::Bearer(name) | Kind::Bare(name) => lookup::has(headers, name),
            Kind::Custom(custom, overridable) => custom
                .last
                .load()
                .as_ref()
                .is_some_and(|last| overlap(&last.1, overridable, headers)),
        }
    }

    /// Adds the token's headers, or returns false if the caller has set one of them.
    #[inline(always)]
    pub(crate) fn apply(
        &self,
        token: &Token,
        owner: Owner,
        headers: &mut HeaderMap,
    ) -> Result<bool, TokenError> {
        match &self.0 {
            _ if token.is_none() => None,
            Kind::Bearer(name) => headers.insert(name.clone(), token.bearer_header().clone()),
            Kind::Bare(name) => headers.insert(name.clone(), token.bare_header().clone()),
            Kind::Custom(custom, overridable) => {
                return custom.apply(token, overridable, owner, headers);
            }
        };
        Ok(true)
    }
}

impl Custom<Build> {
    fn apply(
        &self,
        token: &Token,
        overridable: &[HeaderName],
        owner: Owner,
        headers: &mut HeaderMap,
    ) -> Result<bool, TokenError> {
        let built = match self.last.load_full().filter(|last| last.0.is_identical(token)) {
            Some(built) => built,
            None => {
                let mut own = (self.build)(token).map_err(|cause| {
                    TokenError::new(TokenErrorKind::InvalidToken, cause)
                        .without_secrets(&token.secrets())
                })?;
                own.values_mut().for_each(|value| value.set_sensitive(true));
                let built = Arc::new((token.clone(), own));
                if owner == Owner::Layer {
                    self.last.store(Some(built.clone()));
                }
                built
            }
        };
        if owner == Owner::Tenant {
            let fixed = built.1.keys().filter(|name| !overridable.contains(name));
            fixed.for_each(|name| _ = headers.remove(name));
        } else if overlap(&built.1, overridable, headers) {
            return Ok(false);
        }
        for name in built.1.keys() {
            if !headers.contains_key(name) {
                built
                    .1
                    .get_all(name)
                    .iter()
                    .for_each(|value| _ = headers.append(name, value.clone()));
            }
        }
        Ok(true)
    }
}

fn overlap(own: &HeaderMap, overridable: &[HeaderName], headers: &HeaderMap) -> bool {
    own.keys().any(|name| headers.contains_key(name) && !overridable.contains(name))
}

impl fmt::Debug for HeaderFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Kind::Bearer(name) => f.debug_tuple("Bearer").field(name).finish(),
            Kind::Bare(name) => f.debug_tuple("Bare").field(name).finish(),
            Kind::Custom(..) => f.write_str("Custom"),
        }
    }
}
