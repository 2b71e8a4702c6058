use std::fmt::Write as _;

use super::*;
use crate::recovery::RouteRecord;
use crate::token::Standing::{Accepted, Expired, Revoked, Unknown, Untried};

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// One call, against a server that rejects each attempt at once. Tokens are named by their number.
struct Call {
    machine: Machine,
    start: Instant,
    facts: Facts,
    /// What the provider says, after how long.
    answer: (Answer, Duration),
    how: Rejection,
    demands: Vec<Demand>,
}

fn token(number: usize, standing: Standing, age: Option<u64>) -> Snapshot {
    let token = Token::new(number.to_string()).unwrap();
    Snapshot {
        token,
        standing,
        disputed: false,
        age: age.map(ms),
        doubted: None,
        no_claims_tried: false,
    }
}

impl Call {
    /// `tokens` are the standings and ages, newest first.
    fn new(tokens: &[(Standing, u64)]) -> Self {
        let numbered = tokens.iter().rev().enumerate().rev();
        let tokens =
            numbered.map(|(number, &(standing, age))| token(number, standing, Some(age))).collect();
        let now = Instant::now();
        Self {
            machine: Machine::new(Limits::default(), None, Vec::new(), now),
            start: now,
            facts: Facts { now, chance: 0.0, tokens, route: RouteRecord::default() },
            answer: (Answer::Issued, ms(0)),
            how: Rejection::default(),
            demands: Vec::new(),
        }
    }

    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn pass(&mut self, time: Duration) {
        self.facts.now += time;
        self.facts.tokens.iter_mut().for_each(|own| own.age = own.age.map(|age| age + time));
    }

    fn rejection(&mut self, token: Token) -> Event {
        let own = self.facts.tokens.iter_mut().find(|own| own.token == token).unwrap();
        let had_worked = own.standing.has_worked();
        own.standing = if had_worked { Revoked } else { Unknown };
        Event::Rejected { token, had_worked, how: self.how.clone() }
    }

    fn reject_newest(&mut self) -> Step {
        let event = self.rejection(self.facts.tokens[0].token.clone());
        self.machine.on(event, &self.facts)
    }

    /// The steps after the newest token is rejected: tokens, `?` for an ask, and the time after each pause.
    fn run(&mut self) -> String {
        let (mut step, mut told) = (self.reject_newest(), String::new());
        for _ in 0..200 {
            let event = match step {
                Step::Send(token) => {
                    write!(told, "{} ", token.expose()).unwrap();
                    self.rejection(token)
                }
                Step::Ask { demand, limit } => {
                    told.push_str("? ");
                    self.demands.push(demand);
                    self.ask(limit)
                }
                Step::Wait(pause) => {
                    self.pass(pause);
                    write!(told, "@{} ", (self.facts.now - self.start).as_millis()).unwrap();
                    Event::TimePassed
                }
                Step::GiveUp => return told.trim_end().to_owned(),
            };
            step = self.machine.on(event, &self.facts);
        }
        panic!("it never gave up: {told}");
    }

    fn ask(&mut self, limit: Option<Duration>) -> Event {
        let (answer, takes) = self.answer;
        self.pass(takes.min(limit.unwrap_or(takes)));
        if limit.is_some_and(|limit| limit < takes) {
            return Event::Unanswered;
        }
        if matches!(answer, Answer::Issued | Answer::Adopted) {
            let age = (answer == Answer::Issued).then_some(0);
            self.facts.tokens.insert(
                0,
                token(
                    self.facts.tokens[0].token.expose().parse::<usize>().unwrap() + 1,
                    Untried,
                    age,
                ),
            );
            self.facts.tokens.truncate(if age.is_some() { 2 } else { 1 });
        }
        Event::Answered(answer)
    }
}

fn revoked() -> Call {
    Call::new(&[(Accepted, 60_000)])
}

fn limited(patience: u64, max_retries: Option<u32>) -> Call {
    revoked().with(|call| {
        call.machine.limits = Limits { patience: ms(patience), max_retries, ..Limits::default() }
    })
}

#[test]
fn a_revoked_token_is_replaced_at_once_and_a_new_one_when_it_has_had_its_time() {
    assert_eq!(
        revoked().run(),
        "? 1 @100 1 @300 1 @700 1 0 @1200 1 0 @1700 1 0 ? 2 @2200 2 1 @2700 2 1 @3200 2 1 ? 3 \
         @3700 3 2 @4200 3 2 @4700 3 2 ? 4 @5000 4 3"
    );
}

