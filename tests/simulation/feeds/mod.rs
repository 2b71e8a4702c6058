//! Streams with hand-over, on replicas that send late and out of order, under a limit on streams, and
//! through one layer or two. The logins are simple here, and the feeds are what is drawn.

mod judge;
mod plan;
mod program;
mod server;

use std::fmt::Write as _;

use self::plan::Plan;
use crate::{Outcome, on_a_paused_clock};

pub(crate) fn history(seed: u64) -> Vec<(u64, String)> {
    on_a_paused_clock(seed, program::run(Plan::draw(seed))).log
}

pub(crate) fn try_seed(seed: u64) -> Outcome {
    let plan = Plan::draw(seed);
    let record = on_a_paused_clock(seed, program::run(plan.clone()));
    let (breaches, endings) = judge::judge(&plan, &record);
    let breaches = breaches.into_iter().map(|(rule, case)| {
        let mut story = format!("  {case}\n  {plan:?}\n");
        record.log.iter().for_each(|(at, line)| writeln!(story, "  {at:>7} {line}").unwrap());
        (rule, story)
    });
    Outcome { breaches: breaches.collect(), endings }
}
