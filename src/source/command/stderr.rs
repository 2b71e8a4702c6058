//! The end of a program's error output, made fit for an error message.

use tokio::io::AsyncReadExt as _;
use tokio::process::ChildStderr;

use crate::text;
use crate::token::redact;

/// How many bytes are kept. Programs explain themselves last.
const KEPT: usize = 2048;

/// A word of the standard output that is this long may be a token.
const MIN_TOKEN: usize = 12;

#[derive(Default)]
pub(super) struct Stderr {
    tail: Vec<u8>,
    is_cut: bool,
}

impl Stderr {
    /// Reads to the end of `pipe`, so that the program never waits for room in it.
    pub(super) async fn read(&mut self, pipe: &mut Option<ChildStderr>) {
        let Some(pipe) = pipe else { return };
        let mut chunk = vec![0; 8192];
        while let Ok(length @ 1..) = pipe.read(&mut chunk).await {
            self.push(&chunk[..length]);
        }
    }

    fn push(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
        let excess = self.tail.len().saturating_sub(KEPT);
        self.tail.drain(..excess);
        self.is_cut |= excess > 0;
    }

    /// One line, without what the program also printed to `stdout`, as a traced script does.
    pub(super) fn line(&self, stdout: &[u8]) -> String {
        let [stdout, stderr] = [stdout, &self.tail].map(|bytes| {
            text::decode(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes).into_owned())
        });
        let is_gap = |char: char| char.is_whitespace() || char.is_control();
        let words = stdout.split(|char| is_gap(char) || char == '"');
        let mut secrets: Vec<_> = words.filter(|word| word.len() >= MIN_TOKEN).collect();
        secrets.push(stdout.trim());
        // The word that was cut may be the end of a secret, which would not be recognised.
        let whole = stderr.trim_start_matches(|char| self.is_cut && !is_gap(char));
        let shown = redact(whole, &secrets);
        shown.split(is_gap).filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_part_of_the_token_is_shown_wherever_the_cut_falls(
            token in "Z{12,60}",
            noise in "[a-z \n\u{1b}é]{0,40}",
            filler in KEPT - 120..KEPT,
        ) {
            let mut stderr = Stderr::default();
            stderr.push(format!("+ echo {token} {noise}{} why", " ".repeat(filler)).as_bytes());
            let line = stderr.line(format!(r#"{{"token":"{token}"}}"#).as_bytes());
            prop_assert!(line.ends_with("why") && !line.contains(['Z', '\n', '\u{1b}']), "{}", line);
        }
    }
}
