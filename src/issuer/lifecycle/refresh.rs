//! Spends a refresh token.

use super::issue::no_user;
use super::revoke::detached;
use super::rules::{Ruling, judge};
use super::secret::Secret;
use super::{IssuedTokens, Issuer, User};
use crate::issuer::database::{Record, millis, now};
use crate::issuer::{IssuerError, IssuerErrorKind, RevocationReason};
use crate::rt;

/// A refresh token came back after it had been replaced: it was copied, or a reply was lost.
#[derive(Clone, Debug)]
pub struct Reuse {
    user_id: String,
    session_id: String,
}

impl Reuse {
    /// Whose token it was.
    pub fn user_id(&self) -> &str {
        &self.user_id
    }

    /// The session that the issuer has ended because of this reuse.
    pub fn session_id(&self) -> &str {
        &self.session_id
    }
}

impl Issuer {
    /// Spends a refresh token for new tokens.
    ///
    /// If several requests present one token at once, one gets new tokens. Without a [grace
    /// period](super::IssuerBuilder::grace_period), the others count as reuse, which ends the session
    /// for the first too. The login is also lost without one if the database commits the rotation and
    /// then stays out of reach for 10 seconds. No other outage uses up a token.
    ///
    /// # Errors
    ///
    /// A [refusal](IssuerError::is_refusal) if the token cannot be used. If it was replaced,
    /// revoked or has expired, its whole session ends. A token that is `NotFound` or `Invalid`
    /// changes nothing.
    pub async fn refresh(&self, refresh_token: &str) -> Result<IssuedTokens, IssuerError> {
        let (mut token, secret) = self.look_up(refresh_token).await?;
        // A write fails only if another has ended the token since the read, so the second ruling is final.
        for _ in 0..2 {
            let issued = match judge(&token, now(), millis(self.0.settings.grace)) {
                Ruling::Renew => self.renew(&token, &secret).await?,
                Ruling::Repeat { successor, salt } => {
                    let user = self.user_of(&token).await?;
                    Some(self.pair(user, &token.session_id, successor, &secret.successor(salt))?)
                }
                Ruling::Reused => {
                    self.report_reuse(token).await?;
                    return Err(IssuerError::new(
                        IssuerErrorKind::Reused,
                        "the token was used before",
                    ));
                }
                Ruling::Revoked => {
                    if !token.revoked {
                        self.revoke_session(&token.session_id, RevocationReason::Administrative)
                            .await?;
                    }
                    break;
                }
                Ruling::Expired => {
                    self.revoke_session(&token.session_id, RevocationReason::Expired).await?;
                    return Err(IssuerError::new(
                        IssuerErrorKind::Expired,
                        "the token has expired",
                    ));
                }
            };
            match issued {
                Some(issued) => return Ok(issued),
                None => token = self.0.database.find(&token.id).await?,
            }
        }
        Err(IssuerError::new(IssuerErrorKind::Revoked, "the session has ended"))
    }

    /// The token's record, once its secret has been proved.
    pub(super) async fn look_up(&self, token: &str) -> Result<(Record, Secret), IssuerError> {
        let (id, secret) =
            Secret::parse_token(token).ok_or(IssuerError::invalid("not a refresh token"))?;
        let record = self.0.database.find(id).await?;
        if !secret.matches(&record.hash).await? {
            return Err(IssuerError::invalid("the refresh token's secret is wrong"));
        }
        Ok((record, secret))
    }

    /// `None` if the token has ended meanwhile.
    async fn renew(
        &self,
        old: &Record,
        secret: &Secret,
    ) -> Result<Option<IssuedTokens>, IssuerError> {
        let (database, settings) = (&self.0.database, &self.0.settings);
        let user = self.user_of(old).await?;
        if !settings.rotation {
            let issued = self.pair(user, &old.session_id, &old.id, secret)?;
            return Ok(database.touch(old, now()).await?.then_some(issued));
        }
        let random = Secret::random()?;
        let (next, salt) = match settings.grace.is_zero() {
            true => (random, None),
            false => (secret.successor(random.expose()), Some(random.expose().to_owned())),
        };
        let new = self.new_token(&next, salt).await?;
        let issued = self.pair(user, &old.session_id, &new.id, &next)?;
        Ok(database.rotate(old, &new).await?.then_some(issued))
    }

    async fn user_of(&self, token: &Record) -> Result<User, IssuerError> {
        let user = self.0.users.by_id(&token.user_id).await?;
        if user.is_none() {
            self.revoke_session(&token.session_id, RevocationReason::Administrative).await?;
        }
        user.ok_or_else(no_user)
    }

    async fn report_reuse(&self, token: Record) -> Result<(), IssuerError> {
        let (issuer, Record { user_id, session_id, .. }) = (self.0.clone(), token);
        detached(async move {
            if issuer.database.note_reuse(&session_id).await? {
                tracing::warn!(
                    user_id,
                    session_id,
                    "a refresh token was reused; its session has ended"
                );
                rt::spawn(async move {
                    if let Some(hook) = &issuer.settings.on_reuse {
                        hook(Reuse { user_id, session_id }).await;
                    }
                });
            }
            Ok(())
        })
        .await
    }
}
