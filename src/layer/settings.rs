//! What the user has set, for a service and for one call.

use super::header::HeaderFormat;
use super::methods::Methods;
use super::rejection::Classifier;

#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) header: HeaderFormat,
    pub(super) classifier: Classifier,
    pub(super) exempt: Methods,
    pub(super) no_replay: Methods,
    pub(super) replay_limit: usize,
    pub(super) max_retries: u32,
    pub(super) allow_plaintext: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            header: HeaderFormat::bearer(),
            classifier: Classifier::default(),
            exempt: Methods::default(),
            no_replay: Methods::default(),
            replay_limit: 4 * 1024 * 1024,
            max_retries: 1,
            allow_plaintext: false,
        }
    }
}

/// A request extension that switches replay off for one call.
///
/// See [`AuthLayer::no_replay`](crate::AuthLayer::no_replay) for when that is needed.
///
/// ```
/// let mut request = tonic::Request::new(());
/// request.extensions_mut().insert(tonic_reauth::NoReplay);
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct NoReplay;
