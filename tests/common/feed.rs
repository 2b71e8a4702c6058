//! Reads a feed that keeps no history, in several ways at once, while its tokens expire.
//!
//! Every millisecond the server publishes on [`TICKS`], and then on one of [`SIDES`] in turn. So an event's
//! topic and number give its place in the server's order.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{BoxStream, StreamExt as _};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tonic::Status;
use tonic::transport::{Channel, Endpoint};
use tonic_reauth::stream::{NotifierStream, ReconnectingStream, StreamHandle, Subscriptions};
use tonic_reauth::testing::proto::notifier_client::NotifierClient;
use tonic_reauth::testing::proto::subscribe_request::Change;
use tonic_reauth::testing::proto::{Event, SubscribeRequest, Subscription};
use tonic_reauth::{AuthLayer, AuthService, TokenManager, TokenSource, source_fn};

use super::promptly;

pub(crate) const TICKS: &str = "ticks";
pub(crate) const SIDES: [&str; 4] = ["0", "1", "2", "3"];
/// A hand-over has half of this, which has to outlast the stalls of a busy machine.
pub(crate) const LIFETIME: Duration = Duration::from_secs(2);
const EXPIRIES: u64 = 50;

pub(crate) fn event_id(event: &Event) -> Option<(String, u64)> {
    Some((event.topic.clone(), event.sequence))
}

/// The events of one topic, with no cursor.
pub(crate) fn live_watch(
    channel: &AuthService<Channel>,
    topic: &'static str,
) -> ReconnectingStream<Event> {
    let client = NotifierClient::new(channel.clone());
    ReconnectingStream::new(move || {
        let mut client = client.clone();
        async move { client.watch(Subscription { topic: topic.into(), after: 0 }).await }
    })
}

