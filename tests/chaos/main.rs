//! Every kind of call, and notifiers, through a seeded run of faults.
//!
//! `CHAOS_SECONDS` and `CHAOS_SEED` set its length and its faults. The threads' order is the system's.
//! It has a process of its own, because it counts the heap and moves the clock.
#![cfg(target_os = "linux")]

mod clock;
mod episode;
mod faults;
mod workers;

#[allow(dead_code)]
#[path = "../../benches/common/alloc.rs"]
mod alloc;
#[path = "../common/mod.rs"]
mod common;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tonic::transport::Channel;
use tonic_reauth::store::MemoryStore;
use tonic_reauth::testing::MockServer;
use tonic_reauth::{AuthLayer, AuthService, TokenManager};

use crate::common::{Kind, Logs, eventually};
use crate::faults::{Faults, Faulty, assert_no_secret};
use crate::workers::Follower;

/// The first one warms up. Each ends with the calls at rest, to count tasks and memory.
const PHASES: u32 = 5;
const SPARE_TASKS: usize = 4;
const SPARE_BYTES: isize = 512 * 1024;

/// Two clients that share a login, as two processes would.
struct World {
    server: MockServer,
    faults: Arc<Faults>,
    clients: [(TokenManager, AuthService<Channel>); 2],
    /// Each call holds it for reading, so that an episode can wait for the calls of the last one.
    calls: tokio::sync::RwLock<()>,
    tally: std::sync::Mutex<BTreeMap<String, u64>>,
}

impl World {
    async fn start(seed: u64) -> Arc<Self> {
        let (server, store) = (MockServer::start().await.unwrap(), MemoryStore::new());
        let faults = Arc::new(Faults::new(seed));
        let clients = [(); 2].map(|()| {
            let tokens = TokenManager::builder(Faulty(server.auth().source(), faults.clone()))
                .store(Faulty(store.clone(), faults.clone()), "account")
                .build();
            (tokens.clone(), AuthLayer::new(tokens).connect_lazy(server.endpoint()).unwrap())
        });
        Arc::new(Self {
            server,
            faults,
            clients,
            calls: Default::default(),
            tally: Default::default(),
        })
    }

    fn count(&self, what: impl Into<String>, count: u64) {
        *self.tally.lock().unwrap().entry(what.into()).or_default() += count;
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name}?")))
}

fn tasks() -> usize {
    tokio::runtime::Handle::current().metrics().num_alive_tasks()
}

async fn run(seed: u64, length: Duration) {
    let (world, logs) = (World::start(seed).await, Logs::capture());
    let mut followers: Vec<_> =
        (0..4).map(|n| Follower::new(&world.clients[n % 2].1, n / 2 == 0)).collect();
    let (mut director, mut at_first_rest) = (episode::Director::new(seed), None);
    for phase in 0..PHASES {
        let (stop, end) = (Arc::new(AtomicBool::new(false)), Instant::now() + length / PHASES);
        let callers = (0..16).map(|n| {
            let (random, kind) = (fastrand::Rng::with_seed(seed + n as u64), Kind::ALL[n % 4]);
            tokio::spawn(workers::call(world.clone(), n / 8, kind, random, stop.clone()))
        });
        let callers = join_all(callers);
        let follow =
            |follower: Follower| tokio::spawn(follower.follow(world.clone(), stop.clone()));
        let following = join_all(followers.drain(..).map(follow));
        // Every fault comes up at least once, however short the run.
        while Instant::now() < end || !director.has_shown_all() {
            director.episode(&world).await;
            let logged = logs.take();
            assert_no_secret(&logged);
            world.count("log lines searched", logged.lines().count() as u64);
            world.server.auth().clear_history();
            world.server.notifier().clear_history();
        }
        stop.store(true, SeqCst);
        callers.await.into_iter().for_each(Result::unwrap);
        followers.extend(following.await.into_iter().map(Result::unwrap));

        // New connections, so that the buffers of old ones do not count.
        episode::rest(&world).await;
        assert_no_secret(&logs.take());
        let now = (tasks(), alloc::live());
        println!("phase {phase}: {} tasks, {} KiB", now.0, now.1 / 1024);
        let first = *at_first_rest.get_or_insert(now);
        assert!(now.0 <= first.0 + SPARE_TASKS && now.1 <= first.1 + SPARE_BYTES, "it grows");
    }

    assert_eq!(world.faults.spent_twice.load(SeqCst), 0, "refresh tokens were spent twice");
    world.count("refresh tokens spent", world.faults.spent.load(SeqCst));
    world.tally.lock().unwrap().iter().for_each(|(what, count)| println!("{count:>10}  {what}"));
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
