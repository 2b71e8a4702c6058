//! Proves a password without sending it. `aws-cognito-srp` does all of the cryptography.

use aws_cognito_srp::{SrpClient, UntrackedDevice, User};
use serde_json::{Value, json};

use super::CognitoSource;
use crate::source::reply::{Reply, text};
use crate::token::SourceError;

impl CognitoSource {
    /// Returns the reply to the proof: tokens, an error, or a further challenge.
    pub(super) async fn prove_password(
        &self,
        pool_id: &str,
        username: &str,
        password: &str,
    ) -> Result<Reply, SourceError> {
        // The crate would log `SECRET_HASH`, so it is not given the client's secret.
        let client = SrpClient::new(User::new(pool_id, username, password), "", None);
        let (public, client) = compute(move || (client.get_auth_parameters().a, client)).await?;
        let parameters = json!({ "USERNAME": username, "SRP_A": public });
        let challenge = self.initiate("USER_SRP_AUTH", username, parameters).await?;
        if challenge.json["ChallengeName"] != "PASSWORD_VERIFIER" {
            return Ok(challenge);
        }

        let given = &challenge.json["ChallengeParameters"];
        let [block, user_id, salt, server_public] =
            ["SECRET_BLOCK", "USER_ID_FOR_SRP", "SALT", "SRP_B"].map(|key| {
                let missing = || challenge.outage(&format!("the SRP challenge has no {key}"));
                text(given, key).map(str::to_owned).ok_or_else(missing)
            });
        let (block, user_id, salt, server_public) = (block?, user_id?, salt?, server_public?);
        let username = text(given, "USERNAME").unwrap_or(&user_id).to_owned();
        // moto's block is a UUID, which Python's decoder takes for Base64 by skipping the hyphens.
        let base64 = block.replace('-', "");
        let proof = compute(move || client.verify(&base64, &user_id, &salt, &server_public))
            .await?
            .map_err(|error| {
                challenge.outage(&format!("the SRP challenge is malformed: {error}"))
            })?;
        let responses = json!({
            "PASSWORD_CLAIM_SECRET_BLOCK": block,
            "PASSWORD_CLAIM_SIGNATURE": proof.password_claim_signature,
            "TIMESTAMP": proof.timestamp,
        });
        let mut reply = self.answer(&challenge, &username, responses).await?;
        // A second factor is answered under the pool's own name, which its challenge may not repeat.
        if let Some(Value::Object(next)) = reply.json.get_mut("ChallengeParameters") {
            next.entry("USERNAME").or_insert(username.into());
        }
        Ok(reply)
    }
}

/// Adds a verifier to the `body` of `ConfirmDevice`. Its password is thrown away: that would let a
/// login skip the second factor, and a refresh does not need it.
pub(super) async fn with_device_verifier(
    mut body: Value,
    group: String,
    key: String,
) -> Result<Value, SourceError> {
    let client = SrpClient::new(UntrackedDevice::new("", &group, &key), "", None);
    let made = compute(move || client.get_password_verifier()).await?;
    body["DeviceSecretVerifierConfig"] =
        json!({ "PasswordVerifier": made.verifier, "Salt": made.salt });
    Ok(body)
}

/// Powers of 3072-bit numbers take too long for a runtime's own threads.
async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, SourceError> {
    tokio::task::spawn_blocking(work).await.map_err(SourceError::transient)
}
