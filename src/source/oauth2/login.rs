//! The ways to get tokens without a refresh token.

use secrecy::ExposeSecret as _;

use super::assertion::Assertion;
use super::browser::{BrowserSettings, Open};
use super::claims;
use super::client::{Client, Field, borrowed};
use super::device::Show;
use super::endpoints::Endpoint;
use crate::token::{CachedTokens, SourceError};

const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

pub(super) enum Login {
    None,
    ClientCredentials,
    JwtBearer(Assertion),
    TokenExchange { subject: Assertion, subject_type: String },
    Device(Show),
    Browser(Open),
}

impl Login {
    /// The fields that this login sets, beyond those that the source always reserves.
    pub(super) fn fields(&self) -> &'static [&'static str] {
        match self {
            Self::None | Self::ClientCredentials | Self::Device(_) => &[],
            Self::JwtBearer(_) => &["assertion"],
            Self::TokenExchange { .. } => &["subject_token", "subject_token_type"],
            Self::Browser(_) => &[
                "code",
                "code_challenge",
                "code_challenge_method",
                "code_verifier",
                "redirect_uri",
                "response_mode",
                "response_type",
                "state",
            ],
        }
    }

    pub(super) async fn run(
        &self,
        client: &Client,
        browser: &BrowserSettings,
        rival: Option<&CachedTokens>,
        claims: Option<&str>,
    ) -> Result<CachedTokens, SourceError> {
        let request = claims::add(client.login_request(rival), claims);
        let request = borrowed(&request);
        match self {
            Self::None => Err(SourceError::rejected(
                "a login is needed, and the source has no `client_credentials`, `browser_login` or other way to log in",
            )),
            Self::ClientCredentials => {
                let fields = client.scoped(&[("grant_type", "client_credentials")]);
                client.logged_in(&client.ask(&fields, claims).await?)
            }
            Self::JwtBearer(assertion) => {
                present(client, &[("grant_type", JWT_BEARER)], "assertion", assertion, claims).await
            }
            Self::TokenExchange { subject, subject_type } => {
                let fields = [("grant_type", TOKEN_EXCHANGE), ("subject_token_type", subject_type)];
                present(client, &fields, "subject_token", subject, claims).await
            }
            Self::Device(show) => client.device_login(show, &request, claims).await,
            Self::Browser(open) => client.browser_login(open, browser, &request, claims).await,
        }
    }
}

/// Logs in by `fields`, with `assertion` in the field `name`.
async fn present(
    client: &Client,
    fields: &[Field<'_>],
    name: &str,
    assertion: &Assertion,
    claims: Option<&str>,
) -> Result<CachedTokens, SourceError> {
    let url = client.url(Endpoint::Token).await?;
    let assertion = assertion.get(&client.config.client_id, &url.to_string()).await?;
    let fields = client.scoped(&[fields, &[(name, assertion.expose_secret())]].concat());
    client.logged_in(&client.ask(&fields, claims).await?)
}
