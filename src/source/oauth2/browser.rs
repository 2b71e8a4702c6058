//! The authorization code grant with PKCE (RFC 7636), for a program on the person's own machine.

use std::pin::pin;
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::future::{Either, select};
use http::Uri;
use reqwest::Url;
use serde_json::Value;
use sha2::{Digest as _, Sha256};

use super::client::{Client, Field};
use super::endpoints::Endpoint;
use super::random::unguessable;
use super::redirect::Redirect;
use super::{grant, page, paste};
use crate::rt::{self, BoxFuture};
use crate::source::reply::{Reply, text};
use crate::token::{
    BoxError, CachedTokens, SourceError, TokenError, TokenErrorKind, unverified_claims,
};

/// The seconds between tries to redeem a code through an outage. A code lasts about a minute.
const PAUSES: [u64; 4] = [1, 2, 4, 8];
const MAX_PAUSE: Duration = Duration::from_secs(30);

/// How the authorization endpoint of Microsoft Entra ends, in all its clouds.
const ENTRA: &str = "/oauth2/v2.0/authorize";

/// How long the user's function may run on after the login has ended.
const GRACE: Duration = Duration::from_secs(1);

pub(super) type Open =
    Box<dyn Fn(String) -> BoxFuture<'static, Result<(), BoxError>> + Send + Sync>;

pub(super) struct BrowserSettings {
    pub(super) redirect: Redirect,
    pub(super) timeout: Duration,
    pub(super) page: page::Render,
    pub(super) paste: Option<paste::Ask>,
}

