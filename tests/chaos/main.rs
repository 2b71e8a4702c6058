//! Every kind of call, and notifiers, through a seeded run of faults.
//!
//! `CHAOS_SECONDS` and `CHAOS_SEED` set its length and its faults. The threads' order is the system's.
//! It has a process of its own, because it counts the heap and moves the clock.
#![cfg(target_os = "linux")]

mod clock;
mod episode;
mod faults;
mod followers;
mod judge;
mod timeline;
mod workers;
mod world;

#[allow(dead_code)]
#[path = "../../benches/common/alloc.rs"]
mod alloc;
#[path = "../common/mod.rs"]
mod common;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::common::{Kind, Logs, eventually};
use crate::faults::assert_no_secret;
use crate::followers::{Feed, Follower};
use crate::world::World;

/// The first one warms up. Each ends with the calls at rest, to count tasks and memory.
const PHASES: u32 = 4;
const SPARE_TASKS: usize = 4;
const SPARE_BYTES: isize = 512 * 1024;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name}?")))
}

fn tasks() -> usize {
    tokio::runtime::Handle::current().metrics().num_alive_tasks()
}

async fn run(seed: u64, length: Duration) {
    let (world, logs) = (World::start(seed).await, Logs::capture());
    let feeds = [Feed::Resumed, Feed::Resumed, Feed::ResumedWithHandOver, Feed::LiveWithHandOver];
    let mut followers: Vec<_> = (0..8)
        .map(|n| {
            Follower::new(&world, &world.routes[(n + n / 4) % 4].channel, feeds[n / 2], n % 2 == 0)
        })
        .collect();
    let (mut director, mut at_first_rest) = (episode::Director::new(seed), None);
    let start = Instant::now();
    for phase in 1..=PHASES {
        let (stop, end) = (Arc::new(AtomicBool::new(false)), start + length * phase / PHASES);
        let callers = (0..16).map(|n| {
            let (random, kind) = (fastrand::Rng::with_seed(seed + n as u64), Kind::ALL[n % 4]);
            tokio::spawn(workers::call(
                world.clone(),
                world.routes[n / 4].clone(),
                kind,
                random,
                stop.clone(),
            ))
        });
        let callers = join_all(callers);
        let follow =
            |follower: Follower| tokio::spawn(follower.follow(world.clone(), stop.clone()));
        let following = join_all(followers.drain(..).map(follow));
        loop {
            director.spell(&world).await;
            let logged = logs.take();
            assert_no_secret(&logged);
            world.count("log lines searched", logged.lines().count() as u64);
            world.report_lost(&logged);
            world.server.auth().clear_history();
            world.server.notifier().clear_history();
            // Every fault comes up at least once, however short the run.
            if Instant::now() >= end && (phase < PHASES || director.has_shown_all()) {
                break;
            }
        }
        stop.store(true, SeqCst);
        callers.await.into_iter().for_each(Result::unwrap);
        followers.extend(following.await.into_iter().map(Result::unwrap));

        // New connections, so that the buffers of old ones do not count.
        world.rest().await;
        assert_no_secret(&logs.take());
        let now = (tasks(), alloc::live());
        println!("phase {phase}: {} tasks, {} KiB", now.0, now.1 / 1024);
        let first = *at_first_rest.get_or_insert(now);
        assert!(now.0 <= first.0 + SPARE_TASKS && now.1 <= first.1 + SPARE_BYTES, "it grows");
    }

    world.count("refresh tokens spent", world.faults.spent.load(SeqCst));
    followers.iter().for_each(|follower| follower.conclude(&world));
    world.conclude();
    assert_eq!(world.faults.spent_twice.load(SeqCst), 0, "refresh tokens were spent twice");
    drop((followers, world));
    eventually(|| tasks() == 0).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn nothing_is_lost_through_faults() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if !panic.to_string().contains(faults::PLANNED) {
            report(panic);
        }
    }));
    let length = Duration::from_secs(setting("CHAOS_SECONDS", 20));
    alloc::measure(run(setting("CHAOS_SEED", 16), length)).await;
}
