//! Whether a rejected call may be replayed, and the reason for its refresh.

use std::time::Duration;

use super::numbers::{LASTING, SETTLED};
use crate::token::TokenRefreshReason;

/// What has been seen of a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) messages: usize,
    pub(crate) ended: bool,
    /// It has kept us waiting, which the request of a unary call does not.
    pub(crate) paused: bool,
}

/// How much of the response the caller has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delivered {
    Nothing,
    Headers,
    Message,
}

/// When a method may be sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Repeat {
    /// Only if the server cannot have acted on it.
    AfterRejection,
    /// The user says that it does no harm twice.
    Safe,
}

impl Shape {
    pub(crate) fn is_single(self) -> bool {
        self.ended && self.messages == 1
    }

    fn is_stream(self) -> bool {
        !self.is_single() && (self.messages > 1 || self.ended || self.paused)
    }
}

/// For a request whose recording is whole.
///
/// A server that has sent headers, or that cuts a stream at its token's expiry, may have acted on
/// the stream's earlier messages.
pub(crate) fn may_replay(
    request: Shape,
    repeat: Repeat,
    delivered: Delivered,
    expired_meanwhile: bool,
) -> bool {
    match delivered {
        Delivered::Nothing | Delivered::Headers if repeat == Repeat::Safe => true,
        Delivered::Nothing => request.is_single() || !expired_meanwhile,
        Delivered::Headers => request.is_single(),
        Delivered::Message => false,
    }
}

/// Whether an attempt that brought no message had its token accepted all the same.
///
/// Time alone does not show that: a unary call that is slow to be refused would be retried for ever.
pub(crate) fn served(lasted: Duration, delivered: Delivered, expired_meanwhile: bool) -> bool {
    (expired_meanwhile && lasted >= LASTING)
        || (delivered != Delivered::Nothing && lasted >= SETTLED)
}

pub(crate) fn reason(request: Shape, delivered: Delivered) -> TokenRefreshReason {
    if delivered == Delivered::Message || request.is_stream() {
        TokenRefreshReason::StreamUnauthenticated
    } else {
        TokenRefreshReason::TransportUnauthenticated
    }
}

#[cfg(test)]
mod tests {
    use super::Delivered::*;
    use super::*;
    use crate::token::TokenRefreshReason::{
        StreamUnauthenticated as Stream, TransportUnauthenticated as Transport,
    };

    #[test]
    fn a_quiet_attempt_served_if_it_lasted_to_the_expiry_or_long_after_its_headers() {
        let served =
            |millis, delivered, expired| served(Duration::from_millis(millis), delivered, expired);
        assert!(served(1000, Nothing, true) && served(30_000, Headers, false));
        assert!(!served(999, Headers, true) && !served(29_999, Headers, false));
        assert!(!served(3_600_000, Nothing, false));
    }

    #[test]
    fn the_table() {
        let shape = |messages, ended, paused| Shape { messages, ended, paused };
        for (request, delivered, expired, expected) in [
            (shape(1, true, false), Nothing, true, (true, Transport)),
            (shape(1, true, true), Headers, true, (true, Transport)),
            (shape(1, true, false), Message, false, (false, Stream)),
            (shape(1, false, false), Nothing, false, (true, Transport)),
            (shape(1, false, true), Nothing, false, (true, Stream)),
            (shape(1, false, true), Nothing, true, (false, Stream)),
            (shape(1, false, true), Headers, false, (false, Stream)),
            (shape(0, true, false), Nothing, false, (true, Stream)),
            (shape(2, false, false), Nothing, false, (true, Stream)),
            (shape(2, true, false), Headers, false, (false, Stream)),
        ] {
            let decided = (
                may_replay(request, Repeat::AfterRejection, delivered, expired),
                reason(request, delivered),
            );
            assert_eq!(decided, expected, "{request:?} {delivered:?} {expired}");
            assert_eq!(may_replay(request, Repeat::Safe, delivered, expired), delivered != Message);
        }
    }
}
