//! What the tables hold.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::rt::wall_clock;

/// Unix time, or a span, in milliseconds.
pub(in crate::issuer) type Millis = i64;

pub(in crate::issuer) fn millis(span: Duration) -> Millis {
    span.as_millis().try_into().unwrap_or(Millis::MAX)
}

pub(in crate::issuer) fn now() -> Millis {
    millis(wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default())
}

/// A refresh token as it is stored, with what decides whether it is live.
#[derive(Clone, Default)]
pub(in crate::issuer) struct Record {
    pub(in crate::issuer) id: String,
    pub(in crate::issuer) user_id: String,
    pub(in crate::issuer) session_id: String,
    pub(in crate::issuer) hash: String,
    pub(in crate::issuer) expires_at: Millis,
    /// Its session has been revoked.
    pub(in crate::issuer) revoked: bool,
    /// Its version is below the global or the user's minimum.
    pub(in crate::issuer) outdated: bool,
    /// When, and by which token.
    pub(in crate::issuer) replaced: Option<(Millis, String)>,
    /// There while the successor is unused, if it was made under a grace period.
    pub(in crate::issuer) successor_salt: Option<String>,
}

impl Record {
    /// Whether its session is over, by a revocation or by a new minimum version.
    pub(in crate::issuer) fn has_ended(&self) -> bool {
        self.revoked || self.outdated
    }
}

/// A refresh token that is about to be stored.
pub(in crate::issuer) struct NewToken {
    pub(in crate::issuer) id: String,
    pub(in crate::issuer) hash: String,
    pub(in crate::issuer) salt: Option<String>,
    pub(in crate::issuer) created_at: Millis,
    pub(in crate::issuer) expires_at: Millis,
}

/// What entitles a user to a new session.
#[derive(Clone, Copy)]
pub(in crate::issuer) enum Warrant<'a> {
    /// Credentials, whose check began when this was the last version. A revocation since voids it.
    CheckedAt(i64),
    /// The exchange code with this hash, which is spent.
    Code(&'a str),
}

/// Why a session was ended. It is stored with the session and its last token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RevocationReason {
    /// The user logged out.
    Logout,
    /// The user's credentials changed.
    PasswordChange,
    /// A token was used twice, or is known to be stolen.
    Theft,
    /// An expired refresh token was presented.
    Expired,
    /// An operator or the application decided so, or the user is gone.
    Administrative,
}

impl RevocationReason {
    pub(super) fn stored(self) -> &'static str {
        match self {
            Self::Logout => "logout",
            Self::PasswordChange => "password_change",
            Self::Theft => "theft",
            Self::Expired => "expired",
            Self::Administrative => "administrative",
        }
    }
}

/// One login of a user, through all its rotations.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Session {
    pub(super) id: String,
    pub(super) created_at: Millis,
    pub(super) last_used_at: Millis,
    pub(super) expires_at: Millis,
    pub(super) rotations: u64,
}

impl Session {
    /// Names the session, to revoke or delete it.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// When the user logged in.
    pub fn created_at(&self) -> SystemTime {
        time(self.created_at)
    }

    /// When it last got an access token.
    pub fn last_used_at(&self) -> SystemTime {
        time(self.last_used_at)
    }

    /// When its newest refresh token expires.
    pub fn expires_at(&self) -> SystemTime {
        time(self.expires_at)
    }

    /// How often its refresh token has been replaced.
    pub fn rotations(&self) -> u64 {
        self.rotations
    }
}

fn time(at: Millis) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(at.try_into().unwrap_or_default())
}
