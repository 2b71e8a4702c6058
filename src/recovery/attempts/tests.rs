use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::token::Standing::*;

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn at(elapsed: u64) -> Moment {
    Moment { elapsed: millis(elapsed), until_deadline: None, chance: 0.0 }
}

fn aged(standings: &[Standing], age: u64) -> Candidates<'_> {
    Candidates { standings, sent: Some(0), age: Some(millis(age)), superseded: false }
}

fn send(candidate: usize, pause: u64) -> Next {
    Next::Send { candidate, pause: millis(pause) }
}

fn ask(pause: u64) -> Next {
    Next::Ask { pause: millis(pause) }
}

fn fresh() -> Attempts {
    Attempts::new(Limits::default(), Vec::new())
}

#[test]
fn the_first_rejection() {
    for (tokens, next) in [
        (aged(&[Rejected], 0), ask(0)),
        (aged(&[Rejected, Accepted], 0), ask(0)),
        (aged(&[Unknown], 0), send(0, 100)),
        (aged(&[Unknown], 1250), ask(0)),
        (Candidates { age: None, ..aged(&[Unknown], 0) }, ask(0)),
        (Candidates { superseded: true, ..aged(&[Unknown], 0) }, ask(0)),
        (aged(&[Unknown, Accepted], 60_000), send(1, 0)),
        (aged(&[Unknown, Rejected, Unknown], 0), send(2, 100)),
        (Candidates { sent: Some(1), ..aged(&[Unknown, Unknown], 0) }, send(0, 100)),
        (aged(&[Accepted], 0), send(0, 100)),
    ] {
        assert_eq!(fresh().after_rejection(tokens, at(0)), next, "{tokens:?}");
    }
}

#[test]
fn without_patience_or_hope_a_call_gets_one_new_token_and_no_pause() {
    let impatient = Limits { patience: Duration::ZERO, max_retries: None };
    let once = Limits { max_retries: Some(1), ..Limits::default() };
    for mut attempts in [
        Attempts::new(impatient, Vec::new()),
        Attempts::new(once, Vec::new()),
        Attempts::new(Limits::default(), vec![Trouble::Rejection]),
    ] {
        assert_eq!(attempts.after_rejection(aged(&[Unknown], 0), at(0)), ask(0));
        attempts.count_retry();
        assert_eq!(attempts.after_rejection(aged(&[Unknown], 0), at(0)), Next::GiveUp);
        attempts.note_adopted();
        assert_eq!(attempts.after_rejection(aged(&[Unknown], 0), at(0)), ask(0));
    }
}

#[test]
fn a_short_deadline_leaves_time_for_a_replacement() {
    let within = |left| Moment { until_deadline: Some(millis(left)), ..at(0) };
    assert_eq!(fresh().after_rejection(aged(&[Unknown], 0), within(1000)), send(0, 100));
    let mut attempts = fresh();
    assert_eq!(attempts.after_rejection(aged(&[Unknown], 0), within(100)), ask(0));
    assert_eq!(attempts.after_rejection(aged(&[Unknown], 0), within(100)), send(0, 75));
    assert_eq!(attempts.after_rejection(aged(&[Unknown], 0), within(25)), Next::GiveUp);
}

#[test]
fn a_provider_without_a_token() {
    let outage = |wait| NoToken::Outage { wait: millis(wait) };
    for (why, tokens, elapsed, next) in [
        (outage(0), Candidates::default(), 0, ask(100)),
        (outage(0), aged(&[Rejected], 0), 4950, ask(50)),
        (outage(0), aged(&[Rejected], 0), 5000, Next::GiveUp),
        (outage(0), aged(&[Unknown], 2000), 0, send(0, 100)),
        (outage(0), aged(&[Accepted], 2000), 0, send(0, 100)),
        (outage(9000), aged(&[Unknown], 2000), 0, send(0, 100)),
        (outage(2000), aged(&[Rejected], 2000), 0, ask(2000)),
        (outage(5000), aged(&[Rejected], 0), 0, Next::GiveUp),
        (NoToken::NotYet, aged(&[Rejected], 0), 0, ask(100)),
        (NoToken::NoOther, aged(&[Rejected], 0), 0, Next::GiveUp),
        (NoToken::NoOther, aged(&[Unknown], 2000), 0, send(0, 100)),
        (NoToken::NoOther, Candidates { age: None, ..aged(&[Unknown], 0) }, 0, Next::GiveUp),
    ] {
        assert_eq!(fresh().without_token(why, tokens, at(elapsed)), next, "{why:?} {tokens:?}");
    }
    let mut hopeless = Attempts::new(Limits::default(), vec![Trouble::Outage]);
    assert_eq!(hopeless.without_token(outage(0), Candidates::default(), at(0)), Next::GiveUp);
    assert_eq!(hopeless.after_unsent(at(0)), Some(Duration::ZERO));
}

