//! A Cognito user pool with one user, after botocore's `cognito-idp` service model.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::Router;
use axum::extract::State;
use axum::routing::post;
use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};
use tonic_reauth::source::{CognitoSource, CognitoSourceBuilder};

pub(crate) const EMAIL: &str = "you@example.com";
pub(crate) const CODE: &str = "12345678";
pub(crate) const SECRET: &str = "client-secret";
/// The pool's own name for the user, and `SECRET_HASH` for each name as Python's `hmac` gives it.
const USERNAME: &str = "user-1";
const HASHES: [(&str, &str); 2] = [
    (EMAIL, "tN1Qdr5EG88VGPtsePcKV3I8jbljZkfrYf8Gmlhxvzg="),
    (USERNAME, "V1KL301/5uuBVGZDpM9ZFdjQGA1+92Bc38VTnLIiV3k="),
];

type Answer = Result<Value, (&'static str, &'static str)>;

#[derive(Default)]
pub(crate) struct Pool {
    pub(crate) has_secret: bool,
    pub(crate) rotates: bool,
    /// Answers `USER_AUTH` with a choice of factors.
    pub(crate) offers_choice: bool,
    /// Follows a right password.
    pub(crate) password_challenge: Option<&'static str>,
    /// Fails the next call.
    pub(crate) fault: Option<(&'static str, &'static str)>,
    /// Each call's flow, challenge or operation.
    pub(crate) calls: Vec<String>,
    /// Whether each refresh token is live.
    pub(crate) refresh_tokens: HashMap<String, bool>,
    pub(crate) session: Option<(String, &'static str)>,
}

pub(crate) struct MockPool {
    pub(crate) url: String,
    pool: Arc<Mutex<Pool>>,
}

impl MockPool {
    pub(crate) async fn start(pool: Pool) -> Self {
        let pool = Arc::new(Mutex::new(pool));
        let routes = Router::new().route("/", post(handle)).with_state(pool.clone());
        Self { url: crate::common::serve(routes).await, pool }
    }

    pub(crate) fn pool(&self) -> MutexGuard<'_, Pool> {
        self.pool.lock().unwrap()
    }

    pub(crate) fn source(&self) -> CognitoSourceBuilder {
        let source = CognitoSource::builder("us-west-2", "app").endpoint(&self.url);
        if self.pool().has_secret { source.client_secret(SECRET) } else { source }
    }
}

async fn handle(
    State(pool): State<Arc<Mutex<Pool>>>,
    headers: HeaderMap,
    body: String,
) -> (StatusCode, String) {
    assert_eq!(headers["content-type"], "application/x-amz-json-1.1");
    let target = headers["x-amz-target"].to_str().unwrap();
    let operation = target.strip_prefix("AWSCognitoIdentityProviderService.").unwrap();
    match pool.lock().unwrap().answer(operation, &serde_json::from_str(&body).unwrap()) {
        Ok(reply) => (StatusCode::OK, reply.to_string()),
        Err((name, message)) => {
            let error = json!({"__type": format!("{name}Exception"), "message": message});
            (StatusCode::BAD_REQUEST, error.to_string())
        }
    }
}

impl Pool {
    fn answer(&mut self, operation: &str, body: &Value) -> Answer {
        let step =
            body["AuthFlow"].as_str().or(body["ChallengeName"].as_str()).unwrap_or(operation);
        self.calls.push(step.to_owned());
        self.fault.take().map_or(Ok(()), Err)?;
        assert_eq!(body["ClientId"], "app");
        let given = match operation {
            "InitiateAuth" => &body["AuthParameters"],
            "RespondToAuthChallenge" => &body["ChallengeResponses"],
            _ => body,
        };
        let name = given["USERNAME"].as_str().unwrap_or(USERNAME);
        let (_, hash) =
            HASHES.iter().find(|(known, _)| *known == name).ok_or(("UserNotFound", ""))?;
        if self.has_secret && given["SECRET_HASH"] != *hash && body["ClientSecret"] != SECRET {
            return Err(("NotAuthorized", "Unable to verify secret hash for client app"));
        }
        if operation == "RespondToAuthChallenge" {
            let open =
                self.session.as_ref().filter(|(id, name)| body["Session"] == *id && *name == step);
            open.ok_or(("NotAuthorized", "Invalid session for the user."))?;
        }
        match step {
            "USER_PASSWORD_AUTH" if given["PASSWORD"] == "password" => {
                match self.password_challenge {
                    Some(name) => self.challenge(name),
                    None => self.issue(true),
                }
            }
            "USER_PASSWORD_AUTH" => Err(("NotAuthorized", "Incorrect username or password.")),
            "USER_AUTH" if given["PREFERRED_CHALLENGE"] == "EMAIL_OTP" && !self.offers_choice => {
                self.challenge("EMAIL_OTP")
            }
            "USER_AUTH" => self.challenge("SELECT_CHALLENGE"),
            "SELECT_CHALLENGE" if given["ANSWER"] == "EMAIL_OTP" => self.challenge("EMAIL_OTP"),
            "EMAIL_OTP" if given["EMAIL_OTP_CODE"] == CODE => self.issue(true),
            "EMAIL_OTP" => Err(("CodeMismatch", "Invalid code provided")),
            "CUSTOM_CHALLENGE" if given["ANSWER"] == CODE => self.issue(true),
            "CUSTOM_AUTH" | "CUSTOM_CHALLENGE" => self.challenge("CUSTOM_CHALLENGE"),
            "GetTokensFromRefreshToken" => self.refresh(&given["RefreshToken"]),
            "REFRESH_TOKEN_AUTH" => self.refresh(&given["REFRESH_TOKEN"]),
            "RevokeToken" => {
                self.refresh_tokens.remove(given["Token"].as_str().unwrap());
                Ok(json!({}))
            }
            _ => Err(("InvalidParameter", "")),
        }
    }

    fn challenge(&mut self, name: &'static str) -> Answer {
        let session = format!("a-session-of-20-or-more-{}", self.calls.len());
        self.session = Some((session.clone(), name));
        let parameters = json!({"USERNAME": USERNAME, "CODE_DELIVERY_DESTINATION": "y***@e***"});
        Ok(json!({"ChallengeName": name, "Session": session, "ChallengeParameters": parameters,
            "AvailableChallenges": ["PASSWORD", "EMAIL_OTP"]}))
    }

    fn refresh(&mut self, token: &Value) -> Answer {
        match self.refresh_tokens.get_mut(token.as_str().unwrap()) {
            None => return Err(("NotAuthorized", "Refresh Token has been revoked")),
            Some(false) => return Err(("RefreshTokenReuse", "")),
            Some(live) => *live = !self.rotates,
        }
        self.issue(self.rotates)
    }

    fn issue(&mut self, with_refresh_token: bool) -> Answer {
        let n = self.calls.len();
        let claims = URL_SAFE_NO_PAD.encode(json!({"cognito:username": USERNAME}).to_string());
        let mut result = json!({"IdToken": format!("id.{claims}.{n}"),
            "AccessToken": format!("access-{n}"), "ExpiresIn": 3600, "TokenType": "Bearer"});
        if with_refresh_token {
            self.refresh_tokens.insert(format!("refresh-{n}"), true);
            result["RefreshToken"] = format!("refresh-{n}").into();
        }
        Ok(json!({"AuthenticationResult": result}))
    }
}
