//! Google's and Azure's credentials get the mock server's tokens from an endpoint on loopback.
//!
//! No default chain of credentials is used, since those reach for a metadata address.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use aws_lc_rs::encoding::AsDer as _;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use azure_core::cloud::CustomConfiguration;
use azure_core::http::{AsyncRawResponse, ClientOptions, HttpClient, Request, Transport};
use azure_identity::{ClientSecretCredential, ClientSecretCredentialOptions};
use base64::Engine as _;
use serde_json::json;
use tonic_reauth::testing::MockServer;
use tonic_reauth::testing::proto::{EchoRequest, echo_client::EchoClient};
use tonic_reauth::{AuthLayer, TokenManager};

use crate::within_a_minute;

mod google {
    include!(concat!(env!("OUT_DIR"), "/Google Cloud.rs"));
}

mod azure {
    include!(concat!(env!("OUT_DIR"), "/Azure.rs"));
}

/// Long enough for either library to keep a token in its cache.
const HOUR: u64 = 3600;

/// Runs the manager that `recipe` makes for the address of a token endpoint.
async fn outlasts_expiry_and_revocation(recipe: impl FnOnce(String) -> TokenManager) {
    let (server, seconds) = (MockServer::start().await.unwrap(), Arc::new(AtomicU64::new(HOUR)));
    let (auth, issuer, lifetime) = (server.auth(), server.auth().clone(), seconds.clone());
    let issue = move || {
        let seconds = lifetime.load(SeqCst);
        issuer.set_token_lifetime(Duration::from_secs(seconds));
        let token = issuer.issue_tokens().id_token().to_owned();
        let reply = json!({"access_token": token, "token_type": "Bearer", "expires_in": seconds, "ext_expires_in": seconds});
        async move { ([("content-type", "application/json")], reply.to_string()) }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let tokens = recipe(listener.local_addr().unwrap().to_string());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(issue)).into_future());
    let client = EchoClient::new(AuthLayer::new(tokens).connect_lazy(server.endpoint()).unwrap());
    let call =
        async || within_a_minute(client.clone().unary(EchoRequest::default())).await.unwrap();

    call().await;
    call().await;
    assert_eq!(auth.issued_tokens().len(), 1);
    for count in 2..5 {
        seconds.store(if count < 4 { HOUR } else { 3 }, SeqCst);
        auth.revoke_tokens();
        call().await;
        assert_eq!(auth.issued_tokens().len(), count);
    }

    // The manager knows the expiry, so no call carries a token beyond it.
    auth.clear_history();
    for _ in 0..40 {
        call().await;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let calls = auth.calls();
    assert!(calls.iter().all(|call| call.accepted()) && calls[0].token() != calls[39].token());
}

#[tokio::test]
async fn a_google_service_account_outlasts_expiry_and_revocation() {
    let key = KeyPair::generate(KeySize::Rsa2048).unwrap().as_der().unwrap();
    let key = base64::engine::general_purpose::STANDARD.encode(key.as_ref());
    let key = format!("-----BEGIN PRIVATE KEY-----\n{key}\n-----END PRIVATE KEY-----\n");
    outlasts_expiry_and_revocation(|address| {
        let account = json!({"private_key": key, "client_email": "test@example.test", "token_uri": format!("http://{address}/token")});
        google::tokens(account.to_string(), &["scope"])
    })
    .await;
}

/// The credential takes only an `https` address, and our endpoint has no TLS.
#[derive(Debug)]
struct Plain(Arc<dyn HttpClient>);

#[tonic::async_trait]
impl HttpClient for Plain {
    async fn execute_request(&self, request: &Request) -> azure_core::Result<AsyncRawResponse> {
        let mut request = request.clone();
        assert_eq!(request.url().host_str(), Some("127.0.0.1"));
        request.url_mut().set_scheme("http").unwrap();
        self.0.execute_request(&request).await
    }
}

#[tokio::test]
async fn an_azure_client_secret_outlasts_expiry_and_revocation() {
    outlasts_expiry_and_revocation(|address| {
        let mut cloud = CustomConfiguration::default();
        cloud.authority_host = format!("https://{address}");
        let client_options = ClientOptions {
            cloud: Some(Arc::new(cloud.into())),
            transport: Some(Transport::new(Arc::new(Plain(Arc::new(
                reqwest::Client::builder().no_proxy().build().unwrap(),
            ))))),
            ..ClientOptions::default()
        };
        let build = move || {
            let options = ClientSecretCredentialOptions { client_options: client_options.clone() };
            ClientSecretCredential::new("tenant", "client".into(), "secret".into(), Some(options))
        };
        azure::tokens(build, &["api://test/.default"])
    })
    .await;
}