/// The events of whatever is subscribed to, with no cursor.
pub(crate) fn live_notifier(channel: &AuthService<Channel>) -> NotifierStream<String, Event> {
    let client = NotifierClient::new(channel.clone());
    let request = |change| SubscribeRequest { change: Some(change) };
    NotifierStream::builder()
        .subscribe(move |topic: String, _| {
            request(Change::Subscribe(Subscription { topic, after: 0 }))
        })
        .unsubscribe(move |topic| request(Change::Unsubscribe(topic)))
        .open(move |requests, _| {
            let mut client = client.clone();
            async move { client.subscribe(requests).await }
        })
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reader {
    Watch,
    /// Follows three topics throughout, and swaps between two more all the time.
    Notifier,
    /// Takes 900 messages a second. It falls several tokens behind, and stays within `hand_over_buffer`.
    Slow,
    WithoutHandOver,
}

#[derive(Debug, Default)]
struct Tally {
    received: u64,
    lost: u64,
    repeated: u64,
    reordered: u64,
    /// Late events of a swapped topic. The server can put a swap into effect on the second call before the
    /// first, and what only that call has brought comes at the switch. Within a subscription, a late event
    /// would count as lost.
    at_an_edge: u64,
    swaps: u64,
    hand_overs: u64,
    gaps: u64,
}

/// Numbers of [`TICKS`]: the newest that any reader has, and the one at which all stop.
struct Progress {
    newest: AtomicU64,
    end: AtomicU64,
}

/// Fails unless hand-over loses, repeats and reorders nothing, and a stream without it loses something.
pub(crate) async fn read_through_expiries(
    endpoint: Endpoint,
    source: impl TokenSource,
    readers: &[Reader],
) {
    let (source, (issued, mut expiries)) = (Arc::new(source), mpsc::unbounded_channel());
    let tokens = TokenManager::builder(source_fn(move |request| {
        let (source, issued) = (source.clone(), issued.clone());
        async move {
            source.fetch(request).await.inspect(|_| _ = issued.send(Instant::now() + LIFETIME))
        }
    }))
    .build();
    let progress = Arc::new(Progress { newest: 0.into(), end: u64::MAX.into() });
    let reading = Vec::from_iter(readers.iter().map(|&reader| {
        let channel = AuthLayer::new(tokens.clone()).connect_lazy(endpoint.clone()).unwrap();
        tokio::spawn(read(reader, channel, progress.clone()))
    }));
    for _ in 0..EXPIRIES {
        sleep_until(promptly(expiries.recv()).await.unwrap()).await;
    }
    progress.end.store(progress.newest.load(SeqCst) + 100, SeqCst);

    let tallies = Vec::from_iter(join_all(reading).await.into_iter().map(Result::unwrap));
    for (reader, tally) in readers.iter().zip(&tallies) {
        println!("{EXPIRIES} expiries, {reader:?}: {tally:?}");
    }
    for (&reader, tally) in readers.iter().zip(tallies) {
        assert_eq!((tally.repeated, tally.reordered), (0, 0), "{reader:?}");
        if reader == Reader::WithoutHandOver {
            assert!(tally.lost > 0 && tally.gaps > 0 && tally.hand_overs == 0, "{tally:?}");
        } else {
            assert_eq!((tally.lost, tally.gaps), (0, 0), "{reader:?}");
            assert!(tally.hand_overs >= EXPIRIES, "{reader:?}: {tally:?}");
        }
    }
}

type Opened = (StreamHandle, BoxStream<'static, Result<Event, Status>>, Option<Swapper>);

fn open(reader: Reader, channel: &AuthService<Channel>) -> Opened {
    let watch = match reader {
        Reader::WithoutHandOver => live_watch(channel, TICKS),
        Reader::Watch | Reader::Slow => live_watch(channel, TICKS).hand_over(event_id),
        Reader::Notifier => {
            let events = live_notifier(channel).hand_over(event_id);
            let topics = events.subscriptions();
            for topic in [TICKS, SIDES[0], SIDES[1], SIDES[2]] {
                topics.subscribe(topic);
            }
            let swapper = Swapper { topics, pair: [SIDES[2], SIDES[3]], run: 0, waited: 0 };
            return (events.handle(), events.boxed(), Some(swapper));
        }
    };
    (watch.handle(), watch.boxed(), None)
}

async fn read(reader: Reader, channel: AuthService<Channel>, progress: Arc<Progress>) -> Tally {
    let (handle, mut events, mut swapper) = open(reader, &channel);
    let (start, mut tally) = (Instant::now(), Tally::default());
    let (mut places, mut newest) = (BTreeSet::new(), HashMap::<String, u64>::new());
    while newest.get(TICKS).is_none_or(|&tick| tick < progress.end.load(SeqCst)) {
        let event = promptly(events.next()).await.unwrap().unwrap();
        tally.received += 1;
        let place = place(&event);
        if !places.insert(place) {
            tally.repeated += 1;
        } else if places.last() != Some(&place) {
            let is_swapped = swapper.as_ref().is_some_and(|own| own.pair.contains(&&*event.topic));
            *if is_swapped { &mut tally.at_an_edge } else { &mut tally.reordered } += 1;
        }
        let last = newest.entry(event.topic.clone()).or_insert(event.sequence);
        let (first, skipped) = (*last == event.sequence, event.sequence.saturating_sub(*last + 1));
        *last = event.sequence.max(*last);
        if !swapper.as_mut().is_some_and(|s| s.starts_anew(&event, first || skipped > 0)) {
            tally.lost += skipped;
        }
        tally.swaps += u64::from(swapper.as_mut().is_some_and(|s| s.swap_if_due(tally.swaps)));

        if event.topic == TICKS {
            progress.newest.fetch_max(event.sequence, SeqCst);
        }
        if reader == Reader::Slow && progress.end.load(SeqCst) == u64::MAX {
            sleep_until(start + Duration::from_micros(1111 * tally.received)).await;
        }
    }
    Tally { hand_overs: handle.hand_over_count(), gaps: handle.gap_count(), ..tally }
}

fn place(event: &Event) -> u64 {
    match SIDES.iter().position(|&side| side == event.topic) {
        Some(side) => 2 * (4 * (event.sequence - 1) + side as u64) + 1,
        None => 2 * (event.sequence - 1),
    }
}

/// Follows one topic of a pair for a few events, and then the other.
struct Swapper {
    topics: Subscriptions<String>,
    /// The topic that is followed comes first.
    pair: [&'static str; 2],
    /// Its events since the subscription took effect, and the events of all topics since it was made.
    run: u64,
    waited: u64,
}

impl Swapper {
    /// Whether this event is the first of a subscription, which alone may come after a hole.
    fn starts_anew(&mut self, event: &Event, after_hole: bool) -> bool {
        self.waited += 1;
        assert!(self.waited < 10_000, "a change of topics never took effect");
        let counts = event.topic == self.pair[0] && (self.run > 0 || after_hole);
        self.run += u64::from(counts);
        counts && self.run == 1
    }

    /// The runs differ in length, so that swaps fall on every step of a hand-over.
    fn swap_if_due(&mut self, swaps: u64) -> bool {
        let due = self.run >= 3 + swaps % 5;
        if due {
            assert!(self.topics.unsubscribe(self.pair[0]) && self.topics.subscribe(self.pair[1]));
            self.pair.reverse();
            (self.run, self.waited) = (0, 0);
        }
        due
    }
}
