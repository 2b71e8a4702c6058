//! Decides whether a call was allowed to fail, from what was injected and what the caller saw.
//!
//! A status can rule a cause out. It never proves one: only the timeline does.

use std::error::Error;
use std::io;
use std::time::Duration;

use tonic::{Code, Status};

use crate::common::Kind;
use crate::timeline::{Fault, Injected, Span};

/// The layer's default.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);
/// How long a client may take to get over trouble that has ended: it waits for a young token to
/// become known, replaces it through a slow source, and tries again.
pub(crate) const RECOVERY: Duration = Duration::from_secs(2);
pub(crate) const SHORT_LIFETIME: Duration = Duration::from_millis(1200);
/// How long a client on a busy machine may take to notice that its connection is gone.
const NOTICE: Duration = Duration::from_millis(500);
/// A call can be under way for this long before the trouble starts, and its timers are not exact.
const SLACK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cause {
    Patience,
    FailedFast,
    BackOff,
    Deadline,
    MessageDelivered,
    UploadNotMarked,
    BrokeOff,
}

impl Cause {
    pub(crate) const ALL: [Self; 7] = [
        Self::Patience,
        Self::FailedFast,
        Self::BackOff,
        Self::Deadline,
        Self::MessageDelivered,
        Self::UploadNotMarked,
        Self::BrokeOff,
    ];

    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Patience => "the trouble outlasted the patience",
            Self::FailedFast => "the trouble outlasted the patience, and a later call failed fast",
            Self::BackOff => "the trouble outlasted the patience, and the back-off followed it",
            Self::Deadline => "the trouble outlasted the deadline",
            Self::MessageDelivered => "no replay after a response message",
            Self::UploadNotMarked => "no replay of an upload that is not marked safe to repeat",
            Self::BrokeOff => "the server broke off, and may have acted",
        }
    }
}

/// How far a call got.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress {
    pub(crate) headers: bool,
    pub(crate) messages: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Call {
    pub(crate) kind: Kind,
    pub(crate) safe_to_repeat: bool,
    pub(crate) deadline: Option<Duration>,
    pub(crate) started: Duration,
    /// When the same caller started the last call that succeeded.
    pub(crate) last_success: Duration,
    pub(crate) got: Progress,
}

impl Call {
    pub(crate) fn new(kind: Kind, started: Duration, last_success: Duration) -> Self {
        let got = Progress::default();
        Self { kind, safe_to_repeat: false, deadline: None, started, last_success, got }
    }
}

/// Why a call that failed `now` was allowed to, if it was.
pub(crate) fn cause(spans: &[Span], call: &Call, status: &Status, now: Duration) -> Option<Cause> {
    let without_replay = match status.code() {
        Code::Unauthenticated => not_replayable(spans, call),
        _ => broke_off(spans, status, now),
    };
    without_replay
        .or_else(|| past_deadline(spans, call, now))
        .or_else(|| past_patience(spans, call.started, call.last_success, now))
}

fn not_replayable(spans: &[Span], call: &Call) -> Option<Cause> {
    let overlapping = || spans.iter().filter(|span| span.to >= call.started);
    let met = |what| overlapping().any(|span| span.what == what);
    let expired = met(Injected::Fault(Fault::ShortLifetime));
    let cut = expired || overlapping().any(Span::cuts_calls);
    if call.got.messages > 0 {
        return cut.then_some(Cause::MessageDelivered);
    }
    let unmarked = matches!(call.kind, Kind::ClientStream | Kind::Bidi) && !call.safe_to_repeat;
    let after_headers = met(Injected::HeadersFirst) || call.got.headers && cut;
    // A clock that jumps ahead makes the token expire in the client's eyes.
    let across_expiry = expired || met(Injected::Fault(Fault::ClockAhead));
    (unmarked && (after_headers || across_expiry)).then_some(Cause::UploadNotMarked)
}

fn broke_off(spans: &[Span], status: &Status, now: Duration) -> Option<Cause> {
    let chain = || std::iter::successors(status.source(), |&error| error.source());
    let refused = |error: &(dyn Error + 'static)| {
        error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::ConnectionRefused)
    };
    let never_left = chain().any(|error| refused(error) || error.is::<tonic_reauth::TokenError>());
    let dropped =
        |span: &Span| span.what == Injected::Fault(Fault::Restart) && now <= span.from + NOTICE;
    (!never_left && spans.iter().any(dropped)).then_some(Cause::BrokeOff)
}

fn last_spell(spans: &[Span]) -> Option<&Span> {
    spans.iter().rfind(|span| span.what == Injected::Spell)
}

fn past_deadline(spans: &[Span], call: &Call, now: Duration) -> Option<Cause> {
    let due = call.started + call.deadline?;
    let in_trouble = due <= last_spell(spans)?.to.saturating_add(RECOVERY);
    (in_trouble && now + SLACK >= due).then_some(Cause::Deadline)
}

