//! Requests at the same moment, to two issuers on one database.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tonic_reauth::issuer::{Credentials, IssuedTokens, Issuer, IssuerError, RevocationReason};

use crate::common::eventually;
use crate::site::*;

on_both_databases!(
    of_64_uses_of_a_refresh_token_or_code_one_wins,
    under_grace_64_uses_get_one_successor,
    a_login_in_flight_does_not_outlive_a_password_change,
    a_revocation_that_races_a_rotation_leaves_no_live_token,
);

/// The winners among 64 tasks. Every other must be refused, not failed.
async fn stampede<F>(issuers: &[Issuer; 2], spend: impl Fn(Issuer) -> F) -> Vec<IssuedTokens>
where
    F: Future<Output = Result<IssuedTokens, IssuerError>> + Send + 'static,
{
    let outcomes = join_all((0..64).map(|n| tokio::spawn(spend(issuers[n % 2].clone())))).await;
    let won =
        |outcome: Result<_, IssuerError>| outcome.map_err(|e| assert!(e.is_refusal(), "{e}")).ok();
    outcomes.into_iter().map(Result::unwrap).filter_map(won).collect()
}

async fn refresh_at_once(issuers: &[Issuer; 2]) -> Vec<IssuedTokens> {
    let token = login(&issuers[0], "alice").await.refresh_token().to_owned();
    stampede(issuers, |issuer| {
        let token = token.clone();
        async move { issuer.refresh(&token).await }
    })
    .await
}

async fn of_64_uses_of_a_refresh_token_or_code_one_wins(site: Site) {
    let issuers = [site.issuer(), site.issuer()];
    refresh_at_once(&issuers).await;
    eventually(|| site.reuses.lock().unwrap().len() == 1).await;

    let issuers = [site.issuer(), site.replica().await.build().unwrap()];
    for _ in 0..5 {
        assert_eq!(refresh_at_once(&issuers).await.len(), 1);
        let code = issuers[0].create_code("bob").await.unwrap();
        let exchange = |issuer: Issuer| {
            let code = code.clone();
            async move { issuer.exchange(&code).await }
        };
        assert_eq!(stampede(&issuers, exchange).await.len(), 1);
    }
    assert_eq!(site.select("user_id", "refresh_tokens WHERE revoked_at IS NULL").await, ["bob"; 5]);
}

async fn under_grace_64_uses_get_one_successor(site: Site) {
    let builders = [site.builder(), site.replica().await];
    let issuers =
        builders.map(|builder| builder.grace_period(Duration::from_secs(600)).build().unwrap());
    let winners = refresh_at_once(&issuers).await;
    let successors: HashSet<_> = winners.iter().map(IssuedTokens::refresh_token).collect();
    assert_eq!((winners.len(), successors.len()), (64, 1));
    issuers[1].refresh(winners[0].refresh_token()).await.unwrap();
}

async fn a_revocation_that_races_a_rotation_leaves_no_live_token(site: Site) {
    let (rotator, revoker) = (site.issuer(), site.replica().await.build().unwrap());
    let mut random = fastrand::Rng::with_seed(16);
    for round in 0..120 {
        let tokens = login(&rotator, "alice").await;
        let (issuer, mut newest) = (rotator.clone(), tokens.clone());
        let rotating = tokio::spawn(async move {
            for _ in 0..20 {
                match issuer.refresh(newest.refresh_token()).await {
                    Ok(next) => newest = next,
                    Err(error) if error.is_refusal() => break,
                    Err(error) => panic!("{error}"),
                }
            }
            newest
        });
        std::thread::sleep(Duration::from_micros(random.u64(..6000)));
        let reason = RevocationReason::Logout;
        match round % 6 {
            0 => revoker.revoke_access_token(tokens.access_token(), reason).await,
            1 => revoker.revoke_session(tokens.session_id(), reason).await.map(drop),
            2 => revoker.revoke_user("alice", reason).await.map(drop),
            3 => revoker.delete_user("alice").await.map(drop),
            4 => revoker.raise_user_version("alice").await,
            _ => revoker.raise_global_version().await,
        }
        .unwrap();
        let newest = rotating.await.unwrap();

        assert!(rotator.sessions("alice").await.unwrap().is_empty(), "round {round}");
        assert!(rotator.refresh(newest.refresh_token()).await.unwrap_err().is_refusal());
        assert!(site.select("id", "refresh_tokens WHERE revoked_at IS NULL").await.is_empty());
    }
}

async fn a_login_in_flight_does_not_outlive_a_password_change(site: Site) {
    let (issuer, credentials) = (site.issuer(), Credentials::new("alice", PASSWORD));
    for password_still_works in [true, false] {
        let (checking, mut login) =
            (site.users.busy.write().await, Box::pin(issuer.login(&credentials)));
        tokio::time::timeout(Duration::from_millis(300), &mut login).await.unwrap_err();
        site.users.gone.store(!password_still_works, Relaxed);
        issuer.revoke_user("alice", RevocationReason::PasswordChange).await.unwrap();
        drop(checking);
        assert_eq!(login.await.is_ok(), password_still_works);
        assert_eq!(
            issuer.sessions("alice").await.unwrap().len(),
            usize::from(password_still_works)
        );
    }
}
