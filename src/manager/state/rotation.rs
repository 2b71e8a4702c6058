//! Whether the provider rotates refresh tokens. If it does, a refresh that goes wrong can cost the login.

use tokio::time::Instant;

use super::schedule::SHORT_PROGRAM;
use crate::token::CachedTokens;

/// Whether the provider ends a refresh token when it is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rotation {
    Rotates,
    NotSeen,
    /// The user says that it does not.
    Never,
}

#[derive(Default)]
pub(crate) struct RotationWatch {
    /// What the user says.
    setting: Option<bool>,
    seen: bool,
    /// When the program found its login in the store.
    loaded: Option<Instant>,
}

impl RotationWatch {
    pub(crate) fn new(setting: Option<bool>) -> Self {
        Self { setting, ..Self::default() }
    }

    pub(crate) fn get(&self) -> Rotation {
        match (self.setting, self.seen) {
            (Some(true), _) | (None, true) => Rotation::Rotates,
            (None, false) => Rotation::NotSeen,
            (Some(false), _) => Rotation::Never,
        }
    }

    pub(crate) fn observe(&mut self, tokens: &CachedTokens) {
        self.seen |= tokens.rotation_seen();
    }

    /// `tokens` with the record of rotation, if there has been one. `spent` is what bought them.
    pub(crate) fn mark(&self, tokens: CachedTokens, spent: Option<&CachedTokens>) -> CachedTokens {
        let rotated = spent.is_some_and(|spent| spent.refresh_token() != tokens.refresh_token());
        if rotated || self.seen { tokens.with_rotation_seen() } else { tokens }
    }

    pub(crate) fn note_loaded(&mut self, now: Instant) {
        self.loaded.get_or_insert(now);
    }

    /// Whether a refresh of `held` that is cut off, or whose reply is lost, could cost the login.
    pub(crate) fn is_at_stake(&self, held: Option<&CachedTokens>) -> bool {
        self.get() != Rotation::Never && held.is_some_and(|held| held.refresh_token().is_some())
    }

    /// Whether a refresh that no call waits for is put off, because the program may be about to end.
    pub(crate) fn puts_off(&self, held: Option<&CachedTokens>, now: Instant) -> bool {
        self.loaded.is_some_and(|loaded| now < loaded + SHORT_PROGRAM) && self.is_at_stake(held)
    }
}