#[test]
fn an_older_token_comes_before_a_refresh_unless_the_newest_had_worked() {
    let first = |tokens: &[_]| Call::new(tokens).run()[..1].to_owned();
    assert_eq!(first(&[(Untried, 0), (Unknown, 0), (Accepted, 9000)]), "0");
    assert_eq!(first(&[(Untried, 9000), (Revoked, 9000)]), "0");
    assert_eq!(first(&[(Accepted, 0), (Accepted, 9000)]), "?");
    assert_eq!(first(&[(Untried, 1249)]), "@");
    assert_eq!(first(&[(Untried, 1250)]), "?");
}

#[test]
fn a_young_token_about_which_servers_disagree_is_not_taken_for_revoked() {
    for (age, asks) in [(1249, false), (1250, true)] {
        let mut call = Call::new(&[(Accepted, age), (Accepted, 9000)]);
        call.facts.tokens[0].disputed = true;
        assert_eq!(matches!(call.reject_newest(), Step::Ask { .. }), asks);
    }
}

#[test]
fn an_expired_token_is_replaced_however_young() {
    let mut call = Call::new(&[(Untried, 0)]);
    assert_eq!(call.reject_newest(), Step::Wait(ms(100)));
    call.facts.tokens[0].standing = Expired;
    assert!(matches!(call.machine.on(Event::TimePassed, &call.facts), Step::Send(_)));
    let event = Event::Rejected {
        token: call.facts.tokens[0].token.clone(),
        had_worked: false,
        how: call.how,
    };
    assert!(matches!(call.machine.on(event, &call.facts), Step::Ask { .. }));
}

#[test]
fn a_deadline_or_a_short_patience_brings_the_next_token_sooner() {
    let steps = "? 1 @100 1 @300 1 ? 2 @700 2 1 ? 3 @1000 3 2 ? 4";
    assert_eq!(limited(1000, None).run(), steps);
    assert_eq!(
        revoked().with(|call| call.machine.deadline = Some(call.start + ms(1025))).run(),
        steps
    );
}

#[test]
fn the_last_retry_has_a_new_token() {
    assert_eq!(limited(5000, Some(1)).run(), "? 1");
    assert_eq!(limited(5000, Some(3)).run(), "? 1 @100 1 ? 2");
    assert_eq!(limited(0, Some(3)).run(), "? 1 ? 2 ? 3");
    assert_eq!(limited(0, None).run(), "? 1");
    assert_eq!(limited(0, None).with(|call| call.answer.0 = Answer::Adopted).run(), "? 1 ? 2");
}

#[test]
fn a_hopeless_call_does_not_wait_and_gets_a_token_ever_more_rarely() {
    let hopeless = |tokens: &[_], refused_for| {
        let mut call = Call::new(tokens);
        call.machine.hopeless.push(Trouble::Rejection);
        call.facts.route.refused = ["a", "b"].map(|text| Token::new(text).unwrap()).into();
        call.facts.route.streak =
            Some(Streak { since: call.start, last: call.start + ms(refused_for) });
        call.run()
    };
    assert_eq!(hopeless(&[(Accepted, 1999)], 6000), "");
    assert_eq!(hopeless(&[(Accepted, 2000)], 6000), "? 1");
    assert_eq!(hopeless(&[(Accepted, 30_000)], 600_000), "? 1");
    assert_eq!(hopeless(&[(Unknown, 2000), (Accepted, 0), (Accepted, 0)], 6000), "1 ? 3");
    assert_eq!(hopeless(&[(Unknown, 0), (Untried, 0), (Unknown, 0)], 6000), "");
}

#[test]
fn only_the_first_new_token_may_take_longer_than_the_patience() {
    let mut call = revoked().with(|call| call.answer.1 = ms(60_000));
    assert_eq!(call.run(), "? 1 @60100 1 @60300 1 @60700 1 0 @61200 1 0 @61700 1 0 ?");
    assert_eq!(call.facts.now - call.start, ms(65_500));
}

#[test]
fn a_provider_with_no_token_is_asked_again_only_if_that_can_help() {
    let run = |standing, answer| {
        Call::new(&[(standing, 9000)])
            .with(|call| {
                (call.answer.0, call.machine.limits.patience) = (answer, ms(1500));
            })
            .run()
    };
    let outage = |wait| Answer::Outage { wait: ms(wait) };
    assert_eq!(run(Accepted, Answer::NoOther), "?");
    assert_eq!(run(Untried, Answer::NoOther), "? @100 0 @300 0 @700 0 @1200 0 @1500 ? 0");
    assert_eq!(run(Accepted, Answer::NotYet), "? @100 ? 0 @300 ? 0 @700 ? 0 @1200 ? 0 @1500 ? 0");
    assert_eq!(run(Accepted, outage(1200)), "? @100 0 @300 0 @700 0 @1200 ? 0");
    assert_eq!(run(Accepted, outage(1500)), "?");
    assert_eq!(run(Untried, outage(9000)), "? @100 0 @300 0 @700 0 @1200 0 @1500 0");
}

