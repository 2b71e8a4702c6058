//! What one seed holds in store for the feeds. All times are in milliseconds.

use fastrand::Rng;

/// The judge leaves out what is published later, which may still be on its way at the [`END`].
pub(super) const JUDGED: u64 = 45_000;
pub(super) const END: u64 = 60_000;

/// How long a replica takes to send a message.
#[derive(Clone, Copy, Debug)]
pub(super) struct Replica {
    pub(super) latency: u64,
    /// Each message takes up to this much longer, so that neighbours change places.
    pub(super) jitter: u64,
    /// Every nth message takes this much longer.
    pub(super) late: (u64, u64),
    pub(super) subscribes_after: u64,
    /// It sends no headers before its first message.
    pub(super) lazy: bool,
}

impl Replica {
    pub(super) fn longest_delay(self) -> u64 {
        self.latency + self.jitter + self.late.1
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Limit {
    None,
    /// The connection has room for so many calls. Others wait, as in HTTP/2.
    Connection(usize),
    /// A stream's new call ends its old one.
    Evicts,
    /// A stream's new call is refused while its old one is open.
    Refuses,
}

/// The login of one layer.
#[derive(Clone, Debug)]
pub(super) struct Login {
    pub(super) lifetime: u64,
    /// The number of a token that never works. The first is 0.
    pub(super) dead: Option<usize>,
    pub(super) revocation: Option<u64>,
}

#[derive(Clone, Debug)]
pub(super) struct Plan {
    /// The nth message is published at n times this.
    pub(super) tick: u64,
    pub(super) streams: usize,
    pub(super) replicas: [Replica; 2],
    pub(super) limit: Limit,
    /// The outer layer's comes first.
    pub(super) logins: Vec<Login>,
    pub(super) source_takes: u64,
}

fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

impl Plan {
    /// Whether the connection has less room than the manual asks for.
    pub(super) fn is_cramped(&self) -> bool {
        matches!(self.limit, Limit::Connection(room) if room < self.streams + 5)
    }

    pub(super) fn draw(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(!seed);
        let is_crowd = rng.u8(..8) == 0;
        let streams = if is_crowd { rng.usize(5..=16) } else { 1 };
        let tick = pick(rng, if is_crowd { &[400, 2000, 20_000] } else { &[50, 100, 400, 7000] });
        let mut replica = || Replica {
            latency: pick(rng, &[0, 0, 20, 300]),
            jitter: pick(rng, &[0, 0, 0, 200, 900]),
            late: (rng.u64(1..=5), pick(rng, &[0, 0, 100, 700, 3000])),
            subscribes_after: pick(rng, &[0, 0, 100]),
            lazy: rng.u8(..4) == 0,
        };
        let replicas = [replica(), replica()];
        let room = Limit::Connection(streams + 5);
        // With no headers, a call that waits for room looks like one that is served.
        let is_lazy = replicas.iter().any(|own| own.lazy);
        let full = if is_lazy { room } else { Limit::Connection(streams + rng.usize(..=1)) };
        let limit = pick(rng, &[Limit::None, room, room, full, Limit::Evicts, Limit::Refuses]);
        let logins = (0..rng.u8(1..=2)).map(|_| Login {
            lifetime: pick(rng, &[20_000, 26_000, 40_000, 70_000, 3_600_000]),
            dead: (rng.u8(..4) == 0).then(|| rng.usize(1..=2)),
            revocation: (rng.u8(..5) == 0).then(|| rng.u64(1000..JUDGED)),
        });
        let logins = logins.collect();
        Self { tick, streams, replicas, limit, logins, source_takes: pick(rng, &[0, 20, 200]) }
    }
}
