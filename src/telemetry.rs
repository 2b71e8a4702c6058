//! Metrics. Without the `metrics` feature these functions do nothing.
#![cfg_attr(not(feature = "metrics"), allow(unused_variables))]

use std::time::Duration;

use crate::token::TokenRefreshReason;

pub(crate) fn refresh(reason: TokenRefreshReason, outcome: &'static str, took: Duration) {
    #[cfg(feature = "metrics")]
    {
        let labels = [("reason", reason.as_str()), ("outcome", outcome)];
        metrics::counter!("tonic_reauth_refreshes_total", &labels).increment(1);
        metrics::histogram!("tonic_reauth_refresh_duration_seconds", &labels).record(took);
    }
}

pub(crate) fn retry(reason: TokenRefreshReason) {
    #[cfg(feature = "metrics")]
    metrics::counter!("tonic_reauth_retries_total", "reason" => reason.as_str()).increment(1);
}

pub(crate) fn save_failure() {
    #[cfg(feature = "metrics")]
    metrics::counter!("tonic_reauth_save_failures_total").increment(1);
}

pub(crate) fn hand_over(outcome: &'static str) {
    #[cfg(feature = "metrics")]
    metrics::counter!("tonic_reauth_hand_overs_total", "outcome" => outcome).increment(1);
}
