//! The reconnecting streams. Each publishes to a topic of its own, and reads it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures_util::StreamExt as _;
use futures_util::stream::BoxStream;
use tokio::time::{MissedTickBehavior, interval};
use tonic::Status;
use tonic::transport::Channel;
use tonic_reauth::AuthService;
use tonic_reauth::stream::StreamHandle;
use tonic_reauth::testing::proto::Event;

use crate::common::feed::{live_notifier, live_watch};
use crate::common::{hasty, notifier, watch};
use crate::judge::Hole;
use crate::world::World;

const HANG: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Feed {
    Resumed,
    ResumedWithHandOver,
    /// The topic keeps no history.
    LiveWithHandOver,
}

pub(crate) struct Follower {
    feed: Feed,
    topic: &'static str,
    events: BoxStream<'static, Result<Event, Status>>,
    handle: StreamHandle,
    last: Delivered,
    /// When each event after the last delivered one was published.
    published: VecDeque<Duration>,
}

#[derive(Default)]
struct Delivered {
    sequence: u64,
    published: Duration,
    /// The handle's count at that time.
    gaps: u64,
}

/// An id with no heap of its own. A stream keeps more ids for a while after a hand-over, and a phase that
/// ended in that time would otherwise seem to have leaked.
fn sequence(event: &Event) -> Option<u64> {
    Some(event.sequence)
}

impl Follower {
    pub(crate) fn new(
        world: &World,
        channel: &AuthService<Channel>,
        feed: Feed,
        subscribes: bool,
    ) -> Self {
        let topic: &str = format!("{}", fastrand::u64(..)).leak();
        world.server.notifier().set_live_only(topic, feed == Feed::LiveWithHandOver);
        let (handle, events) = if subscribes {
            let events = match feed {
                Feed::Resumed => notifier(channel),
                Feed::ResumedWithHandOver => notifier(channel).hand_over(sequence),
                Feed::LiveWithHandOver => live_notifier(channel).hand_over(sequence),
            };
            events.subscriptions().subscribe(topic.to_owned());
            (events.handle(), events.policy(hasty()).boxed())
        } else {
            let events = match feed {
                Feed::Resumed => watch(channel, topic),
                Feed::ResumedWithHandOver => watch(channel, topic).hand_over(sequence),
                Feed::LiveWithHandOver => live_watch(channel, topic).hand_over(sequence),
            };
            (events.handle(), events.policy(hasty()).boxed())
        };
        Self { feed, topic, events, handle, last: Delivered::default(), published: VecDeque::new() }
    }

    /// Goes on after `stop` until it has caught up.
    pub(crate) async fn follow(mut self, world: Arc<World>, stop: Arc<AtomicBool>) -> Self {
        let mut ticks = interval(Duration::from_millis(2));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while !(stop.load(SeqCst) && self.published.is_empty()) {
            tokio::select! {
                _ = ticks.tick() => self.publish(&world),
                event = self.events.next() => match event {
                    Some(Ok(event)) => self.check(&world, event.sequence),
                    ending => {
                        let status = ending.and_then(Result::err).unwrap_or(Status::ok("no error"));
                        world.stream_ended(&status);
                        break;
                    }
                },
            }
        }
        // The backlog of an outage is not the library's memory.
        self.published.shrink_to_fit();
        self
    }

    fn publish(&mut self, world: &World) {
        let now = world.timeline.now();
        self.published.push_back(now);
        world.server.notifier().publish(self.topic, 1);
        assert!(
            now - self.published[0] < HANG,
            "{:?} hung: {:?}",
            self.feed,
            self.handle.last_error()
        );
    }

    fn check(&mut self, world: &World, sequence: u64) {
        let (feed, last) = (self.feed, &self.last);
        assert!(sequence > last.sequence, "{feed:?}: {sequence} came after {}", last.sequence);
        let missed = sequence - last.sequence - 1;
        let published = self.published.drain(..=missed as usize).next_back().unwrap();
        let gaps = self.handle.gap_count();
        if feed != Feed::LiveWithHandOver {
            assert_eq!(missed, 0, "{feed:?}: events are missing before {sequence}");
        } else if missed > 0 && last.sequence > 0 {
            let reported = gaps > last.gaps;
            world.events_missed(&Hole {
                events: missed,
                from: last.published,
                to: published,
                reported,
            });
        }
        world.count("events, each once and in order", 1);
        self.last = Delivered { sequence, published, gaps };
    }

    pub(crate) fn conclude(&self, world: &World) {
        let hand_overs = self.handle.hand_over_count();
        world.count(format!("hand-overs: {:?}", self.feed), hand_overs);
        assert_eq!(hand_overs == 0, self.feed == Feed::Resumed, "{:?}", self.feed);
    }
}
