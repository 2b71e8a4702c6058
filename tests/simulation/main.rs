//! The real layer, manager and streams in one process, on a paused clock, through drawn trouble.
//!
//! A seed draws a [`plan`]. The [`program`] follows it against a [`server`] and an identity [`provider`],
//! which all write to one [`record`]. The [`judge`] reads only that record and the plan.
//!
//! `SIMULATION_SEEDS` sets how many seeds run, and `SIMULATION_SEED` the first. It has a process of its own,
//! because it replaces the wall clock.
#![cfg(target_os = "linux")]

mod clock;
mod judge;
mod plan;
mod program;
mod provider;
mod record;
mod server;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::judge::Breach;
use crate::plan::Plan;
use crate::record::Record;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name}?")))
}

fn run(seed: u64) -> (Plan, Record) {
    // The library's jitter comes from this thread's generator.
    fastrand::seed(seed);
    let plan = Plan::draw(seed);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let record = runtime.block_on(async {
        let _clock = clock::follow_tokio();
        program::run(plan.clone()).await
    });
    (plan, record)
}

/// For each rule that was broken: in how many seeds, and the story of the lowest.
type Breaches = BTreeMap<&'static str, (u64, u64, String)>;

fn note(breaches: &mut Breaches, seed: u64, breach: &Breach, story: impl FnOnce() -> String) {
    let (count, lowest, told) = breaches.entry(breach.rule).or_insert((0, u64::MAX, String::new()));
    *count += 1;
    if seed < *lowest {
        (*lowest, *told) = (seed, story());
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
            let (plan, record) = std::panic::catch_unwind(|| run(seed))
                .unwrap_or_else(|_| panic!("seed {seed} panicked"));
            let (found, endings) = judge::judge(&plan, &record);
            endings.into_iter().for_each(|how| *tally.lock().unwrap().entry(how).or_default() += 1);
            for breach in found {
                let story = || record.story(&plan, &breach);
                note(&mut breaches.lock().unwrap(), seed, &breach, story);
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

#[test]
fn a_seed_always_has_the_same_history() {
    for seed in 0..20 {
        assert_eq!(run(seed).1.log, run(seed).1.log, "seed {seed}");
    }
}
