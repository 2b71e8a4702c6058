//! Counts gRPC messages in a stream of bytes.

/// A flag byte, then the length as four big-endian bytes.
const PREFIX: usize = 5;

/// The prefixes of this many messages do not count toward the replay limit. Without an end to that,
/// a stream of empty messages would be recorded for ever.
const FREE_PREFIXES: usize = 1024;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Framing {
    /// Messages begun.
    pub(super) messages: usize,
    bytes: usize,
    /// How much of the current prefix has been seen. Zero between messages and inside a payload.
    prefix_seen: u8,
    /// Inside a prefix, the length so far. Otherwise what is left of the payload.
    length: u32,
}

impl Framing {
    /// For bytes that are not gRPC. They count as the payload of a message that began before them.
    #[cfg(feature = "reqwest-middleware")]
    pub(super) fn none() -> Self {
        Self { length: u32::MAX, ..Self::default() }
    }

    #[inline(always)]
    pub(super) fn feed(&mut self, mut data: &[u8]) {
        self.bytes = self.bytes.saturating_add(data.len());
        // tonic gives whole messages.
        while (self.prefix_seen, self.length) == (0, 0)
            && let Some((&[_, ref length @ ..], rest)) = data.split_first_chunk::<PREFIX>()
            && let Some(rest) = rest.get(u32::from_be_bytes(*length) as usize..)
        {
            (self.messages, data) = (self.messages + 1, rest);
        }
        while let [byte, rest @ ..] = data {
            if self.prefix_seen == 0 && self.length > 0 {
                let skip = data.len().min(self.length as usize);
                self.length -= skip as u32;
                data = &data[skip..];
                continue;
            }
            match self.prefix_seen {
                0 => self.messages += 1,
                _ => self.length = self.length << 8 | u32::from(*byte),
            }
            self.prefix_seen = (self.prefix_seen + 1) % PREFIX as u8;
            data = rest;
        }
    }

    #[inline]
    pub(super) fn fits(&self, limit: usize) -> bool {
        self.bytes <= limit.saturating_add(PREFIX * self.messages.min(FREE_PREFIXES))
    }
}

#[cfg(test)]
pub(super) fn frame(payload: &[u8]) -> Vec<u8> {
    [&[0][..], &(payload.len() as u32).to_be_bytes(), payload].concat()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn fed(data: &[u8], chunk: usize) -> Framing {
        let mut framing = Framing::default();
        data.chunks(chunk).for_each(|chunk| framing.feed(chunk));
        framing
    }

    #[test]
    fn the_limit_spares_prefixes_but_not_without_end() {
        let two = fed(&frame(&[7; 10]).repeat(2), 100);
        assert!(two.fits(20) && !two.fits(19));
        assert!(fed(&frame(&[]).repeat(1024), 100).fits(0));
        assert!(!fed(&frame(&[]).repeat(1025), 100).fits(0));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn counts_messages_however_they_are_cut(
            messages in vec(vec(any::<u8>(), 0..600), 0..5),
            chunk in 1..700usize,
        ) {
            let bytes: Vec<u8> = messages.iter().flat_map(|message| frame(message)).collect();
            prop_assert_eq!(fed(&bytes, chunk).messages, messages.len());
        }

        #[test]
        fn any_bytes_count_the_same_in_any_chunks(bytes in vec(any::<u8>(), 0..200), chunk in 1..9usize) {
            prop_assert_eq!(fed(&bytes, chunk), fed(&bytes, 200));
        }
    }
}
