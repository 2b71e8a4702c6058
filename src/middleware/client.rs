//! What the client that was built with the middleware tells it. A middleware cannot see which client it is in.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::StatusCode;
use reqwest::ClientBuilder;
use tower::util::MapRequestLayer;

tokio::task_local! {
    static FOLLOWED: RefCell<Vec<StatusCode>>;
}

/// Runs `request`, and also returns the status of each redirect that our client has followed for it.
pub(super) async fn watch<T>(request: impl Future<Output = T>) -> (T, Vec<StatusCode>) {
    FOLLOWED
        .scope(RefCell::default(), async { (request.await, FOLLOWED.with(RefCell::take)) })
        .await
}

/// Returns false if no middleware is watching.
pub(super) fn note_followed(status: StatusCode) -> bool {
    FOLLOWED.try_with(|followed| followed.borrow_mut().push(status)).is_ok()
}

/// Whether our client has been seen to serve the middleware. Any other follows redirects unseen, so what it
/// reports may have come after the request was carried out.
#[derive(Clone, Default)]
pub(super) struct IsOurs(Arc<AtomicBool>);

impl IsOurs {
    /// It shows when `client` first connects.
    pub(super) fn detect(&self, client: ClientBuilder) -> ClientBuilder {
        let seen = self.0.clone();
        client.connector_layer(MapRequestLayer::new(move |address| {
            let _ = FOLLOWED.try_with(|_| seen.store(true, Relaxed));
            address
        }))
    }

    pub(super) fn get(&self) -> bool {
        self.0.load(Relaxed)
    }
}
