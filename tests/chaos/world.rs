//! The server, the clients, and the count of what happened to them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::sleep;
use tonic::Status;
use tonic::transport::Channel;
use tonic_reauth::store::MemoryStore;
use tonic_reauth::testing::MockServer;
use tonic_reauth::{AuthLayer, AuthService, TokenManager};

use crate::common::{Client, promptly, say};
use crate::faults::{Faults, Faulty, assert_no_secret};
use crate::judge::{self, Call, Cause, Hole};
use crate::timeline::{Injected, Timeline};

const LOST: &str = "LOST: calls, streams and events that failed with no cause";

/// One client's channel.
#[derive(Clone)]
pub(crate) struct Route {
    pub(crate) channel: AuthService<Channel>,
    pub(crate) safe_to_repeat: bool,
}

pub(crate) struct World {
    pub(crate) server: MockServer,
    pub(crate) faults: Arc<Faults>,
    pub(crate) timeline: Timeline,
    /// Two clients that share a login, as two processes would.
    pub(crate) managers: [TokenManager; 2],
    /// Two for each client: one with the default settings, and one that marks its uploads.
    pub(crate) routes: [Route; 4],
    tally: Mutex<BTreeMap<String, u64>>,
    /// The failures with no cause that have not been printed yet.
    lost: Mutex<Vec<String>>,
}

impl World {
    pub(crate) async fn start(seed: u64) -> Arc<Self> {
        let (server, store) = (MockServer::start().await.unwrap(), MemoryStore::new());
        let faults = Arc::new(Faults::new(seed));
        let managers = [(); 2].map(|()| {
            TokenManager::builder(Faulty(server.auth().source(), faults.clone()))
                .store(Faulty(store.clone(), faults.clone()), "account")
                .build()
        });
        let routes = std::array::from_fn(|n| {
            let (mut layer, safe_to_repeat) = (AuthLayer::new(managers[n / 2].clone()), n % 2 == 1);
            if safe_to_repeat {
                layer = layer.safe_to_repeat("Echo/ClientStream").safe_to_repeat("Echo/Bidi");
            }
            Route { channel: layer.connect_lazy(server.endpoint()).unwrap(), safe_to_repeat }
        });
        let (timeline, tally, lost) = (Timeline::new(), Mutex::default(), Mutex::default());
        let world = Self { server, faults, timeline, managers, routes, tally, lost };
        for cause in Cause::ALL {
            world.count(format!("calls failed: {}", cause.describe()), 0);
        }
        world.count(LOST, 0);
        world.until_calls_work().await;
        Arc::new(world)
    }

    pub(crate) fn count(&self, what: impl Into<String>, count: u64) {
        *self.tally.lock().unwrap().entry(what.into()).or_default() += count;
    }

    pub(crate) fn call_failed(&self, call: &Call, status: &Status) {
        let (spans, now) = (self.timeline.spans(), self.timeline.now());
        assert_no_secret(&format!("{status} {status:?}"));
        match judge::cause(&spans, call, status, now) {
            Some(cause) => self.count(format!("calls failed: {}", cause.describe()), 1),
            None => self.lose(format!("at {now:.3?}, {call:?}: {status:?}")),
        }
    }

    /// Only a refused login may end a stream, and the source refuses none.
    pub(crate) fn stream_ended(&self, status: &Status) {
        assert_no_secret(&format!("{status} {status:?}"));
        self.lose(format!("at {:.3?}, a stream ended: {status:?}", self.timeline.now()));
    }

    pub(crate) fn events_missed(&self, hole: &Hole) {
        if judge::may_miss(&self.timeline.spans(), hole) {
            self.count("live events missed after a cut, with a gap reported", hole.events);
        } else {
            self.lose(format!("at {:.3?}, {hole:.3?}", self.timeline.now()));
        }
    }

    fn lose(&self, record: String) {
        self.count(LOST, 1);
        self.lost.lock().unwrap().push(record);
    }

    /// Prints the newly lost calls beside the last spell's faults, and keeps its log in a file.
    pub(crate) fn report_lost(&self, log: &str) {
        let lost = std::mem::take(&mut *self.lost.lock().unwrap());
        if lost.is_empty() {
            return;
        }
        let (process, seconds) = (std::process::id(), self.timeline.now().as_secs());
        let path = format!("{}/chaos-{process}-{seconds}.log", env!("CARGO_TARGET_TMPDIR"));
        std::fs::write(&path, log).unwrap();
        println!("{} lost; the log is in {path}", lost.len());
        lost.iter().take(8).for_each(|record| println!("  {record}"));
        let spans = self.timeline.spans();
        let spell = spans.iter().rposition(|span| span.what == Injected::Spell);
        for span in &spans[spell.unwrap_or_default()..] {
            println!("  {:.3?} to {:.3?}: {:?}", span.from, span.to, span.what);
        }
    }

    /// Prints the counts, and fails if anything was lost.
    pub(crate) fn conclude(&self) {
        let tally = self.tally.lock().unwrap();
        tally.iter().for_each(|(what, count)| println!("{count:>10}  {what}"));
        assert_eq!(tally[LOST], 0, "{LOST}");
    }

    pub(crate) async fn until_calls_work(&self) {
        for route in &self.routes {
            let mut client = Client::new(route.channel.clone());
            promptly(async {
                while client.unary(say("a")).await.is_err() {
                    sleep(Duration::from_millis(20)).await;
                }
            })
            .await;
        }
    }

    /// Starts over with new connections and no history. The callers must have stopped.
    pub(crate) async fn rest(&self) {
        self.report_lost("");
        self.server.drop_connections().await;
        self.until_calls_work().await;
        sleep(Duration::from_millis(200)).await;
        self.server.auth().clear_history();
        self.server.notifier().clear_history();
        self.timeline.clear();
        self.timeline.during(Injected::Rest, || ());
    }
}
