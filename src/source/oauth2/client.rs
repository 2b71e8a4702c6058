//! Posts forms to the provider, as the client that the user has set up.

use std::sync::atomic::{AtomicBool, Ordering};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Request, Uri};
use secrecy::{ExposeSecret, SecretString};

use super::assertion::Assertion;
use super::endpoints::{Endpoint, Endpoints};
use super::{claims, grant, scope};
use crate::source::http::Http;
use crate::source::reply::Reply;
use crate::token::{CachedTokens, Facts, SourceError, TokenPurpose};

const ASSERTION_TYPE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

/// The form fields whose values are secrets.
const SECRET_FIELDS: [&str; 11] = [
    "actor_token",
    "assertion",
    "client_assertion",
    "client_secret",
    "code",
    "code_verifier",
    "device_code",
    "password",
    "refresh_token",
    "subject_token",
    "token",
];

pub(super) type Field<'a> = (&'a str, &'a str);

#[derive(Default)]
pub(super) struct Config {
    pub(super) client_id: String,
    pub(super) client_secret: Option<SecretString>,
    pub(super) secret_in_body: bool,
    pub(super) client_assertion: Option<Assertion>,
    pub(super) scope: String,
    pub(super) params: Vec<(String, String)>,
    /// Sent only with the request that starts a person's login.
    pub(super) login_params: Vec<(String, String)>,
    pub(super) use_id_token: bool,
    pub(super) http: Http,
}

/// Where a request has the client's id, and its secret if there is one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SecretIn {
    Header,
    HeaderWithIdInForm,
    Form,
}

pub(super) struct Client {
    pub(super) config: Config,
    pub(super) endpoints: Endpoints,
    pub(super) purpose: TokenPurpose,
    /// Whether the provider's name was the last `aud` that it took.
    pub(super) prefers_name: AtomicBool,
}

impl Client {
    pub(super) async fn url(&self, endpoint: Endpoint) -> Result<Uri, SourceError> {
        self.endpoints.require(endpoint, &self.config.http).await
    }

    pub(super) fn secret_in(&self) -> SecretIn {
        match self.config.client_secret {
            Some(_) if !self.config.secret_in_body => SecretIn::Header,
            _ => SecretIn::Form,
        }
    }

