//! Where the provider listens: as given, or by OpenID Connect Discovery.

use http::header::ACCEPT;
use http::{Request, Uri};
use serde_json::Value;
use tokio::sync::OnceCell;

use crate::source::http::Http;
use crate::source::reply::text;
use crate::token::SourceError;

#[derive(Clone, Copy)]
pub(super) enum Endpoint {
    Token,
    Device,
    Revocation,
}

impl Endpoint {
    const ALL: [Self; 3] = [Self::Token, Self::Device, Self::Revocation];

    /// Its key in the provider's metadata, and the builder's method for it.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Token => ("token_endpoint", "token_url"),
            Self::Device => ("device_authorization_endpoint", "device_url"),
            Self::Revocation => ("revocation_endpoint", "revocation_url"),
        }
    }

    fn missing(self) -> SourceError {
        let (key, method) = self.names();
        SourceError::misconfigured(format!("no {key}: set `{method}`, or an `issuer` that has one"))
    }
}

pub(super) struct Endpoints {
    given: [Option<Uri>; 3],
    /// Without a closing slash.
    issuer: Option<String>,
    /// A discovery that fails is tried again by the next request.
    metadata: OnceCell<Value>,
}

impl Endpoints {
    pub(super) fn new(
        issuer: Option<String>,
        urls: [Option<String>; 3],
        needed: &[Endpoint],
        http: &Http,
    ) -> Result<Self, SourceError> {
        let mut given = [const { None }; 3];
        for (endpoint, url) in Endpoint::ALL.into_iter().zip(urls) {
            given[endpoint as usize] =
                url.map(|url| http.check(endpoint.names().0, &url)).transpose()?;
        }
        let issuer = issuer.map(|url| canonical(http, &url)).transpose()?;
        match needed.iter().find(|&&endpoint| given[endpoint as usize].is_none()) {
            Some(endpoint) if issuer.is_none() => Err(endpoint.missing()),
            _ => Ok(Self { given, issuer, metadata: OnceCell::new() }),
        }
    }

    pub(super) async fn require(
        &self,
        endpoint: Endpoint,
        http: &Http,
    ) -> Result<Uri, SourceError> {
        self.find(endpoint, http).await?.ok_or_else(|| endpoint.missing())
    }

    pub(super) async fn find(
        &self,
        endpoint: Endpoint,
        http: &Http,
    ) -> Result<Option<Uri>, SourceError> {
        let (given, key) = (&self.given[endpoint as usize], endpoint.names().0);
        let (None, Some(issuer)) = (given, &self.issuer) else { return Ok(given.clone()) };
        let metadata = self.metadata.get_or_try_init(|| discover(issuer, http)).await?;
        text(metadata, key).map(|url| http.check(key, url)).transpose()
    }
}

fn canonical(http: &Http, issuer: &str) -> Result<String, SourceError> {
    Ok(http.check("issuer", issuer)?.to_string().trim_end_matches('/').to_owned())
}

async fn discover(issuer: &str, http: &Http) -> Result<Value, SourceError> {
    let request = Request::get(format!("{issuer}/.well-known/openid-configuration"));
    let reply = http.send(request.header(ACCEPT, "application/json"), String::new(), &[]).await?;
    match text(&reply.json, "issuer").filter(|_| reply.status.is_success()) {
        None => Err(reply.outage(&format!("HTTP {}, and no discovery document", reply.status))),
        Some(named) if canonical(http, named).is_ok_and(|named| named == issuer) => Ok(reply.json),
        Some(named) => Err(reply.error(
            SourceError::misconfigured,
            &format!("the discovery document is for another issuer, `{named}`"),
        )),
    }
}
