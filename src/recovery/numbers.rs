//! Every pause and limit that governs a rejected call. No setting names them.

use std::time::Duration;

use super::backoff::Backoff;

/// The pauses between a call's rounds. The longest is also how often waiting calls have a failed source
/// asked again.
pub(crate) const PAUSES: Backoff =
    Backoff { first: Duration::from_millis(100), max: Duration::from_millis(500), jitter: 0.2 };

/// The manager's wait after a failed refresh or save. The longest is also how long a route that keeps
/// refusing waits between two refreshes.
pub(crate) const OUTAGE: Backoff =
    Backoff { first: Duration::from_millis(250), max: Duration::from_secs(30), jitter: 0.2 };

/// The time that the servers are given to learn of a token, before it is replaced.
pub(crate) const YOUTH: Duration = Duration::from_millis(1250);

/// How many tokens a patience is shared between, so that a short one still sees a replacement. As many
/// are kept that a server may yet learn of.
pub(super) const TOKENS: u32 = 4;

/// How many rejected tokens a call or a route remembers: more than could be sent at any one time.
pub(crate) const REMEMBERED: usize = 10;

/// How often a call may ask for a token in one round. The first answer may be stale already.
pub(super) const ASKS: u32 = 2;

/// No pause ends closer to the deadline than this, so that the last attempt can still be answered.
pub(super) const LAST_ATTEMPT: Duration = Duration::from_millis(25);

/// A call that stayed open this long had its token accepted, though no message says so.
pub(super) const LASTING: Duration = Duration::from_secs(1);

/// A server that has sent its headers is not still checking the token after this long.
pub(super) const SETTLED: Duration = Duration::from_secs(30);

/// Within each time: the most refreshes that help no call, and how many of those each claim leaves to the
/// next stronger one.
pub(super) const THRIFT: [(Duration, usize, usize); 2] =
    [(Duration::from_secs(2), 8, 1), (Duration::from_secs(60), 15, 2)];