    /// Posts `fields`, the user's parameters and the `claims` of a challenge to the token endpoint.
    pub(super) async fn ask(
        &self,
        fields: &[Field<'_>],
        claims: Option<&str>,
    ) -> Result<Reply, SourceError> {
        let url = self.url(Endpoint::Token).await?;
        let params = claims::add(self.config.params.clone(), claims);
        self.post(&url, &[fields, &borrowed(&params)].concat(), self.secret_in()).await
    }

    /// Posts a form, with the client's credentials. The reply may have any status.
    ///
    /// Okta wants a client assertion's `aud` to be the URL, and Auth0 the issuer. Keycloak takes either, but
    /// not its revocation URL. A provider that refuses the client has not acted, so both are tried.
    pub(super) async fn post(
        &self,
        url: &Uri,
        fields: &[Field<'_>],
        secret_in: SecretIn,
    ) -> Result<Reply, SourceError> {
        let (own, prefers_name) = (url.to_string(), self.prefers_name.load(Ordering::Relaxed));
        let chooses = self.config.client_assertion.as_ref().is_some_and(|own| own.takes_audience);
        let Some(name) = self.endpoints.provider_name().filter(|name| chooses && *name != own)
        else {
            return self.post_once(url, fields, secret_in, &own).await;
        };
        let [first, second] = if prefers_name { [&name, &own] } else { [&own, &name] };
        let refusal = self.post_once(url, fields, secret_in, first).await?;
        if !grant::doubts_client(&refusal) {
            return Ok(refusal);
        }
        let reply = self.post_once(url, fields, secret_in, second).await?;
        if grant::doubts_client(&reply) {
            return Ok(refusal);
        }
        if reply.status.is_success() {
            self.prefers_name.store(!prefers_name, Ordering::Relaxed);
        }
        Ok(reply)
    }

    async fn post_once(
        &self,
        url: &Uri,
        fields: &[Field<'_>],
        secret_in: SecretIn,
        audience: &str,
    ) -> Result<Reply, SourceError> {
        let config = &self.config;
        let assertion = match &config.client_assertion {
            Some(assertion) => Some(assertion.get(&config.client_id, audience).await?),
            None => None,
        };
        let mut form = fields.to_vec();
        let mut request = Request::post(url)
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .header(ACCEPT, "application/json");
        if secret_in != SecretIn::Header {
            form.push(("client_id", &config.client_id));
        }
        if let Some(assertion) = &assertion {
            form.push(("client_assertion_type", ASSERTION_TYPE));
            form.push(("client_assertion", assertion.expose_secret()));
        }
        let mut secrets = Vec::new();
        match config.client_secret.as_ref().map(ExposeSecret::expose_secret) {
            Some(secret) if secret_in == SecretIn::Form => form.push(("client_secret", secret)),
            Some(secret) => {
                let pair = format!("{}:{}", encode(&config.client_id), encode(secret));
                let pair = STANDARD.encode(pair);
                let mut header = HeaderValue::try_from(format!("Basic {pair}"))
                    .map_err(SourceError::misconfigured)?;
                header.set_sensitive(true);
                request = request.header(AUTHORIZATION, header);
                secrets.extend([secret.to_owned(), encode(secret), pair]);
            }
            None => {}
        }
        let sent = form.iter().filter(|field| Self::is_secret(field));
        secrets.extend(sent.flat_map(|&(_, value)| [value.to_owned(), encode(value)]));
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        let secrets = Vec::from_iter(secrets.iter().map(String::as_str));
        config.http.send_unchecked(request, body, &secrets).await
    }

    pub(super) fn is_secret((name, _): &Field<'_>) -> bool {
        SECRET_FIELDS.contains(name)
    }

    /// `fields`, and the scopes if there are any.
    pub(super) fn scoped<'a>(&'a self, fields: &[Field<'a>]) -> Vec<Field<'a>> {
        let scope = Some(("scope", &*self.config.scope)).filter(|(_, scope)| !scope.is_empty());
        fields.iter().copied().chain(scope).collect()
    }

    /// What a person's login asks for: our own scopes and parameters, and those that the `rival` login serves.
    pub(super) fn login_request(&self, rival: Option<&CachedTokens>) -> Vec<(String, String)> {
        let Config { scope, params, login_params, .. } = &self.config;
        let (mut scope, mut fields) = (scope.clone(), [&params[..], login_params].concat());
        for target in rival.into_iter().flat_map(CachedTokens::targets) {
            scope.extend(
                (&target.scopes - &scope::split(&scope)).iter().flat_map(|name| [" ", name]),
            );
            // A resource is a URI (RFC 8707), which the mark for ID tokens is not.
            for resource in target.audiences.into_iter().filter(|name| name.contains(':')) {
                let field = ("resource".to_owned(), resource);
                if !fields.contains(&field) && params.iter().any(|(name, _)| name == "resource") {
                    fields.push(field);
                }
            }
        }
        let scope = Some(("scope".to_owned(), scope.trim().to_owned()));
        scope.filter(|(_, scope)| !scope.is_empty()).into_iter().chain(fields).collect()
    }

    /// The tokens in the reply that ends a login.
    pub(super) fn logged_in(&self, reply: &Reply) -> Result<CachedTokens, SourceError> {
        grant::check(reply)?;
        let (asked, use_id_token) = (&self.purpose.target.scopes, self.config.use_id_token);
        let tokens = grant::tokens(reply, use_id_token)?.with_facts(Facts {
            granted: scope::named(&reply.json).unwrap_or_else(|| asked.clone()),
            withheld: scope::denied(asked, asked, &reply.json),
            ..Facts::default()
        });
        if tokens.id_token().is_empty() {
            let lack = reply.error(SourceError::misconfigured, grant::missing(use_id_token));
            return Ok(tokens.lacking(lack));
        }
        Ok(tokens)
    }
}

pub(super) fn borrowed(fields: &[(String, String)]) -> Vec<Field<'_>> {
    fields.iter().map(|(name, value)| (&**name, &**value)).collect()
}

fn encode(text: &str) -> String {
    form_urlencoded::byte_serialize(text.as_bytes()).collect()
}
