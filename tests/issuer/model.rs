//! Random histories, beside a model that knows nothing of hashes, versions or tables.

use std::collections::BTreeSet;
use std::time::Duration;

use tonic_reauth::issuer::IssuerErrorKind::{self, *};
use tonic_reauth::issuer::{IssuedTokens, RevocationReason};

use crate::site::*;

on_both_databases!(the_issuer_follows_the_model);

/// In hours. Time passes in steps of two, so nothing falls on a boundary.
const LIFETIME: u32 = 9;
const GRACE: u32 = 1;
const USERS: [&str; 2] = ["a", "b"];

struct Family {
    user: &'static str,
    /// Each token with its time of issue, oldest first. Purged ones are `None`.
    tokens: Vec<(IssuedTokens, Option<u32>)>,
    /// When the newest was issued.
    rotated_at: u32,
    ended: bool,
    /// The grace for the last rotation is still to be had, if time allows.
    repeatable: bool,
}

impl Family {
    fn is_live(&self, now: u32) -> bool {
        !self.ended && self.tokens.last().unwrap().1.is_some_and(|at| now < at + LIFETIME)
    }

    /// `Ok(true)` is a new token, and `Ok(false)` the newest again.
    fn spend(&self, index: usize, now: u32, grace: bool) -> Result<bool, &[IssuerErrorKind]> {
        let behind = self.tokens.len() - 1 - index;
        let in_grace = grace && behind == 1 && self.repeatable && now < self.rotated_at + GRACE;
        match self.tokens[index].1 {
            None => Err(&[NotFound]),
            Some(_) if in_grace && self.ended => Err(&[Reused, Revoked]),
            Some(_) if in_grace => Ok(false),
            Some(_) if behind > 0 => Err(&[Reused]),
            Some(_) if self.ended => Err(&[Revoked]),
            Some(at) if at + LIFETIME <= now => Err(&[Expired]),
            Some(_) => Ok(true),
        }
    }
}

async fn the_issuer_follows_the_model(site: Site) {
    let hours = |hours: u32| Duration::from_secs(3600) * hours;
    let mut seen = BTreeSet::new();
    for seed in 0..8 {
        let (mut random, grace) = (fastrand::Rng::with_seed(seed), seed % 2 == 1);
        let builder = site.builder().refresh_lifetime(hours(LIFETIME));
        let issuer = builder.grace_period(hours(GRACE * u32::from(grace))).build().unwrap();
        let (mut families, mut now) = (Vec::<Family>::new(), 0);
        site.execute("DELETE FROM reauth_users").await;

        for step in 0..150 {
            let (user, action) = (USERS[random.usize(..2)], random.u32(..40));
            let context = format!("seed {seed}, step {step}");
            let pick = families.len().saturating_sub(1 + random.usize(..4));
            match (action, families.get_mut(pick)) {
                (0..7, _) | (_, None) => {
                    let tokens = vec![(login(&issuer, user).await, Some(now))];
                    families.push(Family {
                        user,
                        tokens,
                        rotated_at: now,
                        ended: false,
                        repeatable: false,
                    });
                }
                (7..28, Some(family)) => {
                    let back = if action < 23 { 0 } else { random.usize(1..3) };
                    let index = family.tokens.len().saturating_sub(1 + back);
                    let got = issuer.refresh(family.tokens[index].0.refresh_token()).await;
                    let expected = family.spend(index, now, grace);
                    seen.insert(format!("{:?}", expected.map_err(|kinds| kinds[0])));
                    match (got, expected) {
                        (Ok(new), Ok(true)) => {
                            family.tokens.push((new, Some(now)));
                            (family.rotated_at, family.repeatable) = (now, true);
                        }
                        (Ok(again), Ok(false)) => {
                            assert_eq!(
                                again.refresh_token(),
                                family.tokens[index + 1].0.refresh_token()
                            );
                        }
                        (Err(error), Err(kinds)) if kinds.contains(&error.kind()) => {
                            family.ended |= error.kind() != NotFound;
                        }
                        (got, expected) => panic!("{context}: {got:?}, not {expected:?}"),
                    }
                }
                (28, Some(family)) => {
                    let id = family.tokens[0].0.session_id();
                    issuer.revoke_session(id, RevocationReason::Logout).await.unwrap();
                    family.ended = true;
                }
                (29..32, _) => {
                    match action {
                        29 => issuer.revoke_user(user, RevocationReason::Theft).await.map(drop),
                        30 => issuer.raise_user_version(user).await,
                        _ => issuer.raise_global_version().await,
                    }
                    .unwrap();
                    families.iter_mut().for_each(|f| f.ended |= f.user == user || action == 31);
                }
                (32..34, _) => {
                    let times =
                        families.iter_mut().flat_map(|f| &mut f.tokens).map(|token| &mut token.1);
                    let expired =
                        times.filter_map(|at| at.take_if(|at| *at + LIFETIME <= now)).count();
                    assert_eq!(issuer.purge().await.unwrap(), expired as u64, "{context}");
                }
                _ => {
                    let span = 2 * random.u32(1..4);
                    site.age(hours(span)).await;
                    now += span;
                }
            }

            let live = families.iter().filter(|family| family.user == user && family.is_live(now));
            let expected: Vec<_> =
                live.map(|f| (f.tokens[0].0.session_id(), f.tokens.len() - 1)).collect();
            let listed = issuer.sessions(user).await.unwrap();
            let listed: Vec<_> = listed.iter().map(|s| (s.id(), s.rotations() as usize)).collect();
            assert_eq!(listed, expected, "{context}");
        }
    }
    assert_eq!(seen.len(), 6, "some outcome never came up: {seen:?}");
}
