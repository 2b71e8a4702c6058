//! A login: the first call, and the challenges that follow it.

use secrecy::ExposeSecret as _;
use serde_json::json;

use super::{CognitoSource, api};
use crate::rt::BoxFuture;
use crate::source::reply::{Reply, text};
use crate::token::{BoxError, SourceError};

const MAX_PROMPTS: u32 = 3;

pub(super) type Ask =
    Box<dyn Fn(CodePrompt) -> BoxFuture<'static, Result<String, BoxError>> + Send + Sync>;

/// A request to the person for the one-time code that they were sent.
#[derive(Clone, Debug)]
pub struct CodePrompt {
    username: String,
    destination: Option<String>,
    attempt: u32,
}

impl CodePrompt {
    /// Who is logging in.
    pub fn username(&self) -> &str {
        &self.username
    }

    /// Where the code went, in part, if Cognito says so: `y***@e***`.
    pub fn destination(&self) -> Option<&str> {
        self.destination.as_deref()
    }

    /// Which try this is, from 1 to 3. Above 1, the last code was wrong or had expired.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }
}

impl CognitoSource {
    /// Returns the reply that ends the login: tokens, an error, or a challenge that is not supported.
    pub(super) async fn log_in(&self, username: &str) -> Result<Reply, SourceError> {
        let mut challenge = self.start(username).await?;
        let Some(ask) = &self.config.ask else { return Ok(challenge) };
        for attempt in 1..=MAX_PROMPTS {
            let Some(field) = code_field(&challenge) else { return Ok(challenge) };
            let sent_to = text(&challenge.json["ChallengeParameters"], "CODE_DELIVERY_DESTINATION");
            let destination = sent_to.map(str::to_owned);
            let prompt = CodePrompt { username: username.to_owned(), destination, attempt };
            let code = ask(prompt).await.map_err(SourceError::rejected)?;
            if code.trim().is_empty() {
                continue;
            }
            let reply = self.respond(&challenge, username, field, code.trim()).await?;
            match api::error_name(&reply).filter(|_| attempt < MAX_PROMPTS) {
                // The session is still good.
                Some("CodeMismatch") => {}
                // It has ended, by time or because the pool's trigger allows one answer. This sends a
                // new code.
                Some("ExpiredCode" | "NotAuthorized") => challenge = self.start(username).await?,
                _ => challenge = reply,
            }
        }
        match code_field(&challenge) {
            Some(_) => Err(SourceError::rejected(format!("no right code in {MAX_PROMPTS} tries"))),
            None => Ok(challenge),
        }
    }

    async fn start(&self, username: &str) -> Result<Reply, SourceError> {
        let config = &self.config;
        #[cfg(feature = "cognito-srp")]
        if let (Some(pool_id), Some(password)) = (&config.srp_pool_id, &config.password) {
            return self.prove_password(pool_id, username, password.expose_secret()).await;
        }
        let (flow, mut parameters) = match (&config.password, &config.ask) {
            (Some(password), _) => {
                ("USER_PASSWORD_AUTH", json!({ "PASSWORD": password.expose_secret() }))
            }
            (None, Some(_)) if config.custom_auth => ("CUSTOM_AUTH", json!({})),
            (None, Some(_)) => ("USER_AUTH", json!({ "PREFERRED_CHALLENGE": "EMAIL_OTP" })),
            (None, None) => {
                return Err(SourceError::rejected(
                    "a login is needed, and the source has no `email_otp`, `custom_auth` or `password`",
                ));
            }
        };
        parameters["USERNAME"] = username.into();
        let reply = self.initiate(flow, username, parameters).await?;
        let choices = reply.json["AvailableChallenges"].as_array();
        if reply.json["ChallengeName"] == "SELECT_CHALLENGE"
            && choices.is_some_and(|choices| choices.iter().any(|choice| choice == "EMAIL_OTP"))
        {
            return self.respond(&reply, username, "ANSWER", "EMAIL_OTP").await;
        }
        Ok(reply)
    }

    async fn respond(
        &self,
        challenge: &Reply,
        username: &str,
        field: &str,
        answer: &str,
    ) -> Result<Reply, SourceError> {
        // From here on Cognito wants its own name for the user, not an alias.
        let given = |key| text(&challenge.json["ChallengeParameters"], key);
        let username = given("USER_ID_FOR_SRP").or(given("USERNAME")).unwrap_or(username);
        self.answer(challenge, username, json!({ field: answer })).await
    }
}

/// Where the answer goes, if the reply asks for a code.
fn code_field(reply: &Reply) -> Option<&'static str> {
    match text(&reply.json, "ChallengeName")? {
        "CUSTOM_CHALLENGE" => Some("ANSWER"),
        "EMAIL_OTP" => Some("EMAIL_OTP_CODE"),
        _ => None,
    }
}
