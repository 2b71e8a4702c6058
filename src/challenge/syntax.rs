//! Splits a `WWW-Authenticate` header (RFC 9110, section 11.6.1) into its words.
//!
//! Servers leave commas and quotes out, so any text is read as far as it makes sense.

use std::iter::Peekable;
use std::str::Chars;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Word {
    /// It starts a challenge. The `token68` of another scheme looks the same.
    Scheme(String),
    Parameter(String, String),
}

pub(super) fn words(text: &str) -> impl Iterator<Item = Word> {
    let mut text = text.chars().peekable();
    std::iter::from_fn(move || {
        take(&mut text, is_separator);
        text.peek()?;
        let name = word(&mut text, |own| !is_separator(own) && own != '=')?;
        take(&mut text, is_blank);
        if text.next_if_eq(&'=').is_none() {
            return Some(Word::Scheme(name));
        }
        take(&mut text, is_blank);
        Some(Word::Parameter(name, word(&mut text, |own| !is_separator(own))?))
    })
}

/// A quoted string, or else all that `is_bare`. `None` if the closing quote is missing.
fn word(text: &mut Peekable<Chars<'_>>, is_bare: fn(char) -> bool) -> Option<String> {
    if text.next_if_eq(&'"').is_none() {
        return Some(take(text, is_bare));
    }
    let mut word = String::new();
    loop {
        match text.next()? {
            '"' => return Some(word),
            '\\' => word.push(text.next()?),
            other => word.push(other),
        }
    }
}

fn take(text: &mut Peekable<Chars<'_>>, wanted: fn(char) -> bool) -> String {
    std::iter::from_fn(|| text.next_if(|&own| wanted(own))).collect()
}

fn is_blank(character: char) -> bool {
    matches!(character, ' ' | '\t')
}

fn is_separator(character: char) -> bool {
    character == ',' || is_blank(character)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const TOKEN: &str = "[A-Za-z0-9_.!#-]{1,6}";

    /// A word, and one of the ways to write it.
    fn spelt() -> impl Strategy<Value = (Word, String)> {
        let quoted = r#"([ -~é]|["\\,=]|error=|Bearer ){0,6}"#.prop_map(|value| {
            (format!("\"{}\"", value.replace('\\', r"\\").replace('"', "\\\"")), value)
        });
        let bare = "[A-Za-z0-9_+/]{1,6}={0,2}".prop_map(|value| (value.clone(), value));
        let parameter = (TOKEN, "[ \t]?=[ \t]?", prop_oneof![quoted, bare]).prop_map(
            |(name, equals, (text, value))| {
                (Word::Parameter(name.clone(), value), format!("{name}{equals}{text}"))
            },
        );
        prop_oneof![1 => TOKEN.prop_map(|name| (Word::Scheme(name.clone()), name)), 3 => parameter]
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_spelling_gives_the_words_back(parts in vec((spelt(), "[ \t,]{1,3}"), 0..6)) {
            let text: String = parts.iter().map(|((_, text), gap)| format!("{text}{gap}")).collect();
            let expected = Vec::from_iter(parts.into_iter().map(|((word, _), _)| word));
            prop_assert_eq!(Vec::from_iter(words(&text)), expected, "{}", text);
        }

        #[test]
        fn any_text_comes_to_an_end(text in r#"([a=, \t"\\]|\PC){0,30}"#) {
            prop_assert!(words(&text).take(100).count() <= text.len());
        }

        #[test]
        fn a_value_that_is_cut_off_is_left_out(value in "[a-z ,=]{0,9}") {
            let text = format!("Bearer error=\"{value}");
            prop_assert_eq!(Vec::from_iter(words(&text)), [Word::Scheme("Bearer".into())]);
        }
    }
}
