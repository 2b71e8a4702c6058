//! A pool that remembers devices ties a login to a device key. It honours the refresh token only
//! together with that key, and only once the device is confirmed.

use std::collections::HashMap;
use std::time::Duration;

use secrecy::{ExposeSecret as _, SecretString};
use serde_json::json;

use super::{CognitoSource, api};
use crate::rt::{self, Mutex};
use crate::source::TokenRequest;
use crate::source::reply::{Reply, text};
use crate::token::{CachedTokens, SourceError, TokenErrorKind, unverified_claims};

/// How long new tokens are held back for their device. The manager's timeout must not cost them.
const PATIENCE: Duration = Duration::from_secs(4);
const PAUSES: [Duration; 3] =
    [Duration::ZERO, Duration::from_millis(100), Duration::from_millis(500)];

/// Devices whose confirmation met an outage, by account.
pub(super) type Unconfirmed = Mutex<HashMap<String, NewDevice>>;

#[derive(Clone)]
pub(super) struct NewDevice {
    key: String,
    #[cfg(feature = "cognito-srp")]
    group: String,
    access_token: SecretString,
}

/// The key of the login that `request` refreshes. An access token names it too, which serves a store
/// that keeps no key.
pub(super) fn key_of(request: &TokenRequest) -> Option<String> {
    let stored = request.previous.as_ref().and_then(CachedTokens::device_key).map(str::to_owned);
    stored.or_else(|| {
        text(&unverified_claims(request.previous_token()?)?, "device_key").map(str::to_owned)
    })
}

impl CognitoSource {
    /// Confirms the device that `reply` brings, if any, and returns its key. No failure costs the tokens.
    pub(super) async fn adopt_device(&self, account: &str, reply: &Reply) -> Option<String> {
        let result = &reply.json["AuthenticationResult"];
        let metadata = &result["NewDeviceMetadata"];
        let device = NewDevice {
            key: text(metadata, "DeviceKey")?.to_owned(),
            #[cfg(feature = "cognito-srp")]
            group: text(metadata, "DeviceGroupKey").unwrap_or_default().to_owned(),
            access_token: text(result, "AccessToken").unwrap_or_default().into(),
        };
        let key = device.key.clone();
        self.config.unconfirmed.lock().insert(account.to_owned(), device);
        let tries = async {
            for pause in PAUSES {
                rt::sleep(pause).await;
                self.confirm_device(account).await.err()?;
            }
            Some(())
        };
        if rt::unless(rt::sleep(PATIENCE), tries).await != Some(None) {
            tracing::warn!("the device is not confirmed yet; will try again before the refresh");
        }
        Some(key)
    }

    /// Confirms the account's device if that is still to do. Fails only for an outage.
    pub(super) async fn confirm_device(&self, account: &str) -> Result<(), SourceError> {
        let device = self.config.unconfirmed.lock().get(account).cloned();
        let Some(device) = device else { return Ok(()) };
        let body = json!({
            "AccessToken": device.access_token.expose_secret(),
            "DeviceKey": device.key,
        });
        #[cfg(feature = "cognito-srp")]
        let body = super::srp::with_device_verifier(body, device.group, device.key).await?;
        let reply = self.call("ConfirmDevice", body).await?;
        match api::check(&reply) {
            Ok(()) => {}
            // An earlier try got through, and its reply was lost.
            Err(_) if api::error_name(&reply) == Some("DeviceKeyExists") => {}
            Err(error) if error.kind() == TokenErrorKind::Unavailable => return Err(error),
            Err(error) => tracing::warn!(
                %error,
                has_cognito_srp = cfg!(feature = "cognito-srp"),
                "the device was not confirmed, so Cognito may refuse the refresh"
            ),
        }
        self.config.unconfirmed.lock().remove(account);
        Ok(())
    }
}
