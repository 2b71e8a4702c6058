//! Which errors pass with time.

use std::error::Error as _;

use tonic::{Code, Status};

pub(super) fn is_transient(status: &Status) -> bool {
    // How tonic reports a stream that just stops, as one does after `RST_STREAM(NO_ERROR)`.
    const CUT_SHORT: [&str; 2] = ["protocol error: missing grpc-status", "Unexpected EOF decoding"];
    let message = status.message();
    match (status.code(), http_status(message)) {
        (Code::Unavailable | Code::Cancelled | Code::DeadlineExceeded | Code::Aborted, _) => true,
        (Code::ResourceExhausted, _) => !is_about_size(message),
        // 501 and 505 say that the server will never do this.
        (Code::Unknown | Code::Internal, Some(http)) => {
            matches!(http, 408 | 425 | 429 | 500 | 502..=504 | 506..=599)
        }
        // A status that the server sent has no source. One that the transport made has.
        (Code::Unknown | Code::Internal, None) => {
            status.source().is_some() || CUT_SHORT.iter().any(|text| message.starts_with(text))
        }
        _ => false,
    }
}

/// The status of a proxy's error page, as our layer or tonic words it.
fn http_status(message: &str) -> Option<u16> {
    const TONIC: [&str; 2] =
        ["mapped from HTTP status code ", "while receiving response with status: "];
    let ours = message.strip_prefix("HTTP ").filter(|number| number.len() == 3);
    ours.or_else(|| TONIC.iter().find_map(|words| message.split_once(words)?.1.get(..3)))?
        .parse()
        .ok()
}

/// Whether `RESOURCE_EXHAUSTED` is about the size of a message or of metadata, which a reconnect would meet
/// again. gRPC gives a quota the same code, so only the words tell them apart.
fn is_about_size(message: &str) -> bool {
    // After its limit, the C core lists the metadata's names, which can be any words.
    let start = message.split(");").next().filter(|start| start.contains("metadata size"));
    let message = start.unwrap_or(message).to_ascii_lowercase();
    let has = |words: &[&str]| words.iter().any(|word| message.contains(word));
    let too_large = has(&["larger than", "too large", "too big", "more than 4gb"])
        || (has(&["exceed"]) && has(&["size", "length"]));
    too_large
        && (has(&["message", "frame", "payload", "response", "request", "body"])
            || has(&["metadata", "header", "trailer"]))
        // Above its soft limit, a server refuses only some calls, by chance.
        && !has(&["quota", "rate limit", "soft limit", "queue", "buffer", "backlog", "pool"])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_message_that_is_too_large_is_for_good_and_a_quota_is_not() {
        for (message, transient) in [
            ("grpc: trying to send message larger than max (5000 vs. 100)", false),
            ("SERVER: Sent message larger than max (5000 vs. 100)", false),
            ("gRPC message exceeds maximum size 100: 5000", false),
            ("message too large 5000 > 100", false),
            ("Sending message exceeds the maximum configured message size.", false),
            (
                "Error decompressing: size limit, of 100 bytes, exceeded while decompressing message",
                false,
            ),
            ("received metadata size exceeds hard limit (value length 20007 vs. 16384)", false),
            ("received metadata size exceeds hard limit (18013 vs. 16384);  x-quota:44B", false),
            ("received initial metadata size exceeds limit", false),
            ("Header size exceeded max allowed size (8192)", false),
            ("received metadata size exceeds soft limit (9000 vs. 8192), rejecting some", true),
            ("Quota exceeded for quota metric 'Request size' per minute", true),
            ("request queue size exceeded", true),
            ("request size exceeded (5 MB); quota resets in 60s", true),
            ("rpc failed (x); message too large", false),
            ("etcdserver: too many requests", true),
            ("", true),
        ] {
            assert_eq!(is_transient(&Status::resource_exhausted(message)), transient, "{message}");
        }
    }

    #[test]
    fn an_error_page_passes_if_its_status_says_so() {
        for (http, transient) in [
            (408, true),
            (500, true),
            (521, true),
            (524, true),
            (501, false),
            (400, false),
            (302, false),
        ] {
            for status in [
                Status::unknown(format!("HTTP {http}")),
                Status::unknown(format!(
                    "grpc-status header missing, mapped from HTTP status code {http}"
                )),
                Status::internal(format!(
                    "protocol error: … while receiving response with status: {http} Words"
                )),
            ] {
                assert_eq!(is_transient(&status), transient, "{status}");
            }
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_words_give_a_status_of_more_than_three_digits(words in "(HTTP |mapped from HTTP status code )?\\PC{0,6}") {
            prop_assert!(http_status(&words).is_none_or(|status| status < 1000));
        }

        #[test]
        fn a_size_is_at_fault_only_if_it_is_a_messages_and_no_quota_is_named(
            subject in "(?i-u:message|frame|payload|response|request|body|metadata|header|trailer)",
            excess in "(?i-u:larger than max|too (large|big)|exceeds the size|length exceeded)",
            quota in "(?i-u:quota|rate limit|queue|buffer|backlog|pool)",
            noise in "[0-9():., é]{0,8}",
        ) {
            for (words, is_size) in [
                (format!("{noise}{subject} {noise}{excess}"), true),
                (format!("{excess}{noise} {subject}{noise}"), true),
                (format!("{noise}{excess}"), false),
                (format!("{subject} {noise} exceeded"), false),
                (format!("{subject} {quota} {noise}{excess}"), false),
            ] {
                prop_assert_eq!(is_about_size(&words), is_size, "{}", words);
            }
        }
    }
}
