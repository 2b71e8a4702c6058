#![cfg(feature = "metrics")]

use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use tonic_reauth::SourceError;

use crate::common::*;

#[tokio::test]
async fn refreshes_and_retries_are_counted() {
    let f = Fixture::new().await;
    let recorder = DebuggingRecorder::new();
    let _installed = metrics::set_default_local_recorder(&recorder);
    f.auth.revoke_tokens();
    f.client().unary(say("a")).await.unwrap();
    f.auth.set_source_failure(SourceError::transient("down"));
    f.tokens.refresh_and_get().await.unwrap_err();

    let snapshot = recorder.snapshotter().snapshot().into_vec();
    let mut seen: Vec<_> = snapshot
        .iter()
        .map(|(key, _, _, value)| {
            let labels: Vec<_> = key.key().labels().map(|label| label.value()).collect();
            let count = match value {
                DebugValue::Counter(count) => *count as usize,
                DebugValue::Histogram(samples) => samples.len(),
                other => panic!("unexpected {other:?}"),
            };
            format!("{} {} {count}", key.key().name(), labels.join(" "))
        })
        .collect();
    seen.sort();
    assert_eq!(
        seen,
        [
            "tonic_reauth_refresh_duration_seconds manual failed 1",
            "tonic_reauth_refresh_duration_seconds transport_unauthenticated issued 1",
            "tonic_reauth_refreshes_total manual failed 1",
            "tonic_reauth_refreshes_total transport_unauthenticated issued 1",
            "tonic_reauth_retries_total transport_unauthenticated 1",
        ]
    );
}
