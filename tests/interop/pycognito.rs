use std::process::Command;

use tonic_reauth::source::CognitoSource;
use tonic_reauth::{TokenErrorKind, TokenManager};

use crate::common::peer::{Peer, script};

const POOL_ID: &str = "us-west-2_Ab12Cd34E";
const PASSWORD: &str = "pä55: \"wörd\" 密码";

#[tokio::test]
#[ignore = "needs pycognito: run scripts/interop"]
async fn pycognito_accepts_our_proof_of_the_right_password_only() {
    let mut pool = Peer::new();
    let args = [&pool.port.to_string(), POOL_ID, "app", "secret", PASSWORD];
    pool.start(Command::new("python3").arg(script("srp_pool.py")).args(args)).await;
    let log_in = async |user, pool_id, password| {
        let source = CognitoSource::builder("us-west-2", "app").endpoint(pool.url());
        let source = source.client_secret("secret").srp_password(pool_id, password);
        TokenManager::builder(source.build().unwrap()).account(user).build().get().await
    };

    // Each of the peer's three salts is met twice, with new random numbers on both sides.
    for user in ["alice", "you+tag@example.com", "zoë"].repeat(2) {
        assert_eq!(log_in(user, POOL_ID, PASSWORD).await.unwrap().expose(), "proven");
    }
    for (pool_id, password) in [(POOL_ID, "wrong"), ("us-west-2_Other", PASSWORD)] {
        let error = log_in("alice", pool_id, password).await.unwrap_err();
        assert_eq!(error.kind(), TokenErrorKind::Refused);
        assert!(error.to_string().contains("wrong proof"), "{error}");
    }
}
