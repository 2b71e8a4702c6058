//! Our client against the gRPC service.

use std::time::Duration;

use tonic::transport::Channel;
use tonic_reauth::issuer::{GRPC_PATH, Issuer, IssuerSource, RevocationReason, VerifyLayer};
use tonic_reauth::testing::MockNotifier;
use tonic_reauth::{RefreshFailureAction, TokenErrorKind, TokenManager};

use crate::common::*;
use crate::layer::serve_grpc;
use crate::site::*;

async fn start(site: &Site, exempt: &str) -> (Issuer, IssuerSource, String) {
    let issuer = site.issuer();
    let layer = VerifyLayer::new(issuer.verifier()).exempt(exempt);
    let routes = MockNotifier::default().routes().add_service(issuer.grpc_service());
    let url = serve_grpc(layer.check_revocation(site.database.clone()), routes);
    (issuer, IssuerSource::new(Channel::from_shared(url.clone()).unwrap().connect_lazy()), url)
}

#[tokio::test]
async fn a_client_logs_in_again_after_a_revocation_and_logs_out_with_no_secret_logged() {
    let (site, logs) = (Site::sqlite().await, Logs::capture());
    let (issuer, source, url) = start(&site, GRPC_PATH).await;
    let tokens = TokenManager::builder(source.password("alice", PASSWORD)).build();
    let (mut client, mut secrets) =
        (Client::new(channel(&tokens, &url)), vec![PASSWORD.to_owned()]);
    for kind in Kind::ALL {
        issuer.revoke_user("alice", RevocationReason::PasswordChange).await.unwrap();
        kind.call(&mut client).await.unwrap();
        secrets.push(tokens.refresh_and_get().await.unwrap().expose().to_owned());
        assert_eq!(issuer.sessions("alice").await.unwrap()[0].rotations(), 1);
    }
    tokens.logout().await.unwrap();
    assert_eq!(site.select("revoked_reason", "sessions ORDER BY id").await[3], "logout");
    let logs = logs.take();
    assert!(logs.contains("refused") && secrets.iter().all(|secret| !logs.contains(secret)));
}

#[tokio::test]
async fn an_exchanged_login_outlives_a_database_outage() {
    let site = Site::sqlite().await;
    let (issuer, source, url) = start(&site, GRPC_PATH).await;
    let tokens = TokenManager::builder(source.clone()).policy(RefreshFailureAction::Raise).build();
    let code = issuer.create_code("alice").await.unwrap();
    tokens.set_tokens(source.exchange(&code).await.unwrap()).await.unwrap();
    assert_eq!(source.exchange(&code).await.unwrap_err().kind(), TokenErrorKind::Refused);

    let mut client = Client::new(channel(&tokens, &url));
    site.execute("ALTER TABLE reauth_versions RENAME TO away").await;
    assert_eq!(client.unary(say("a")).await.unwrap_err().code(), tonic::Code::Unavailable);
    assert_eq!(tokens.refresh_and_get().await.unwrap_err().kind(), TokenErrorKind::Unavailable);
    site.execute("ALTER TABLE away RENAME TO reauth_versions").await;
    tokio::time::sleep(Duration::from_millis(300)).await;
    tokens.refresh_and_get().await.unwrap();
    client.unary(say("a")).await.unwrap();
}

#[tokio::test]
async fn a_gate_in_front_of_the_issuer_is_not_taken_for_its_refusal() {
    let site = Site::sqlite().await;
    let (_, source, _) = start(&site, "/other").await;
    let error = source.exchange("code").await.unwrap_err();
    assert!(
        error.kind() == TokenErrorKind::Misconfigured && error.to_string().contains("GRPC_PATH")
    );
}
