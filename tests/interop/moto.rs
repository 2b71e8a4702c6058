use std::process::Command;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use tonic_reauth::source::{CognitoSource, CognitoSourceBuilder};
use tonic_reauth::*;

use crate::common::peer::{Peer, http_client};

async fn admin(moto: &Peer, operation: &str, body: Value) -> Value {
    // moto picks the service and the region from a signature, which it does not check.
    let signature = "AWS4-HMAC-SHA256 Credential=test/20260101/us-west-2/cognito-idp/aws4_request";
    let request = http_client().post(moto.url()).header("authorization", signature);
    let request = request
        .header("x-amz-target", format!("AWSCognitoIdentityProviderService.{operation}"))
        .header("content-type", "application/x-amz-json-1.1");
    let reply = request.body(body.to_string()).send().await.unwrap();
    let (status, text) = (reply.status(), reply.text().await.unwrap());
    assert!(status.is_success(), "{operation}: {text}");
    serde_json::from_str(&text).unwrap_or_default()
}

#[tokio::test]
#[ignore = "needs moto: run scripts/interop"]
async fn a_password_login_refreshes_by_the_older_flow() {
    refreshes_until_a_sign_out_leads_to_the_policy(|source, _| source.refresh_token_auth()).await;
}

#[tokio::test]
#[ignore = "needs moto: run scripts/interop"]
async fn the_older_flow_is_found_without_a_setting() {
    refreshes_until_a_sign_out_leads_to_the_policy(|source, _| source).await;
}

/// moto checks the steps, but not the proof.
#[cfg(feature = "cognito-srp")]
#[tokio::test]
#[ignore = "needs moto: run scripts/interop"]
async fn an_srp_login_refreshes() {
    refreshes_until_a_sign_out_leads_to_the_policy(|source, pool| {
        source.srp_password(pool, "Pa55word!")
    })
    .await;
}

async fn refreshes_until_a_sign_out_leads_to_the_policy(
    set_up: fn(CognitoSourceBuilder, &str) -> CognitoSourceBuilder,
) {
    let mut moto = Peer::new();
    let port = moto.port.to_string();
    moto.start(Command::new("moto_server").args(["-H", "127.0.0.1", "-p", &port])).await;
    let pool = &admin(&moto, "CreateUserPool", json!({"PoolName": "p"})).await["UserPool"]["Id"];
    let client = json!({"UserPoolId": pool, "ClientName": "c", "GenerateSecret": true});
    let client = &admin(&moto, "CreateUserPoolClient", client).await["UserPoolClient"];
    let user = json!({"UserPoolId": pool, "Username": "alice", "Password": "Pa55word!", "Permanent": true});
    admin(&moto, "AdminCreateUser", user.clone()).await;
    admin(&moto, "AdminSetUserPassword", user.clone()).await;

    let asked = Arc::new(Mutex::new(Vec::new()));
    let noted = asked.clone();
    let source = CognitoSource::builder("us-west-2", client["ClientId"].as_str().unwrap())
        .client_secret(client["ClientSecret"].as_str().unwrap())
        .endpoint(moto.url())
        .password("Pa55word!")
        .use_access_token();
    let tokens = TokenManager::builder(set_up(source, pool.as_str().unwrap()).build().unwrap())
        .account("alice")
        .policy(move |_, error: &TokenError| {
            noted.lock().unwrap().push(error.kind());
            RefreshFailureAction::FallbackToOtp
        })
        .build();
    let whose = async |token: Token| {
        admin(&moto, "GetUser", json!({"AccessToken": token.expose()})).await["Username"].clone()
    };

    let first = tokens.get().await.unwrap();
    let second = tokens.refresh_and_get().await.unwrap();
    assert!(first != second && asked.lock().unwrap().is_empty());
    assert_eq!(whose(second.clone()).await, "alice");

    admin(&moto, "GlobalSignOut", json!({"AccessToken": second.expose()})).await;
    assert_eq!(whose(tokens.refresh_and_get().await.unwrap()).await, "alice");
    assert_eq!(*asked.lock().unwrap(), [TokenErrorKind::Refused]);
}
