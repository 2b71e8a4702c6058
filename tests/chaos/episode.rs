//! Injects the faults. An episode ends the tokens up to three times, under any mix of other faults.
//!
//! A spell is a row of episodes that wait for nothing, so one call can meet them all. Most spells end
//! in time for every call to succeed. A few outlast the patience. A fixed calm follows each.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use tonic_reauth::SourceError;
use tonic_reauth::testing::RejectionShape;

use crate::clock;
use crate::common::EARLY_SHAPES;
use crate::judge::{PATIENCE, RECOVERY, SHORT_LIFETIME};
use crate::timeline::{Ending, Fault, Injected};
use crate::world::World;

/// With the recovery that follows it, this fits into the patience.
const SHORT_SPELL: Duration = Duration::from_millis(2500);
const LONG_SPELL: Duration = PATIENCE.saturating_add(Duration::from_secs(1));
const HOUR: Duration = Duration::from_secs(3600);

const ENDINGS: [Ending; 4] =
    [Ending::Revocation, Ending::LoginRevocation, Ending::EarlyExpiry, Ending::EarlyRefresh];
const FAULTS: [Fault; 14] = [
    Fault::SlowSource,
    Fault::FailingSource,
    Fault::PanickingSource,
    Fault::SourceBlip,
    Fault::FailingStore,
    Fault::FlakyStore,
    Fault::Lag,
    Fault::ProxyLacksKey,
    Fault::RevokedAtIssue,
    Fault::ShortLifetime,
    Fault::ClockAhead,
    Fault::ClockBack,
    Fault::GoAway,
    Fault::Restart,
];
/// Each of these stops every call, once the tokens have been revoked.
const LONG_FAULTS: [Fault; 4] =
    [Fault::FailingSource, Fault::FailingStore, Fault::ProxyLacksKey, Fault::Restart];
/// None of these cuts a stream, or keeps the next token from it.
const MILD_FAULTS: [Fault; 4] =
    [Fault::SlowSource, Fault::GoAway, Fault::ClockAhead, Fault::ClockBack];

pub(crate) struct Director {
    random: fastrand::Rng,
    spells: usize,
    /// The faults that no short spell has had yet.
    unseen: Vec<Fault>,
    /// The long spells take the faults in turn.
    next_long: usize,
}

impl Director {
    pub(crate) fn new(seed: u64) -> Self {
        let (random, next_long) =
            (fastrand::Rng::with_seed(seed), seed as usize % LONG_FAULTS.len());
        Self { random, spells: 0, unseen: FAULTS.into(), next_long }
    }

    pub(crate) fn has_shown_all(&self) -> bool {
        self.unseen.is_empty()
    }

    fn up_to(&mut self, most: Duration) -> Duration {
        most.mul_f64(self.random.f64())
    }

    pub(crate) async fn spell(&mut self, world: &World) {
        self.spells += 1;
        let is_long = self.spells % 6 == 3;
        world.timeline.begin(Injected::Spell);
        if is_long {
            self.long_spell(world).await;
        } else if self.spells % 6 == 2 {
            self.expiry_spell(world).await;
        } else {
            self.short_spell(world).await;
        }
        world.timeline.end(Injected::Spell, Duration::ZERO);
        if is_long {
            // The manager may be backing off. The judge limits how long that may take.
            world.until_calls_work().await;
        }
        sleep(RECOVERY).await;
    }

