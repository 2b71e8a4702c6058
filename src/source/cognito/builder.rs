use std::fmt;
use std::future::Future;
use std::sync::Arc;

use secrecy::SecretString;

use super::device::Unconfirmed;
use super::login::Ask;
use super::refresh::Flow;
use super::{CodePrompt, CognitoSource, region};
use crate::rt::Mutex;
use crate::source::http::{Http, HttpClient, stored_address};
use crate::token::{BoxError, SourceError, TokenPurpose};

#[derive(Default)]
pub(super) struct Config {
    pub(super) client_id: String,
    pub(super) client_secret: Option<SecretString>,
    pub(super) username: Option<String>,
    pub(super) password: Option<SecretString>,
    /// Set if the password is proved by SRP.
    pub(super) srp_pool_id: Option<String>,
    pub(super) ask: Option<Ask>,
    pub(super) custom_auth: bool,
    pub(super) refresh_token_auth: bool,
    pub(super) use_access_token: bool,
    pub(super) http: Http,
    // What the source learns as it runs. Its clones share that.
    pub(super) refresh_flow: Mutex<Flow>,
    pub(super) unconfirmed: Unconfirmed,
}

/// Sets up a [`CognitoSource`]. If you set no way to log in, the source can only refresh tokens
/// that the manager already has.
#[must_use]
pub struct CognitoSourceBuilder {
    config: Config,
    region: String,
    endpoint: Option<String>,
    stored_endpoint: Option<String>,
}

impl CognitoSourceBuilder {
    pub(super) fn new(region: String, client_id: String) -> Self {
        Self {
            config: Config { client_id, ..Config::default() },
            region,
            endpoint: None,
            stored_endpoint: None,
        }
    }