#[test]
fn a_call_that_cannot_be_replayed_starts_a_refresh_unless_the_next_call_needs_none() {
    for (tokens, after_rejection, needed) in [
        (aged(&[Rejected], 0), true, true),
        (aged(&[Unknown], 0), false, true),
        (aged(&[Unknown], 0), true, false),
        (aged(&[Unknown], 1250), true, true),
        (aged(&[Unknown, Accepted], 1250), false, false),
    ] {
        assert_eq!(tokens.need_replacing(after_rejection), needed, "{tokens:?}");
    }
}

#[test]
fn two_long_attempts_use_no_patience_up() {
    let mut attempts = fresh();
    let open = [(999, true), (4000, false), (1000, true), (5000, false), (9000, true)];
    assert_eq!(
        open.map(|(open, accepted)| attempts.excuses(millis(open), accepted)),
        [false, false, true, true, false]
    );
}

/// What a call finds after one of its attempts: the candidates, their age, whether the attempt left,
/// and the chance of its pause.
type Round = (Vec<Standing>, Option<u64>, bool, f64);

/// The times of a call's attempts, if each fails at once.
fn attempt_times(limits: Limits, deadline: Option<u64>, rounds: &[Round]) -> Vec<Duration> {
    let (mut attempts, mut times) = (Attempts::new(limits, Vec::new()), vec![Duration::ZERO]);
    for (standings, age, left, chance) in rounds.iter().cycle().take(1000) {
        let elapsed = times[times.len() - 1];
        let until_deadline = deadline.map(|deadline| millis(deadline).saturating_sub(elapsed));
        let at = Moment { elapsed, until_deadline, chance: *chance };
        let tokens = Candidates { age: age.map(millis), ..aged(standings, 0) };
        let pause = match left.then(|| attempts.after_rejection(tokens, at)) {
            Some(Next::Send { pause, .. } | Next::Ask { pause }) => {
                attempts.count_retry();
                Some(pause)
            }
            Some(Next::GiveUp) => None,
            None => attempts.after_unsent(at),
        };
        let Some(pause) = pause else { return times };
        times.push(elapsed + pause);
    }
    panic!("the call never gave up");
}

fn rounds(left: impl Strategy<Value = bool>) -> impl Strategy<Value = Vec<Round>> {
    let standings = vec(select(&[Untried, Accepted, Unknown, Rejected][..]), 1..4);
    vec((standings, proptest::option::of(0..3000u64), left, 0.0..1.0), 1..20)
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_call_tries_for_its_whole_patience_and_is_no_storm(rounds in rounds(any::<bool>())) {
        let times = attempt_times(Limits::default(), None, &rounds);
        prop_assert_eq!(times.last(), Some(&millis(5000)));
        prop_assert!(times.iter().filter(|&&time| time <= millis(1000)).count() <= 7);
    }

    #[test]
    fn no_attempt_is_made_after_the_deadline(rounds in rounds(any::<bool>()), deadline in 1..6000u64) {
        let times = attempt_times(Limits::default(), Some(deadline), &rounds);
        prop_assert!(times.iter().all(|&time| time < millis(deadline)));
    }

    #[test]
    fn max_retries_is_exact(rounds in rounds(Just(true)), retries in 0..30u32, patience in 0..6000u64) {
        let limits = Limits { patience: millis(patience), max_retries: Some(retries) };
        prop_assert_eq!(attempt_times(limits, None, &rounds).len(), retries as usize + 1);
    }
}
