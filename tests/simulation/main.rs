//! The real layer, manager and streams in one process, on a paused clock, through drawn trouble.
//!
//! A seed draws a [`plan`]. The [`program`] follows it against a [`server`], its [`rest`] side and an
//! identity [`provider`], which all write to one [`record`]. The [`judge`] reads only that record and the plan. The
//! same seed then draws a second, smaller world for the [`feeds`].
//!
//! `SIMULATION_SEEDS` sets how many seeds run, and `SIMULATION_SEED` the first. It has a process of its own,
//! because it replaces the wall clock.
#![cfg(target_os = "linux")]

mod clock;
mod feeds;
mod judge;
mod plan;
mod program;
mod provider;
mod record;
mod rest;
mod server;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::plan::Plan;
use crate::record::Record;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name}?")))
}

fn on_a_paused_clock<T>(seed: u64, program: impl Future<Output = T>) -> T {
    // The library's jitter comes from this thread's generator.
    fastrand::seed(seed);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let _clock = clock::follow_tokio();
        program.await
    })
}

fn run(seed: u64) -> (Plan, Record) {
    let plan = Plan::draw(seed);
    (plan.clone(), on_a_paused_clock(seed, program::run(plan)))
}

struct Outcome {
    /// Each rule that was broken, with its story.
    breaches: Vec<(&'static str, String)>,
    /// How each call ended, for the tally.
    endings: Vec<&'static str>,
}

fn try_seed(seed: u64) -> Outcome {
    let (plan, record) = run(seed);
    let (found, endings) = judge::judge(&plan, &record);
    let breaches = found.iter().map(|breach| (breach.rule, record.story(&plan, breach))).collect();
    Outcome { breaches, endings }
}

/// For each rule that was broken: in how many seeds, and the story of the lowest.
type Breaches = BTreeMap<&'static str, (u64, u64, String)>;

fn note(breaches: &mut Breaches, seed: u64, (rule, story): (&'static str, String)) {
    let (count, lowest, told) = breaches.entry(rule).or_insert((0, u64::MAX, String::new()));
    *count += 1;
    if seed < *lowest {
        (*lowest, *told) = (seed, story);
    }
}

#[test]
fn the_guarantees_hold() {
    let (first, count) = (setting("SIMULATION_SEED", 0), setting("SIMULATION_SEEDS", 200));
    let (next, breaches) = (AtomicU64::new(first), Mutex::new(Breaches::new()));
    let tally = Mutex::new(BTreeMap::<&str, u64>::new());
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for seed in seeds.take_while(|&seed| seed < first + count) {
            let outcomes = std::panic::catch_unwind(|| [try_seed(seed), feeds::try_seed(seed)]);
            for outcome in outcomes.unwrap_or_else(|_| panic!("seed {seed} panicked")) {
                for how in outcome.endings {
                    *tally.lock().unwrap().entry(how).or_default() += 1;
                }
                for breach in outcome.breaches {
                    note(&mut breaches.lock().unwrap(), seed, breach);
                }
            }
        }
    };
    std::thread::scope(|threads| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            threads.spawn(work);
        }
    });

    let (breaches, tally) = (breaches.into_inner().unwrap(), tally.into_inner().unwrap());
    for (rule, (_, seed, story)) in &breaches {
        println!("{rule}: SIMULATION_SEED={seed} SIMULATION_SEEDS=1\n{story}");
    }
    tally.iter().for_each(|(what, count)| println!("{count:>10}  {what}"));
    breaches.iter().for_each(|(rule, (seeds, ..))| println!("{seeds:>10}  seeds broke {rule}"));
    assert!(breaches.is_empty(), "guarantees were broken");
}

/// Fifteen streams, whose two layers both get a token that never works.
#[test]
fn tokens_that_end_together_move_together() {
    assert_eq!(feeds::try_seed(163_143).breaches, []);
}

/// An HTTP request whose timeout passes while it has several tokens left to try.
#[test]
fn no_request_is_sent_after_its_timeout() {
    assert_eq!(try_seed(11_695).breaches, []);
}

/// The provider grants claims only at a login, and the servers are two seconds late for each token.
#[test]
fn logins_for_claims_do_not_outrun_a_late_server() {
    assert_eq!(try_seed(45_290).breaches, []);
}

/// A login for claims is revoked before it has served a call, and the next one needs claims too.
#[test]
fn a_revoked_login_puts_no_prompt_for_claims_off() {
    assert_eq!(try_seed(60_252).breaches, []);
}

#[test]
fn a_seed_always_has_the_same_history() {
    for seed in 0..20 {
        assert_eq!(run(seed).1.log, run(seed).1.log, "seed {seed}");
        assert_eq!(feeds::history(seed), feeds::history(seed), "seed {seed}");
    }
}
