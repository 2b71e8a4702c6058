use tonic::Code;
use tonic_reauth::source::OAuth2Source;
use tonic_reauth::store::{MemoryStore, TokenStore};
use tonic_reauth::testing::proto::echo_client::EchoClient;
use tonic_reauth::{TokenErrorKind, TokenManager};

use crate::common::*;
use crate::provider::Provider;

async fn who(provider: &Provider, tokens: &TokenManager) -> String {
    let mut client = Client::new(channel(tokens, &provider.grpc));
    client.unary(say("")).await.unwrap().into_inner().text
}

#[tokio::test]
#[ignore = "needs oidc-provider: run scripts/interop"]
async fn client_credentials_outlive_their_token() {
    let provider = Provider::start().await;
    let source = |secret| {
        let source = OAuth2Source::builder("service").issuer(&provider.issuer);
        source.client_secret(secret).client_credentials()
    };
    for source in [source("s:e&c=ret"), source("s:e&c=ret").secret_in_body()] {
        let tokens = TokenManager::builder(source.build().unwrap()).build();
        assert_eq!(who(&provider, &tokens).await, "service");
        provider.expire_access_tokens().await;
        assert_eq!(who(&provider, &tokens).await, "service");

        let last = tokens.get().await.unwrap();
        tokens.logout().await.unwrap();
        let mut client = EchoClient::new(channel(&last, &provider.grpc));
        let status = client.unary(say("")).await.unwrap_err();
        assert_eq!(status.code(), Code::Unauthenticated);
    }
    assert_eq!(provider.counts().await, [4, 0]);

    let error = TokenManager::builder(source("wrong").build().unwrap()).build().get().await;
    assert_eq!(error.unwrap_err().kind(), TokenErrorKind::Misconfigured);
}

#[tokio::test]
#[ignore = "needs oidc-provider: run scripts/interop"]
async fn a_device_login_rotates_until_its_logout() {
    let (provider, store) = (Provider::start().await, MemoryStore::new());
    let tokens = TokenManager::builder(provider.device_source()).store(store.clone(), "a").build();
    let mut spent = Vec::new();
    for _ in 0..4 {
        provider.expire_access_tokens().await;
        assert_eq!(who(&provider, &tokens).await, "alice");
        let stored = store.load("a").await.unwrap().unwrap().refresh_token().unwrap().to_owned();
        assert!(!spent.contains(&stored), "it did not rotate");
        spent.push(stored);
    }
    assert_eq!(provider.counts().await, [4, 0]);

    tokens.logout().await.unwrap();
    let form =
        [("grant_type", "refresh_token"), ("client_id", "cli"), ("refresh_token", &spent[3])];
    assert_eq!(provider.post("/token", &form).await["error"], "invalid_grant");
    assert!(store.load("a").await.unwrap().is_none());
}