    /// Logs in by a code that Cognito e-mails to the person (`USER_AUTH` with `EMAIL_OTP`). `ask`
    /// gets the code from them. After a wrong code the source calls `ask` again, up to three times
    /// in all.
    pub fn email_otp<F>(mut self, ask: impl Fn(CodePrompt) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<String, BoxError>> + Send + 'static,
    {
        self.config.ask = Some(Box::new(move |prompt| Box::pin(ask(prompt))));
        self.config.custom_auth = false;
        self
    }

    /// Like [`email_otp`](Self::email_otp), for a pool whose own triggers send the code (`CUSTOM_AUTH`).
    pub fn custom_auth<F>(mut self, ask: impl Fn(CodePrompt) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<String, BoxError>> + Send + 'static,
    {
        self = self.email_otp(ask);
        self.config.custom_auth = true;
        self
    }

    /// Logs in by password (`USER_PASSWORD_AUTH`). If the pool also asks for an e-mailed code as a
    /// second factor, set [`email_otp`](Self::email_otp) too, and the source gets the code from it.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.config.password = Some(password.into().into());
        self.config.srp_pool_id = None;
        self
    }

    /// Like [`password`](Self::password), but proves the password without sending it
    /// (`USER_SRP_AUTH`). An app client with Cognito's default settings needs this in place of
    /// `password`. `user_pool_id` looks like `us-west-2_Ab12Cd34E`.
    ///
    /// Use this if Cognito answers `USER_PASSWORD_AUTH flow not enabled`. The crate `aws-cognito-srp`
    /// does the cryptography. It logs the user's name and the device key at level INFO through the `log`
    /// crate, and no secret.
    #[cfg(feature = "cognito-srp")]
    pub fn srp_password(
        mut self,
        user_pool_id: impl Into<String>,
        password: impl Into<String>,
    ) -> Self {
        self = self.password(password);
        self.config.srp_pool_id = Some(user_pool_id.into().trim().to_owned());
        self
    }

    /// Sets who logs in. By default that is the manager's account.
    pub fn username(mut self, username: impl Into<String>) -> Self {
        self.config.username = Some(username.into());
        self
    }

    /// Sets the secret of an app client that has one.
    pub fn client_secret(mut self, secret: impl Into<String>) -> Self {
        self.config.client_secret = Some(secret.into().into());
        self
    }

    /// Always refreshes by the older flow, `REFRESH_TOKEN_AUTH`. By default the source calls
    /// `GetTokensFromRefreshToken`, and uses the older flow only if the endpoint lacks that
    /// operation, as many emulators do.
    pub fn refresh_token_auth(mut self) -> Self {
        self.config.refresh_token_auth = true;
        self
    }

    /// Sends the AccessToken to the server, not the IdToken.
    pub fn use_access_token(mut self) -> Self {
        self.config.use_access_token = true;
        self
    }

    /// Calls `url` in place of the region's endpoint: for a FIPS or private endpoint, or an emulator. By
    /// default the region decides the host, in every AWS partition.
    pub fn endpoint(self, url: impl Into<String>) -> Self {
        Self { endpoint: Some(url.into()), ..self }
    }

    /// Sets the endpoint that a stored login is recorded under, for a pool that you reach by several
    /// addresses. Give it the URL that your other programs call. Nothing is sent there.
    ///
    /// By default a login is recorded under the endpoint that this source calls, and a source with
    /// another endpoint does not use it.
    pub fn stored_endpoint(self, url: impl Into<String>) -> Self {
        Self { stored_endpoint: Some(url.into()), ..self }
    }

    /// Sends the requests through `client`.
    pub fn http_client(mut self, client: impl HttpClient) -> Self {
        self.config.http.set_client(client);
        self
    }

    /// Allows an `http://` endpoint beyond loopback.
    pub fn allow_plaintext(mut self) -> Self {
        self.config.http.allow_plaintext = true;
        self
    }

    /// Builds the source. This does no I/O.
    ///
    /// # Errors
    ///
    /// If the region, the client id or the user pool id is malformed, or the endpoint is malformed or
    /// not encrypted.
    pub fn build(self) -> Result<CognitoSource, SourceError> {
        let Self { config, region, endpoint, stored_endpoint } = self;
        let Some(regional) = region::endpoint(&region) else {
            return Err(SourceError::misconfigured(format!("{region:?} is not an AWS region")));
        };
        if config.client_id.trim().is_empty() {
            return Err(SourceError::misconfigured("the client id is empty"));
        }
        // The id is not quoted: with the arguments swapped, it is the password.
        if config.srp_pool_id.as_deref().is_some_and(|id| !is_pool_id(id)) {
            let why = "the user pool id does not look like `us-west-2_Ab12Cd34E`";
            return Err(SourceError::misconfigured(why));
        }
        let endpoint = endpoint.unwrap_or(regional);
        let url = config.http.check("endpoint", &endpoint)?;
        let issuer = stored_address(&stored_endpoint.unwrap_or(endpoint))?;
        let kind = if config.use_access_token { "access_token" } else { "id_token" };
        let purpose = TokenPurpose::new(issuer, &config.client_id).with_audience(kind);
        Ok(CognitoSource { url, purpose, config: Arc::new(config) })
    }
}

fn is_pool_id(id: &str) -> bool {
    id.split_once('_').is_some_and(|(region, name)| {
        region::endpoint(region).is_some()
            && !name.is_empty()
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric())
    })
}

impl fmt::Debug for CognitoSourceBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CognitoSourceBuilder").field("region", &self.region).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_pool_id_is_a_region_and_a_name_and_nothing_more(
            region in "[a-z]{2}-[a-z]{4,9}-[1-9]",
            name in "[A-Za-z0-9]{1,9}",
            foreign in "[_: é]|[^A-Za-z0-9-]",
            at: proptest::sample::Index,
        ) {
            let mut id = format!("{region}_{name}");
            prop_assert!(is_pool_id(&id));
            id.insert_str(at.index(id.len() + 1), &foreign);
            for id in [id, format!("{region}_"), format!("_{name}"), region, name] {
                prop_assert!(!is_pool_id(&id), "{}", id);
            }
        }
    }
}
