//! An episode ends the tokens in one way, under any mix of other faults, and waits for the recovery.
//!
//! Tokens end once in an episode: a call whose retry is revoked as well fails by design.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::sleep;
use tonic_reauth::testing::RejectionShape;

use crate::common::{Client, EARLY_SHAPES, promptly, say};
use crate::faults::Excuse;
use crate::{World, clock};

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Revocation,
    LoginRevocation,
    EarlyExpiry,
    ShortLifetime,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    SlowSource,
    FailingSource,
    PanickingSource,
    FailingStore,
    ClockJump,
    Restart,
}

const ENDINGS: [Ending; 4] =
    [Ending::Revocation, Ending::LoginRevocation, Ending::EarlyExpiry, Ending::ShortLifetime];
const FAULTS: [Fault; 6] = [
    Fault::SlowSource,
    Fault::FailingSource,
    Fault::PanickingSource,
    Fault::FailingStore,
    Fault::ClockJump,
    Fault::Restart,
];

pub(crate) struct Director {
    random: fastrand::Rng,
    episodes: usize,
}

impl Director {
    pub(crate) fn new(seed: u64) -> Self {
        Self { random: fastrand::Rng::with_seed(seed), episodes: 0 }
    }

    pub(crate) fn has_shown_all(&self) -> bool {
        self.episodes >= FAULTS.len()
    }

    fn millis(&mut self, most: u64) -> Duration {
        Duration::from_millis(self.random.u64(..=most))
    }

    pub(crate) async fn episode(&mut self, world: &World) {
        let (auth, faults) = (world.server.auth(), &world.faults);
        let ending = ENDINGS.get(self.episodes).copied().or(self.random.choice(ENDINGS)).unwrap();
        let mut mix = Vec::from(FAULTS);
        mix.retain(|fault| FAULTS.get(self.episodes) == Some(fault) || self.random.u8(..6) == 0);
        self.episodes += 1;
        world.count(format!("episodes of {ending:?}"), 1);

        let shape = self.random.choice(EARLY_SHAPES).unwrap();
        if shape == RejectionShape::AfterHeaders || ending == Ending::ShortLifetime {
            faults.begin(Excuse::Late);
        }
        faults.begin(Excuse::Cut);
        auth.set_rejection_shape(shape);
        if ending == Ending::ShortLifetime {
            auth.set_token_lifetime(Duration::from_millis(1200));
            renew(world).await;
        }
        for &fault in &mix {
            world.count(format!("episodes with {fault:?}"), 1);
            self.begin(world, fault);
        }
        sleep(self.millis(30)).await;
        match ending {
            Ending::Revocation => auth.revoke_tokens(),
            Ending::EarlyExpiry => auth.expire_tokens(),
            Ending::LoginRevocation => {
                auth.revoke_logins();
                faults.last_spent.lock().unwrap().clear();
            }
            Ending::ShortLifetime => sleep(Duration::from_millis(1200)).await,
        }
        sleep(self.millis(20)).await;
        if mix.contains(&Fault::Restart) {
            world.server.restart(self.millis(100)).await;
        }
        sleep(self.millis(150)).await;

        for switch in [&faults.source_fails, &faults.source_panics, &faults.store_fails] {
            switch.store(false, SeqCst);
        }
        auth.set_source_delay(Duration::ZERO);
        auth.set_token_lifetime(HOUR);
        if ending == Ending::ShortLifetime {
            renew(world).await;
        }
        recover(world).await;
        drop(promptly(world.calls.write()).await);
        faults.end_all();
        sleep(self.millis(50)).await;
    }

    fn begin(&mut self, world: &World, fault: Fault) {
        let switch = match fault {
            Fault::SlowSource => return world.server.auth().set_source_delay(self.millis(300)),
            Fault::ClockJump => {
                let hours = self.random.i32(1..50) * if self.random.bool() { 1 } else { -1 };
                if hours > 0 {
                    world.faults.begin(Excuse::Late);
                }
                return clock::jump(hours * 3600);
            }
            Fault::Restart => return world.faults.begin(Excuse::Restart),
            Fault::FailingSource => &world.faults.source_fails,
            Fault::PanickingSource => &world.faults.source_panics,
            Fault::FailingStore => &world.faults.store_fails,
        };
        world.faults.begin(Excuse::Outage);
        switch.store(true, SeqCst);
    }
}

async fn until(mut done: impl AsyncFnMut() -> bool) {
    promptly(async {
        while !done().await {
            sleep(Duration::from_millis(20)).await;
        }
    })
    .await;
}

/// Gives both clients tokens of the lifetime that is set now. A first refresh may join an older one,
/// and a second adopt the other client's token.
async fn renew(world: &World) {
    for (tokens, _) in &world.clients {
        for _ in 0..3 {
            until(async || tokens.refresh_and_get().await.is_ok()).await;
        }
    }
}

/// Waits until both clients can call and refresh again.
async fn recover(world: &World) {
    for (tokens, channel) in &world.clients {
        if world.faults.held_since(world.faults.now(), Excuse::Outage) {
            until(async || tokens.refresh_and_get().await.is_ok()).await;
        }
        until(async || Client::new(channel.clone()).unary(say("a")).await.is_ok()).await;
    }
}

pub(crate) async fn rest(world: &World) {
    world.server.drop_connections().await;
    recover(world).await;
    sleep(Duration::from_millis(200)).await;
    world.server.auth().clear_history();
    world.server.notifier().clear_history();
}
