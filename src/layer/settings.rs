//! What the user has set, for a service.

use http::Uri;

use super::header::HeaderFormat;
use super::methods::Methods;
use super::rejection::Classifier;
use super::replay::Limit;
use crate::recovery::{Limits, Repeat};

#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) header: HeaderFormat,
    pub(super) classifier: Classifier,
    pub(super) exempt: Methods,
    pub(super) no_replay: Methods,
    pub(super) safe_to_repeat: Methods,
    pub(super) replay_limit: Limit,
    pub(super) limits: Limits,
    pub(super) allow_plaintext: bool,
    pub(super) tenants_only: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            header: HeaderFormat::bearer(),
            classifier: Classifier::default(),
            exempt: Methods::default(),
            no_replay: Methods::default(),
            safe_to_repeat: Methods::default(),
            replay_limit: Limit::default(),
            limits: Limits::default(),
            allow_plaintext: false,
            tenants_only: false,
        }
    }
}

impl Settings {
    /// How much of a request to `uri` is kept for a replay.
    #[inline]
    pub(super) fn limit(&self, uri: &Uri) -> Limit {
        let off = self.limits.max_retries == Some(0) || self.no_replay.contains(uri);
        if off { Limit::Nothing } else { self.replay_limit }
    }

    #[inline]
    pub(super) fn repeat(&self, uri: &Uri) -> Repeat {
        if self.safe_to_repeat.contains(uri) { Repeat::Safe } else { Repeat::AfterRejection }
    }
}