    async fn short_spell(&mut self, world: &World) {
        world.count("spells shorter than the patience", 1);
        let end = Instant::now() + SHORT_SPELL;
        // Many faults at once keep the calls waiting. With few, they get further before the next ending.
        let rarity = self.random.choice([8, 16, 64]).unwrap();
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            let most = if self.random.u8(..6) == 0 { left } else { left.min(SHORT_SPELL / 6) };
            let length = self.up_to(most).max(Duration::from_millis(50));
            let forced = self.unseen.pop();
            let mut mix = Vec::from(FAULTS);
            mix.retain(|&fault| Some(fault) == forced || self.random.u8(..rarity) == 0);
            self.unseen.retain(|fault| !mix.contains(fault));
            // A token that is issued at the episode's end is known by the spell's end.
            let lag = self.up_to(left.saturating_sub(length).min(Duration::from_secs(1)));
            self.episode(world, &mix, length, lag).await;
        }
    }

    /// After its start, tokens end only by expiring on time, so a stream with hand-over may miss nothing.
    async fn expiry_spell(&mut self, world: &World) {
        let fault = self.random.choice(MILD_FAULTS).unwrap();
        world.count(format!("spells of expiries alone, with {fault:?}"), 1);
        let (end, mix) = (Instant::now() + SHORT_SPELL, [Fault::ShortLifetime, fault]);
        mix.iter().for_each(|&fault| self.switch_on(world, fault, Duration::ZERO));
        // Moves every stream from its long-lived token to a short one.
        self.end_tokens(world, Ending::EarlyExpiry);
        sleep(self.up_to(SHORT_SPELL / 2)).await;
        self.strike(world, fault, Duration::ZERO).await;
        sleep_until(end).await;
        mix.iter().for_each(|&fault| switch_off(world, fault));
    }

    async fn long_spell(&mut self, world: &World) {
        let fault = LONG_FAULTS[self.next_long % LONG_FAULTS.len()];
        self.next_long += 1;
        world.count(format!("spells longer than the patience: {fault:?}"), 1);
        if fault == Fault::Restart {
            self.end_tokens(world, Ending::Revocation);
            return self.strike(world, fault, LONG_SPELL).await;
        }
        self.switch_on(world, fault, Duration::ZERO);
        self.end_tokens(world, Ending::Revocation);
        sleep(LONG_SPELL).await;
        switch_off(world, fault);
    }

    async fn episode(&mut self, world: &World, mix: &[Fault], length: Duration, lag: Duration) {
        let (auth, start) = (world.server.auth(), Instant::now());
        let shape = self.random.choice(EARLY_SHAPES).unwrap();
        if shape == RejectionShape::AfterHeaders {
            world.timeline.begin(Injected::HeadersFirst);
        }
        auth.set_rejection_shape(shape);
        for &fault in mix {
            world.count(format!("episodes with {fault:?}"), 1);
            self.switch_on(world, fault, lag);
        }

        let endings = self.random.u32(1..=3);
        for ending in 0..endings {
            sleep(self.up_to(length / 8)).await;
            let how = self.random.choice(ENDINGS).unwrap();
            self.end_tokens(world, how);
            if ending == 0 {
                for &fault in mix {
                    let downtime = self.up_to(length / 2);
                    self.strike(world, fault, downtime).await;
                }
            }
        }
        sleep_until(start + length).await;

        mix.iter().for_each(|&fault| switch_off(world, fault));
        auth.set_rejection_shape(RejectionShape::TrailersOnly);
        if shape == RejectionShape::AfterHeaders {
            world.timeline.end(Injected::HeadersFirst, Duration::ZERO);
        }
    }

    fn end_tokens(&mut self, world: &World, ending: Ending) {
        let auth = world.server.auth();
        world.count(format!("endings by {ending:?}"), 1);
        world.timeline.during(Injected::Ending(ending), || match ending {
            Ending::Revocation => auth.revoke_tokens(),
            Ending::EarlyExpiry => auth.expire_tokens(),
            Ending::EarlyRefresh => world.managers[self.random.usize(..2)].refresh(),
            Ending::LoginRevocation => {
                auth.revoke_logins();
                world.faults.last_spent.lock().unwrap().clear();
            }
        });
    }

    /// Injects a fault that happens once, just as the calls are being rejected.
    async fn strike(&mut self, world: &World, fault: Fault, downtime: Duration) {
        if lasts(fault) {
            return;
        }
        sleep(self.up_to(Duration::from_millis(5))).await;
        let hours = self.random.i32(1..50);
        world.timeline.begin(Injected::Fault(fault));
        match fault {
            Fault::ClockAhead => clock::jump(hours * 3600),
            Fault::ClockBack => clock::jump(hours * -3600),
            Fault::GoAway => world.server.go_away().await,
            _ => world.server.restart(downtime).await,
        }
        world.timeline.end(Injected::Fault(fault), Duration::ZERO);
    }

    fn switch_on(&mut self, world: &World, fault: Fault, lag: Duration) {
        if !lasts(fault) {
            return;
        }
        let auth = world.server.auth();
        world.timeline.begin(Injected::Fault(fault));
        match fault {
            Fault::SlowSource => auth.set_source_delay(self.up_to(Duration::from_millis(300))),
            Fault::SourceBlip => auth.fail_next_fetches(self.random.usize(1..=3), blip()),
            Fault::Lag => auth.set_token_lag(lag),
            Fault::RevokedAtIssue => auth.revoke_next_tokens(self.random.usize(1..=2)),
            Fault::ShortLifetime => auth.set_token_lifetime(SHORT_LIFETIME),
            _ => set_outage(world, fault, true),
        }
    }
}

fn lasts(fault: Fault) -> bool {
    !matches!(fault, Fault::ClockAhead | Fault::ClockBack | Fault::GoAway | Fault::Restart)
}

fn blip() -> SourceError {
    SourceError::transient("a blip")
}

fn switch_off(world: &World, fault: Fault) {
    if !lasts(fault) {
        return;
    }
    let auth = world.server.auth();
    match fault {
        Fault::SlowSource => auth.set_source_delay(Duration::ZERO),
        Fault::SourceBlip => auth.fail_next_fetches(0, blip()),
        Fault::Lag => auth.set_token_lag(Duration::ZERO),
        Fault::RevokedAtIssue => auth.revoke_next_tokens(0),
        Fault::ShortLifetime => auth.set_token_lifetime(HOUR),
        _ => set_outage(world, fault, false),
    }
    // The last short-lived token has yet to expire.
    let tail = if fault == Fault::ShortLifetime { SHORT_LIFETIME } else { Duration::ZERO };
    world.timeline.end(Injected::Fault(fault), tail);
}

fn set_outage(world: &World, fault: Fault, on: bool) {
    match fault {
        Fault::FailingSource => world.faults.source_fails.store(on, SeqCst),
        Fault::PanickingSource => world.faults.source_panics.store(on, SeqCst),
        Fault::FailingStore => world.faults.store_fails.store(on, SeqCst),
        Fault::FlakyStore => world.faults.store_is_flaky.store(on, SeqCst),
        Fault::ProxyLacksKey => world.server.auth().set_reject_new_tokens(on),
        _ => unreachable!("{fault:?} is no outage"),
    }
}
