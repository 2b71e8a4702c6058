use std::sync::Arc;
use std::time::Duration;

use super::scope::ManagerId;

/// The plain values that are fixed once a manager is built. Each part keeps a copy.
#[derive(Clone)]
pub(super) struct Settings {
    pub(super) id: ManagerId,
    pub(super) account: Arc<str>,
    pub(super) refresh_margin: Duration,
    pub(super) refresh_timeout: Duration,
    pub(super) login_timeout: Duration,
    /// What the user says of the provider's refresh tokens.
    pub(super) rotates: Option<bool>,
}
