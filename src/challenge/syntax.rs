//! Splits a `WWW-Authenticate` header (RFC 9110, section 11.6.1) into its words.
//!
//! Servers leave commas and quotes out, so any text is read as far as it makes sense.

use serde_json::{Deserializer, Value};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Word {
    /// It starts a challenge. The `token68` of another scheme looks the same.
    Scheme(String),
    Parameter(String, String),
}

pub(super) fn words(mut text: &str) -> impl Iterator<Item = Word> {
    std::iter::from_fn(move || {
        text = Some(text.trim_start_matches(is_separator)).filter(|rest| !rest.is_empty())?;
        let name = word(&mut text, |own| is_separator(own) || own == '=')?;
        let Some(rest) = text.trim_start_matches(is_blank).strip_prefix('=') else {
            return Some(Word::Scheme(name));
        };
        text = rest.trim_start_matches(is_blank);
        Some(Word::Parameter(name, word(&mut text, is_separator)?))
    })
}

/// Takes a quoted string off `text`, or else all up to its `end`. `None` if the closing quote is missing.
fn word(text: &mut &str, end: fn(char) -> bool) -> Option<String> {
    let Some(quoted) = text.strip_prefix('"') else {
        let len = json_len(text).or_else(|| text.find(end));
        let (word, rest) = text.split_at(len.unwrap_or(text.len()));
        *text = rest;
        return Some(word.to_owned());
    };
    let (mut word, mut rest) = (String::new(), quoted.chars());
    loop {
        match rest.next()? {
            '"' => break,
            '\\' => word.push(rest.next()?),
            other => word.push(other),
        }
    }
    *text = rest.as_str();
    Some(word)
}

/// The length of the JSON object that `text` starts with. Entra's older guides write `claims` like that.
fn json_len(text: &str) -> Option<usize> {
    let mut values = Deserializer::from_str(text).into_iter::<Value>();
    (text.starts_with('{') && values.next()?.is_ok()).then(|| values.byte_offset())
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
        let bare = r#"[A-Za-z0-9_+/]{1,6}={0,2}|\{"[a }]": ?\[1, "[,={]"\]\}"#
            .prop_map(|value| (value.clone(), value));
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
        fn any_text_comes_to_an_end(text in r#"([a=, \t"\\{}:]|\PC){0,30}"#) {
            prop_assert!(words(&text).take(100).count() <= text.len());
        }

        #[test]
        fn a_value_that_is_cut_off_is_left_out(value in "[a-z ,=]{0,9}") {
            let text = format!("Bearer error=\"{value}");
            prop_assert_eq!(Vec::from_iter(words(&text)), [Word::Scheme("Bearer".into())]);
        }
    }
}