fn past_patience(
    spans: &[Span],
    started: Duration,
    last_success: Duration,
    now: Duration,
) -> Option<Cause> {
    let spell = last_spell(spans)?;
    let lasted = spell.to.min(now).saturating_sub(spell.from);
    // A back-off that doubles is never much longer than the trouble that led to it.
    let recovered = last_success > spell.to || now > spell.to.saturating_add(lasted + RECOVERY);
    if lasted + SLACK < PATIENCE || recovered {
        None
    } else if now > spell.to {
        Some(Cause::BackOff)
    } else if now + SLACK >= started + PATIENCE {
        Some(Cause::Patience)
    } else {
        Some(Cause::FailedFast)
    }
}

/// Events of a feed with no history that a stream with hand-over did not deliver.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hole {
    pub(crate) events: u64,
    /// When the events on either side of it were published.
    pub(crate) from: Duration,
    pub(crate) to: Duration,
    /// Whether the handle's count of gaps grew between those two.
    pub(crate) reported: bool,
}

/// Whether the reader was told, and the stream was cut in a way that no hand-over could forestall.
pub(crate) fn may_miss(spans: &[Span], hole: &Hole) -> bool {
    let within = |before| {
        let from = hole.from.saturating_sub(before);
        spans.iter().filter(move |span| span.to >= from && span.from <= hole.to)
    };
    let cuts = |span: &Span| {
        span.cuts_calls() || matches!(span.what, Injected::Fault(Fault::Restart) | Injected::Rest)
    };
    let expired = within(SLACK).any(|span| span.what == Injected::Fault(Fault::ShortLifetime));
    let had_no_successor = within(SHORT_LIFETIME).any(Span::withholds_tokens);
    hole.reported && (within(SLACK).any(cuts) || expired && had_no_successor)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::timeline::Ending;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    fn span(what: Injected, from: u64, to: u64) -> Span {
        Span { what, from: ms(from), to: ms(to) }
    }

    #[test]
    fn only_long_trouble_excuses_a_call_that_can_be_replayed() {
        for (trouble_ends, started, last_success, failed, expected) in [
            (2500, 0, 0, 10, None),
            (2500, 0, 0, 5000, None),
            (6000, 0, 0, 3000, None),
            (6000, 0, 0, 5000, Some(Cause::Patience)),
            (6000, 5500, 0, 5510, Some(Cause::FailedFast)),
            (6000, 7000, 0, 7010, Some(Cause::BackOff)),
            (6000, 7000, 6500, 7010, None),
            (6000, 15_000, 0, 15_010, None),
        ] {
            let spans = [span(Injected::Spell, 0, trouble_ends)];
            let call = Call::new(Kind::Unary, ms(started), ms(last_success));
            let found = cause(&spans, &call, &Status::unavailable(""), ms(failed));
            assert_eq!(found, expected, "{trouble_ends} {call:?} {failed}");
        }
    }

    #[test]
    fn a_marked_upload_is_excused_only_after_a_message() {
        let revocation = span(Injected::Ending(Ending::Revocation), 10, 10);
        let spans = [span(Injected::HeadersFirst, 0, 100), revocation];
        for (safe_to_repeat, messages, started, expected) in [
            (false, 0, 0, Some(Cause::UploadNotMarked)),
            (false, 0, 150, None),
            (true, 0, 0, None),
            (true, 1, 0, Some(Cause::MessageDelivered)),
            (true, 1, 50, None),
        ] {
            let got = Progress { headers: true, messages };
            let call = Call { safe_to_repeat, got, ..Call::new(Kind::Bidi, ms(started), ms(0)) };
            let found = cause(&spans, &call, &Status::unauthenticated(""), ms(200));
            assert_eq!(found, expected, "{call:?}");
        }
    }

    #[test]
    fn only_a_cut_that_was_reported_excuses_missed_events() {
        let fault = |fault| span(Injected::Fault(fault), 1000, 3000);
        let ending = |ending, at| span(Injected::Ending(ending), at, at);
        for (spans, expected) in [
            (vec![ending(Ending::Revocation, 2001)], true),
            (vec![ending(Ending::Revocation, 1000)], false),
            (vec![ending(Ending::Revocation, 2500)], false),
            (vec![ending(Ending::EarlyRefresh, 2001)], false),
            (vec![fault(Fault::Restart)], true),
            (vec![fault(Fault::FailingSource)], false),
            (vec![fault(Fault::ShortLifetime), fault(Fault::GoAway)], false),
            (vec![fault(Fault::ShortLifetime), fault(Fault::FailingSource)], true),
        ] {
            let hole = Hole { events: 1, from: ms(2000), to: ms(2010), reported: true };
            assert_eq!(may_miss(&spans, &hole), expected, "{spans:?}");
            assert!(!may_miss(&spans, &Hole { reported: false, ..hole }), "{spans:?}");
        }
    }

    #[test]
    fn a_restart_does_not_excuse_a_refused_connection() {
        let spans = [span(Injected::Fault(Fault::Restart), 0, 2000)];
        let judge = |kind: io::ErrorKind, now| {
            let status = Status::from_error(Box::new(io::Error::from(kind)));
            cause(&spans, &Call::new(Kind::Unary, ms(0), ms(0)), &status, ms(now))
        };
        assert_eq!(judge(io::ErrorKind::ConnectionReset, 10), Some(Cause::BrokeOff));
        assert_eq!(judge(io::ErrorKind::ConnectionReset, 1000), None);
        assert_eq!(judge(io::ErrorKind::ConnectionRefused, 10), None);
    }
}
