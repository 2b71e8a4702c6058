//! The frames of a streaming request that an attempt has yet to send, or may have to send again.

use std::collections::VecDeque;

use bytes::Bytes;

/// A frame keeps all of its encoder's buffer alive, and a tiny one costs more to list than it holds. So
/// beyond this much, which the transport is likely to hold as well, older frames are packed together.
const LOOSE_BYTES: usize = 1024 * 1024;
const LOOSE_FRAMES: usize = 1024;

#[derive(Default)]
pub(super) struct Frames {
    list: VecDeque<Bytes>,
    /// The index of the next frame to send. Those before it are kept for a replay.
    next: usize,
    /// How many frames at the front are packed, and the bytes in the others.
    packed: usize,
    loose_bytes: usize,
}

impl Frames {
    pub(super) fn push(&mut self, data: Bytes) {
        self.loose_bytes = self.loose_bytes.saturating_add(data.len());
        self.list.push_back(data);
        let sent = self.next.saturating_sub(self.packed);
        if sent > 0 && (self.loose_bytes > LOOSE_BYTES || sent > LOOSE_FRAMES) {
            self.pack(sent.div_ceil(8));
        }
    }

    /// Joins the oldest `count` loose frames. One alone is large, and is not copied.
    fn pack(&mut self, count: usize) {
        let mut run: Vec<_> = self.list.drain(self.packed..self.packed + count).collect();
        let joined = if count == 1 { run.remove(0) } else { run.concat().into() };
        self.loose_bytes -= joined.len();
        self.list.insert(self.packed, joined);
        self.packed += 1;
        self.next -= count - 1;
    }

    /// The next frame, which is kept for a replay if `keep` is set.
    pub(super) fn next(&mut self, keep: bool) -> Option<Bytes> {
        if !keep {
            return self.list.pop_front();
        }
        let data = self.list.get(self.next)?.clone();
        self.next += 1;
        Some(data)
    }

    pub(super) fn rewind(&mut self) {
        self.next = 0;
    }

    /// Frees what has been sent. From now on nothing may be kept.
    pub(super) fn forget_sent(&mut self) {
        self.list.drain(..std::mem::take(&mut self.next));
        self.list.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends `count` frames of `size` bytes, and returns the last one.
    fn record(frames: &mut Frames, count: usize, size: usize) -> Bytes {
        let mut send = |n| {
            frames.push(vec![n as u8; size].into());
            frames.next(true).unwrap()
        };
        (0..count).map(&mut send).reduce(|_, last| last).unwrap()
    }

    #[test]
    fn packing_shortens_the_list_and_changes_no_byte() {
        for (count, size, listed) in
            [(1025, 1, 1025), (20_000, 1, 1056), (32, 32_768, 32), (128, 32_768, 56)]
        {
            let mut frames = Frames::default();
            record(&mut frames, count, size);
            assert_eq!(frames.list.len(), listed, "{count} of {size}");
            frames.rewind();
            frames.push(Bytes::from_static(b"end"));
            let sent = (0..count).flat_map(|n| vec![n as u8; size]).chain(*b"end");
            assert!(std::iter::from_fn(|| frames.next(true)).flatten().eq(sent));
        }
    }

    #[test]
    fn a_frame_that_is_over_the_limit_alone_is_not_copied() {
        let mut frames = Frames::default();
        let large = record(&mut frames, 1, 2 * LOOSE_BYTES);
        record(&mut frames, 3, 1);
        assert_eq!((frames.list[0].as_ptr(), frames.packed), (large.as_ptr(), 1));
    }
}