impl Client {
    pub(super) async fn browser_login(
        &self,
        open: &Open,
        settings: &BrowserSettings,
        request: &[Field<'_>],
        claims: Option<&str>,
    ) -> Result<CachedTokens, SourceError> {
        let endpoint = self.url(Endpoint::Authorization).await?;
        let (state, verifier) = (unguessable()?, unguessable()?);
        let (listener, redirect_uri) = settings.redirect.listen().await?;
        let url = self.login_url(
            &endpoint,
            &[
                ("response_type", "code"),
                ("client_id", &self.config.client_id),
                ("redirect_uri", &redirect_uri),
                ("state", &state),
                ("code_challenge", &URL_SAFE_NO_PAD.encode(Sha256::digest(&verifier))),
                ("code_challenge_method", "S256"),
            ],
            request,
        )?;
        let nonce = parameter(&url, "nonce");

        let login = async {
            let answer = async {
                let pasted = paste::wait(settings.paste.as_ref(), &state, |answer| {
                    self.wrong_issuer(answer).is_none()
                });
                match select(pin!(listener.wait(&state)), pin!(pasted)).await {
                    Either::Left(((browser, answer), _)) => (Some(browser), answer),
                    Either::Right((answer, _)) => (None, answer),
                }
            };
            let waiting = rt::unless(rt::sleep(settings.timeout), answer);
            let (browser, answer) = waiting.await.ok_or_else(|| {
                let why = format!("the browser did not come back within {:?}", settings.timeout);
                SourceError::rejected(why)
            })?;
            let outcome = match self.code(&endpoint, answer) {
                Ok(code) => {
                    self.redeem(&code, &redirect_uri, &verifier, nonce.as_deref(), claims).await
                }
                Err(error) => Err(error),
            };
            let failure =
                outcome.clone().map_or_else(|error| Some(error.into()), |mut own| own.take_lack());
            let failure = failure.map(|error| page::escape(&error.to_string()));
            if let Some(browser) = browser {
                browser.show("200 OK", &(settings.page)(failure.as_deref())).await;
            }
            outcome
        };
        // A function that starts a browser may not return until that browser has its last page.
        // It comes first, so that the URL is shown before the person is asked to paste anything.
        match select(open(url.into()), pin!(login)).await {
            Either::Left((Ok(()), login)) => login.await,
            Either::Left((Err(error), _)) => Err(SourceError::rejected(error)),
            Either::Right((outcome, opening)) => {
                rt::unless(rt::sleep(GRACE), opening).await;
                outcome
            }
        }
    }

    fn login_url(
        &self,
        endpoint: &Uri,
        fields: &[Field<'_>],
        request: &[Field<'_>],
    ) -> Result<Url, SourceError> {
        let mut url = Url::parse(&endpoint.to_string()).map_err(SourceError::misconfigured)?;
        let fields = [fields, request].concat();
        let is_chosen =
            |name| parameter(&url, name).is_some() || fields.iter().any(|own| own.0 == name);
        let asks_for = |scope| self.purpose.target.scopes.contains(scope);
        let nonce = (asks_for("openid") && !is_chosen("nonce")).then(unguessable).transpose()?;
        // Without this, a provider must ignore `offline_access` (OpenID Connect Core, section 11). Entra
        // does not need it, and would ask for a consent that a tenant may forbid its users to give.
        let consent = asks_for("openid")
            && asks_for("offline_access")
            && !is_chosen("prompt")
            && !endpoint.path().ends_with(ENTRA);
        let own = [("nonce", nonce.as_deref()), ("prompt", consent.then_some("consent"))];
        let own = own.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let is_sent = |field: &Field<'_>| {
            !matches!(field, ("nonce" | "prompt", "")) && !Self::is_secret(field)
        };
        url.query_pairs_mut().extend_pairs(fields.into_iter().filter(is_sent).chain(own));
        Ok(url)
    }

    /// The code in `answer`, which is the query that the browser came back with.
    fn code(&self, endpoint: &Uri, answer: Value) -> Result<String, SourceError> {
        let code = text(&answer, "code").unwrap_or_default().to_owned();
        let mut reply = Reply::new(endpoint.host().unwrap_or_default().to_owned(), &[&code]);
        reply.json = answer;
        match self.wrong_issuer(&reply.json) {
            Some(why) => Err(reply.error(SourceError::misconfigured, &why)),
            None => grant::check_answer(&reply).map(|()| code),
        }
    }

    /// RFC 9207: another provider's code must not be sent to this one.
    fn wrong_issuer(&self, answer: &Value) -> Option<String> {
        match text(answer, "iss") {
            Some(named) if self.endpoints.is_other_issuer(named, &self.config.http) => {
                Some(format!("the browser came back from another issuer, `{named}`"))
            }
            None if self.endpoints.promises_iss() => {
                Some("the browser came back with no `iss`, which this provider promises".into())
            }
            _ => None,
        }
    }

    /// The person has done their part. A short outage must not make them start again.
    async fn redeem(
        &self,
        code: &str,
        redirect_uri: &str,
        verifier: &str,
        nonce: Option<&str>,
        claims: Option<&str>,
    ) -> Result<CachedTokens, SourceError> {
        let fields: [Field<'_>; 4] = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", redirect_uri),
            ("code_verifier", verifier),
        ];
        let mut pauses = PAUSES.into_iter().map(Duration::from_secs);
        loop {
            let outcome = self.ask(&fields, claims).await.and_then(|reply| {
                grant::check_request(&reply)?;
                check_nonce(&reply, nonce)?;
                self.logged_in(&reply)
            });
            match (outcome, pauses.next()) {
                (Err(error), Some(pause)) if error.kind() == TokenErrorKind::Unavailable => {
                    tracing::debug!(%error, "the code of the browser login was not redeemed");
                    let asked = TokenError::from(error.clone()).retry_after().unwrap_or_default();
                    if asked > MAX_PAUSE {
                        return Err(error);
                    }
                    rt::sleep(pause.max(asked)).await;
                }
                (outcome, _) => return outcome,
            }
        }
    }
}

fn parameter(url: &Url, name: &str) -> Option<String> {
    url.query_pairs().find(|pair| pair.0 == name).map(|pair| pair.1.into_owned())
}

/// An ID token must have the nonce of its login. One that is encrypted cannot be checked here.
fn check_nonce(reply: &Reply, sent: Option<&str>) -> Result<(), SourceError> {
    match text(&reply.json, "id_token").and_then(unverified_claims).zip(sent) {
        Some((claims, sent)) if text(&claims, "nonce") != Some(sent) => {
            Err(reply.error(SourceError::rejected, "the ID token lacks the nonce of this login; if the provider takes none, set `login_param(\"nonce\", \"\")`"))
        }
        _ => Ok(()),
    }
}
