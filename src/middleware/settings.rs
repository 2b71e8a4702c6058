//! What the user has set, for a middleware.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};
use reqwest::{Request, Response};

use crate::challenge;
use crate::layer::{HeaderFormat, Limit};
use crate::recovery::Limits;

type IsRejection = dyn Fn(StatusCode, &HeaderMap) -> bool + Send + Sync;
type IsSafe = dyn Fn(&Request) -> bool + Send + Sync;

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) header: HeaderFormat,
    pub(super) classifier: Option<Arc<IsRejection>>,
    pub(super) safe_to_repeat: Option<Arc<IsSafe>>,
    pub(super) replay_limit: Limit,
    pub(super) limits: Limits,
}

impl Default for Settings {
    fn default() -> Self {
        let (classifier, safe_to_repeat, replay_limit, limits) = Default::default();
        Self { header: HeaderFormat::bearer(), classifier, safe_to_repeat, replay_limit, limits }
    }
}

impl Settings {
    pub(super) fn is_rejection(&self, response: &Response) -> bool {
        challenge::is_rejection(response.status(), response.headers(), |status| {
            match &self.classifier {
                None => status == StatusCode::UNAUTHORIZED,
                Some(is_rejection) => is_rejection(status, response.headers()),
            }
        })
    }

    pub(super) fn is_safe_to_repeat(&self, request: &Request) -> bool {
        request.method().is_idempotent()
            || self.safe_to_repeat.as_ref().is_some_and(|is_safe| is_safe(request))
    }
}
