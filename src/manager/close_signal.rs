use std::sync::Arc;

use tokio::sync::watch;

/// Tells background work that the manager was shut down or dropped.
#[derive(Clone)]
pub(super) struct CloseSignal(Arc<watch::Sender<bool>>);

impl CloseSignal {
    pub(super) fn new() -> Self {
        Self(Arc::new(watch::Sender::new(false)))
    }

    pub(super) fn close(&self) {
        self.0.send_replace(true);
    }

    pub(super) fn is_closed(&self) -> bool {
        *self.0.borrow()
    }

    /// Runs `work` unless the manager is closed, and gives it up when the manager closes.
    pub(super) async fn unless_closed<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        if self.is_closed() { None } else { crate::rt::unless(self.closed(), work).await }
    }

    pub(super) async fn closed(&self) {
        let _ = self.0.subscribe().wait_for(|&closed| closed).await;
    }
}
