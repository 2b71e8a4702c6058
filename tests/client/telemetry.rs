#![cfg(feature = "metrics")]

use futures_util::StreamExt as _;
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

#[tokio::test]
async fn hand_overs_are_counted() {
    let f = Fixture::new().await;
    let recorder = DebuggingRecorder::new();
    let _installed = metrics::set_default_local_recorder(&recorder);
    f.auth.set_token_lifetime(std::time::Duration::from_secs(2));
    f.tokens.refresh_and_get().await.unwrap();
    let mut stream = watch(&f.channel, "t").hand_over(|event| Some(event.sequence));
    let handle = stream.handle();
    tokio::select! {
        end = stream.next() => panic!("{end:?}"),
        () = eventually(|| handle.hand_over_count() == 1) => {}
    }
    let done = recorder.snapshotter().snapshot().into_vec().into_iter().find(|(key, ..)| {
        key.key().name() == "tonic_reauth_hand_overs_total"
            && key.key().labels().any(|label| label.value() == "done")
    });
    assert_eq!(done.unwrap().3, DebugValue::Counter(1));
}