#[test]
fn a_long_attempt_uses_a_quarter_of_the_patience_if_the_server_was_at_work() {
    for (standing, took, elapsed) in
        [(Accepted, 4000, 1250), (Unknown, 4000, 4000), (Unknown, 5000, 1250)]
    {
        let mut call = revoked();
        call.reject_newest();
        call.pass(ms(took));
        call.facts.tokens[0].standing = standing;
        call.reject_newest();
        assert_eq!(call.machine.elapsed(), ms(elapsed), "{standing:?} {took}");
    }
}

#[test]
fn an_attempt_that_never_left_goes_again_at_once_and_then_after_pauses() {
    let mut call = revoked();
    let mut unsent = |after| {
        call.pass(ms(after));
        call.machine.on(Event::Unsent, &call.facts)
    };
    assert_eq!(unsent(0), Step::Send(Token::new("0").unwrap()));
    assert_eq!([0, 4950, 50].map(unsent), [Step::Wait(ms(100)), Step::Wait(ms(50)), Step::GiveUp]);
    let mut call = revoked().with(|call| call.machine.hopeless.push(Trouble::Unsent));
    assert_eq!(call.machine.on(Event::Unsent, &call.facts), Step::GiveUp);
}

#[test]
fn the_claim_falls_as_the_route_rejects_more_tokens() {
    use Claim::*;
    for (has_worked, doubted_for, hopeless, cut, first, later) in [
        (true, 499, false, false, Working, Working),
        (true, 500, false, false, Stopped, Working),
        (false, 500, false, false, New, Unlikely),
        (true, 0, true, false, Working, Unlikely),
        (true, 500, false, true, Cut, Cut),
    ] {
        let mut call = limited(5000, Some(2));
        (call.facts.route.has_worked, call.how.cut) = (has_worked, cut);
        call.facts.tokens[0].doubted = Some(call.start);
        call.pass(ms(doubted_for));
        call.machine.hopeless.extend(hopeless.then_some(Trouble::Rejection));
        call.run();
        let urgency = if hopeless { Urgency::Normal } else { Urgency::Patient };
        let demand = |claim, others_go_on| Demand { urgency, claim, others_go_on, challenge: None };
        assert_eq!(call.demands, [demand(first, false), demand(later, true)]);
    }
}

#[test]
fn a_final_rejection_replaces_a_first_token_and_gives_a_successor_time() {
    let step =
        |tokens: &[_]| Call::new(tokens).with(|call| call.how.is_final = true).reject_newest();
    let asks =
        |step| matches!(step, Step::Ask { demand, .. } if demand.urgency == Urgency::NextCall);
    assert!(asks(step(&[(Untried, 0)])) && asks(step(&[(Untried, 1250), (Revoked, 9000)])));
    assert_eq!(step(&[(Untried, 1249), (Revoked, 9000)]), Step::GiveUp);
    assert!(!asks(step(&[(Untried, 9000), (Accepted, 9000)])));
}

#[test]
fn the_cause_says_whether_other_tokens_were_rejected_or_exist() {
    for (answer, again, no_other) in [
        (Answer::Issued, true, false),
        (Answer::NotYet, true, false),
        (Answer::NoOther, false, true),
    ] {
        let mut call = revoked().with(|call| call.answer.0 = answer);
        call.run();
        assert_eq!(call.machine.cause(&call.facts), Cause { again, no_other });
    }
}

#[test]
fn an_unknown_newest_token_is_sent_by_a_call_that_can_wait_or_that_was_given_it() {
    let newest = Step::Send(Token::new("1").unwrap());
    for patient in [true, false] {
        let mut call = Call::new(&[(Unknown, 0), (Accepted, 9000)]);
        call.machine.limits.max_retries = (!patient).then_some(1);
        let event = call.rejection(Token::new("0").unwrap());
        assert_eq!(call.machine.on(event, &call.facts) == newest, patient);
        assert_eq!(call.machine.on(Event::Answered(Answer::Issued), &call.facts), newest);
    }
}

#[test]
fn a_working_route_keeps_its_claim_through_long_trouble_while_nobody_accepts_the_token() {
    for (standing, claim) in [(Accepted, Claim::Stopped), (Unknown, Claim::Working)] {
        let mut call = Call::new(&[(standing, 9000)]);
        call.machine.hopeless.push(Trouble::Rejection);
        call.facts.route.refused = ["a", "b"].map(|text| Token::new(text).unwrap()).into();
        (call.facts.route.has_worked, call.facts.tokens[0].doubted) = (true, Some(call.start));
        call.pass(PAUSES.max);
        assert!(matches!(call.reject_newest(), Step::Ask { demand, .. } if demand.claim == claim));
    }
}
