use std::sync::Arc;

use tokio::sync::SetOnce;

/// Tells background work that the manager was shut down or dropped.
#[derive(Clone, Default)]
pub(super) struct CloseSignal(Arc<SetOnce<()>>);

impl CloseSignal {
    pub(super) fn close(&self) {
        let _ = self.0.set(());
    }

    pub(super) fn is_closed(&self) -> bool {
        self.0.initialized()
    }

    /// Runs `work` unless the manager is closed, and gives it up when the manager closes.
    pub(super) async fn unless_closed<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        if self.is_closed() { None } else { crate::rt::unless(self.closed(), work).await }
    }

    pub(super) async fn closed(&self) {
        self.0.wait().await;
    }
}
