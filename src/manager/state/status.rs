use tokio::sync::watch;

/// Whether a manager has a token to hand out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TokenStatus {
    /// The manager has no token yet: it has not been used, or is getting one.
    Loading,
    /// The manager has a token. It may be refreshing it in the background.
    Valid,
    /// The manager has no usable token, and is not getting one at the moment.
    Invalid,
}

/// Follows a manager's [`TokenStatus`]. Dropping it ends the subscription.
#[derive(Clone, Debug)]
pub struct StatusSubscription(watch::Receiver<TokenStatus>);

impl StatusSubscription {
    pub(crate) fn new(receiver: watch::Receiver<TokenStatus>) -> Self {
        Self(receiver)
    }

    /// Waits for a change and gives the newest status, or `None` once the manager is gone.
    ///
    /// A slow reader skips to the newest status. This is safe in `select!`.
    pub async fn changed(&mut self) -> Option<TokenStatus> {
        self.0.changed().await.ok()?;
        Some(*self.0.borrow_and_update())
    }
}
