//! Text as editors, shells and other programs save it.

/// Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. `None` if it is none of them.
///
/// Without a mark, the encoding is known by the first character, which is ASCII in all that we read.
pub(crate) fn decode(bytes: &[u8]) -> Option<String> {
    try_decode(bytes).ok()
}

/// As [`decode`]. The error is the text before the first fault.
pub(crate) fn try_decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, rest) = bytes.as_chunks();
        collect(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest)
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let (units, rest) = bytes.as_chunks();
        collect(units.iter().copied().map(unit).map(char::from_u32), rest)
    };
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => match bytes.utf8_chunks().next() {
            Some(start) => collect(start.valid().chars().map(Some), start.invalid()),
            None => Ok(String::new()),
        },
    }
}

/// The characters without a leading mark. A `None` among them is a fault, and so is any `rest`.
fn collect(characters: impl Iterator<Item = Option<char>>, rest: &[u8]) -> Result<String, String> {
    let mut text = String::new();
    for character in characters.skip_while(|&character| character == Some('\u{feff}')) {
        let Some(character) = character else { return Err(text) };
        text.push(character);
    }
    if rest.is_empty() { Ok(text) } else { Err(text) }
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
            let wide = [u32::to_le_bytes, u32::to_be_bytes]
                .map(|unit| marked.chars().map(u32::from).flat_map(unit).collect::<Vec<u8>>());
            for bytes in [marked.as_bytes(), &little, &big, &wide[0], &wide[1]] {
                prop_assert_eq!(decode(bytes), Some(text.clone()));
            }
        }

        #[test]
        fn no_bytes_panic_or_keep_a_mark(bytes: Vec<u8>) {
            prop_assert!(!decode(&bytes).unwrap_or_default().starts_with('\u{feff}'), "a mark");
        }
    }
}
