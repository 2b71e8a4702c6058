use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::{Value, json};
use tonic_reauth::issuer::IssuerErrorKind::*;
use tonic_reauth::issuer::{Claims, Credentials, RevocationReason, User};

use crate::common::eventually;
use crate::site::*;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

on_both_databases!(
    a_login_gives_the_stated_claims,
    reuse_ends_the_family_and_is_reported_once,
    an_id_without_its_secret_revokes_nothing,
    without_rotation_the_token_serves_until_it_expires,
    grace_gives_the_same_successor_again,
    each_revocation_stores_its_reason,
    a_new_minimum_version_is_above_every_token,
    a_code_works_once_and_for_a_minute,
    a_fault_of_the_application_spends_no_token,
);

async fn a_login_gives_the_stated_claims(site: Site) {
    let issuer = site.builder().issuer("me").audience("api").not_before().build().unwrap();
    assert_eq!(
        issuer.login(&Credentials::new("alice", "wrong")).await.unwrap_err().kind(),
        BadCredentials
    );
    let tokens = login(&issuer, "alice").await;
    let claims: Claims<Value> = issuer.verifier().verify(tokens.access_token()).unwrap();
    let claims = json!(claims);
    let (iat, rfid) =
        (claims["iat"].as_u64().unwrap(), &site.select("id", "refresh_tokens").await[0]);
    let expected = json!({"sub": "alice", "iat": iat, "nbf": claims["nbf"], "exp": iat + 900,
        "iss": "me", "aud": "api", "scope": "read write", "rfid": rfid, "plan": "pro"});
    assert_eq!(claims, expected);

    let [session] = &issuer.sessions("alice").await.unwrap()[..] else { panic!() };
    assert_eq!(session.expires_at().duration_since(session.created_at()).unwrap(), 7 * DAY);
    assert_eq!((session.id(), session.rotations()), (tokens.session_id(), 0));
}

async fn reuse_ends_the_family_and_is_reported_once(site: Site) {
    let issuer = site.issuer();
    let (first, bystander) = (login(&issuer, "alice").await, login(&issuer, "alice").await);
    let second = issuer.refresh(first.refresh_token()).await.unwrap();
    let third = issuer.refresh(second.refresh_token()).await.unwrap();
    assert_eq!(issuer.sessions("alice").await.unwrap()[0].rotations(), 2);

    assert_eq!([refusal(&issuer, &first).await, refusal(&issuer, &second).await], [Reused; 2]);
    assert_eq!(refusal(&issuer, &third).await, Revoked);
    issuer.refresh(bystander.refresh_token()).await.unwrap();
    eventually(|| *site.reuses.lock().unwrap() == [first.session_id()]).await;
    let family = format!("refresh_tokens WHERE session_id = '{}' ORDER BY id", first.session_id());
    let rows = site.select("rotation_count, revoked_reason", &family).await;
    assert_eq!(rows, ["0 rotated", "1 rotated", "2 theft"]);
}

async fn an_id_without_its_secret_revokes_nothing(site: Site) {
    let issuer = site.issuer();
    let old = login(&issuer, "alice").await;
    let new = issuer.refresh(old.refresh_token()).await.unwrap();
    let (id, secret) = old.refresh_token().split_once('.').unwrap();
    for (token, kind) in [
        (id.to_owned(), Invalid),
        (format!("{id}."), Invalid),
        (format!("{id}.{}", "A".repeat(43)), Invalid),
        (format!("' OR ''='\0.{secret}"), Invalid),
        (old.access_token().to_owned(), Invalid),
        (format!("{}.{secret}", "0".repeat(32)), NotFound),
    ] {
        assert_eq!(issuer.refresh(&token).await.unwrap_err().kind(), kind, "{token}");
        issuer.revoke_refresh_token(&token, RevocationReason::Logout).await.unwrap_err();
    }
    issuer.refresh(new.refresh_token()).await.unwrap();
}

async fn without_rotation_the_token_serves_until_it_expires(site: Site) {
    let issuer = site.builder().without_rotation().refresh_lifetime(30 * DAY).build().unwrap();
    let tokens = login(&issuer, "alice").await;
    for _ in 0..2 {
        site.age(14 * DAY).await;
        let again = issuer.refresh(tokens.refresh_token()).await.unwrap();
        assert_eq!(again.refresh_token(), tokens.refresh_token());
    }
    site.age(2 * DAY).await;
    assert_eq!(refusal(&issuer, &tokens).await, Expired);
    assert_eq!(site.select("revoked_reason", "sessions").await, ["expired"]);
}

async fn grace_gives_the_same_successor_again(site: Site) {
    let grace = Duration::from_secs(600);
    let issuer = site.builder().grace_period(grace).build().unwrap();
    let replica = site.replica().await.grace_period(grace).build().unwrap();
    for successor_is_used in [false, true] {
        let first = login(&issuer, "alice").await;
        let lost = issuer.refresh(first.refresh_token()).await.unwrap();
        let again = replica.refresh(first.refresh_token()).await.unwrap();
        assert_eq!(again.refresh_token(), lost.refresh_token());
        let stored = site.select("hash, salt", "refresh_tokens").await.concat();
        assert!(!stored.contains(lost.refresh_token().split_once('.').unwrap().1));

        match successor_is_used {
            true => drop(issuer.refresh(again.refresh_token()).await.unwrap()),
            false => site.age(grace + Duration::from_secs(1)).await,
        }
        assert_eq!(refusal(&issuer, &first).await, Reused);
        assert!(issuer.sessions("alice").await.unwrap().is_empty());
    }
}

