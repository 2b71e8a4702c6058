//! Lets only a few hand-overs overlap at once, since each takes one more of its connection's streams.
//!
//! No client can see which calls share a connection, or how many the server allows. So streams take turns if
//! they share a layer's service, and also if they move to the same token.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::rt::Mutex;

const FEW: usize = 4;

/// A longer line gets more turns at once, so that it needs no more rounds than this.
const MOST_ROUNDS: usize = 10;

pub(crate) struct Turns {
    permits: Arc<Semaphore>,
    line: Mutex<Line>,
}

struct Line {
    /// With those whose turn it is.
    length: usize,
    at_once: usize,
}

/// A stream's places in line, from when it has seen a new token until it has moved.
pub(crate) struct Places(Vec<Arc<Turns>>);

/// It ends when this is dropped.
pub(crate) type Turn = Vec<OwnedSemaphorePermit>;

impl Default for Turns {
    fn default() -> Self {
        let line = Mutex::new(Line { length: 0, at_once: FEW });
        Self { permits: Arc::new(Semaphore::new(FEW)), line }
    }
}

impl Places {
    /// All streams must name a service's line before a token's, or two could wait for each other.
    pub(crate) fn join(lines: impl IntoIterator<Item = Arc<Turns>>) -> Self {
        let places = Self(lines.into_iter().collect());
        for turns in &places.0 {
            let mut line = turns.line.lock();
            line.length += 1;
            if line.length > line.at_once * MOST_ROUNDS {
                line.at_once += 1;
                turns.permits.add_permits(1);
            }
        }
        places
    }

    pub(crate) fn turn(&self) -> impl Future<Output = Turn> + use<> {
        let lines = self.0.clone();
        async move {
            let mut turn = Turn::new();
            for turns in lines {
                turn.extend(turns.permits.clone().acquire_owned().await);
            }
            turn
        }
    }

    /// How many turns in a row the longest line still needs.
    pub(crate) fn rounds(&self) -> u32 {
        let lines = self.0.iter().map(|turns| turns.line.lock());
        lines.map(|line| line.length.div_ceil(line.at_once) as u32).max().unwrap_or(1)
    }
}

impl Drop for Places {
    fn drop(&mut self) {
        for turns in &self.0 {
            let mut line = turns.line.lock();
            line.length -= 1;
            if line.length == 0 {
                line.at_once -= turns.permits.forget_permits(line.at_once - FEW);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt as _;

    use super::*;

    #[test]
    fn four_or_a_tenth_of_a_line_have_their_turn_at_once() {
        for (length, at_once, rounds) in
            [(1, 1, 1), (4, 4, 1), (5, 4, 2), (41, 5, 9), (1000, 100, 10)]
        {
            let shared = Arc::new(Turns::default());
            let join = |_| Places::join([Arc::default(), shared.clone()]);
            let mut line = Vec::from_iter((0..length).map(join));
            let turns = Vec::from_iter(line.iter().filter_map(|own| own.turn().now_or_never()));
            assert_eq!((turns.len(), line[0].rounds()), (at_once, rounds));
            drop(turns);
            line.truncate(1);
            assert!(line[0].rounds() == 1 && line[0].turn().now_or_never().is_some());
            line.clear();
            assert_eq!(shared.permits.available_permits(), FEW);
        }
    }
}
