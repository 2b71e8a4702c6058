//! Text as editors, shells and other programs save it.

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. `None` if it is neither.
///
/// Without a mark, UTF-16 is known by its first character, which is ASCII in all that we read.
pub(crate) fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
    };
    let text: String = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).ok()?.to_owned(),
    };
    Some(text.trim_start_matches('\u{feff}').to_owned())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_encoding_reads_the_same(text in "[ -~][^\0]{0,20}", mark in "\u{feff}?") {
            let marked = mark + &text;
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &little, &big] {
                prop_assert_eq!(decode(bytes), Some(text.clone()));
            }
        }

        #[test]
        fn no_bytes_panic_or_keep_a_mark(bytes: Vec<u8>) {
            prop_assert!(!decode(&bytes).unwrap_or_default().starts_with('\u{feff}'), "a mark");
        }
    }
}