async fn each_revocation_stores_its_reason(site: Site) {
    let (issuer, mut all) = (site.issuer(), Vec::new());
    for user in ["a", "a", "a", "a", "b"] {
        all.push(login(&issuer, user).await);
    }
    // An access token names its session through a refresh token that has since been replaced.
    let rotated = issuer.refresh(all[0].refresh_token()).await.unwrap();
    issuer.revoke_access_token(all[0].access_token(), RevocationReason::Logout).await.unwrap();
    assert!(issuer.revoke_session(all[1].session_id(), RevocationReason::Theft).await.unwrap());
    assert!(!issuer.revoke_session(all[1].session_id(), RevocationReason::Logout).await.unwrap());
    assert_eq!(issuer.revoke_user("a", RevocationReason::PasswordChange).await.unwrap(), 2);

    let reasons = site.select("revoked_reason", "sessions ORDER BY id").await;
    assert_eq!(reasons, ["logout", "theft", "password_change", "password_change", "-"]);
    for tokens in [&rotated, &all[1], &all[2], &all[3]] {
        assert_eq!(refusal(&issuer, tokens).await, Revoked);
    }
    issuer.refresh(all[4].refresh_token()).await.unwrap();
}

async fn a_new_minimum_version_is_above_every_token(site: Site) {
    let issuer = site.issuer();
    let (alice, bob) = (login(&issuer, "alice").await, login(&issuer, "bob").await);
    issuer.raise_user_version("alice").await.unwrap();
    issuer.raise_user_version("alice").await.unwrap();
    assert_eq!(refusal(&issuer, &alice).await, Revoked);
    let bob = issuer.refresh(bob.refresh_token()).await.unwrap();

    // Her minimum is now well above the global one, which must still overtake it.
    let alice = login(&issuer, "alice").await;
    issuer.raise_global_version().await.unwrap();
    assert_eq!([refusal(&issuer, &alice).await, refusal(&issuer, &bob).await], [Revoked; 2]);
    issuer.refresh(login(&issuer, "alice").await.refresh_token()).await.unwrap();
    let versions = site.select("token_version, global_version", "refresh_tokens ORDER BY id").await;
    assert_eq!(versions, ["1 1", "1 1", "1 1", "3 1", "4 4", "4 4"]);
}

async fn a_code_works_once_and_for_a_minute(site: Site) {
    let issuer = site.issuer();
    let code = async || issuer.create_code("alice").await.unwrap();
    let refused = async |code: &str| issuer.exchange(code).await.unwrap_err().kind();
    let (first, second) = (code().await, code().await);
    assert!(!site.select("hash", "exchange_codes").await.contains(&first));
    site.age(Duration::from_secs(30)).await;
    assert_eq!(issuer.exchange(&first).await.unwrap().user().id(), "alice");
    site.age(Duration::from_secs(30)).await;
    assert_eq!([refused(&first).await, refused(&second).await], [NotFound, Expired]);

    let pending = code().await;
    issuer.revoke_user("alice", RevocationReason::PasswordChange).await.unwrap();
    assert_eq!(refused(&pending).await, NotFound);
    let pending = code().await;
    issuer.raise_user_version("alice").await.unwrap();
    assert_eq!(refused(&pending).await, NotFound);
    let pending = code().await;
    issuer.raise_global_version().await.unwrap();
    assert_eq!(refused(&pending).await, NotFound);
}

async fn a_fault_of_the_application_spends_no_token(site: Site) {
    let issuer = site.issuer();
    let (tokens, code) = (login(&issuer, "alice").await, issuer.create_code("bob").await.unwrap());
    site.users.down.store(true, Relaxed);
    assert_eq!(refusal(&issuer, &tokens).await, Unavailable);
    assert_eq!(issuer.exchange(&code).await.unwrap_err().kind(), Unavailable);
    let error = issuer.login(&Credentials::new("alice", PASSWORD)).await.unwrap_err();
    assert_eq!(error.to_string(), "users: cannot check [redacted]");
    site.users.down.store(false, Relaxed);
    issuer.exchange(&code).await.unwrap();
    let tokens = issuer.refresh(tokens.refresh_token()).await.unwrap();

    for user in
        [User::new(""), User::new("a\0"), User::new("a").with_custom_claims(json!({"sub": "root"}))]
    {
        assert_eq!(issuer.issue(user).await.unwrap_err().kind(), Misconfigured);
    }
    site.users.gone.store(true, Relaxed);
    assert_eq!(refusal(&issuer, &tokens).await, BadCredentials);
    assert!(issuer.sessions("alice").await.unwrap().is_empty());
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused() {
    let site = Site::sqlite().await;
    for builder in [
        site.builder().access_lifetime(Duration::from_millis(999)),
        site.builder().refresh_lifetime(Duration::MAX),
        site.builder().code_lifetime(Duration::ZERO),
        site.builder().access_lifetime(8 * DAY),
        site.builder().grace_period(8 * DAY),
        site.builder().bcrypt(3),
    ] {
        assert_eq!(builder.build().unwrap_err().kind(), Misconfigured);
    }
}
