//! The login that a manager's token belongs to.

use std::sync::Arc;

use tokio::sync::SetOnce;

use super::error::TokenError;

/// Equal for the tokens that follow each other by a refresh, and for a service's tokens.
#[derive(Clone, Default)]
pub(crate) struct Login {
    /// Shared by a manager's logins up to its next logout, which sets it.
    logout: Arc<SetOnce<TokenError>>,
    serial: u32,
}

impl Login {
    /// Moves on to another login, with no logout between.
    pub(crate) fn advance(&mut self) {
        self.serial = self.serial.wrapping_add(1);
    }

    /// Ends this login and those before it, and moves on to the next.
    pub(crate) fn log_out(&mut self, why: TokenError) {
        let _ = std::mem::take(self).logout.set(why);
    }

    pub(crate) fn check(&self) -> Result<(), TokenError> {
        self.logout.get().cloned().map_or(Ok(()), Err)
    }

    pub(crate) async fn logged_out(&self) {
        self.logout.wait().await;
    }

    pub(crate) fn ends_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.logout, &other.logout)
    }
}

impl PartialEq for Login {
    fn eq(&self, other: &Self) -> bool {
        self.ends_with(other) && self.serial == other.serial
    }
}
