//! A text of any length, in entries of limited size.
//!
//! A short text is one entry. A long one is cut into parts, and its entry says how many there are and
//! in which of two slots. New parts go to the other slot, so that writing the entry switches from
//! the whole old text to the whole new one.

use serde_json::{Value, json};

use super::vault::Vault;
use crate::token::BoxError;

/// Windows allows 2,560 bytes.
const PART: usize = 2048;

/// The slot and the number of parts, if `entry` points to parts.
fn pointer(entry: &[u8]) -> Option<(u64, u64)> {
    let entry: Value = serde_json::from_slice(entry).ok()?;
    Some((entry.get("slot")?.as_u64()?, entry.get("parts")?.as_u64()?))
}

fn part(name: &str, slot: u64, index: u64) -> String {
    format!("{name}#{slot}.{index}")
}

pub(super) fn read(vault: &dyn Vault, name: &str) -> Result<Option<String>, BoxError> {
    let Some(mut bytes) = vault.get(name)? else { return Ok(None) };
    if let Some((slot, parts)) = pointer(&bytes) {
        bytes.clear();
        for index in 0..parts {
            let Some(part) = vault.get(&part(name, slot, index))? else {
                tracing::warn!(name, index, "a part of a keychain entry is missing");
                return Ok(None);
            };
            bytes.extend(part);
        }
    }
    Ok(Some(String::from_utf8_lossy(&bytes).into_owned()))
}

/// Replaces the record with `text`, which is ASCII, or deletes it.
pub(super) fn write(vault: &dyn Vault, name: &str, text: Option<&str>) -> Result<(), BoxError> {
    let old = vault.get(name)?.and_then(|entry| pointer(&entry));
    let slot = u64::from(old.is_some_and(|(slot, _)| slot == 0));
    let mut parts = 0;
    match text.map(str::as_bytes) {
        Some(long) if long.len() > PART => {
            for chunk in long.chunks(PART) {
                vault.set(&part(name, slot, parts), Some(chunk))?;
                parts += 1;
            }
            let entry = json!({ "slot": slot, "parts": parts }).to_string();
            vault.set(name, Some(entry.as_bytes()))?;
        }
        short => vault.set(name, short)?,
    }
    sweep(vault, name, slot, parts)?;
    sweep(vault, name, 1 - slot, 0)
}

/// Deletes a slot's parts from `first` on. Going backwards leaves no gap for a crash to hide any behind.
fn sweep(vault: &dyn Vault, name: &str, slot: u64, first: u64) -> Result<(), BoxError> {
    let mut end = first;
    while vault.get(&part(name, slot, end))?.is_some() {
        end += 1;
    }
    (first..end).rev().try_for_each(|index| vault.set(&part(name, slot, index), None))
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};
    use std::collections::BTreeMap;

    use super::*;

    /// Has the size limit of Windows, and dies after a number of writes.
    #[derive(Default)]
    struct Fake {
        entries: RefCell<BTreeMap<String, Vec<u8>>>,
        writes_left: Cell<usize>,
    }

    impl Vault for Fake {
        fn get(&self, name: &str) -> Result<Option<Vec<u8>>, BoxError> {
            Ok(self.entries.borrow().get(name).cloned())
        }

        fn set(&self, name: &str, value: Option<&[u8]>) -> Result<(), BoxError> {
            self.writes_left.set(self.writes_left.get().checked_sub(1).ok_or("died")?);
            assert!(value.unwrap_or_default().len() <= 2560);
            match value {
                Some(value) => self.entries.borrow_mut().insert(name.to_owned(), value.to_vec()),
                None => self.entries.borrow_mut().remove(name),
            };
            Ok(())
        }
    }

    #[test]
    fn a_crash_at_any_write_leaves_the_old_text_or_the_new_and_no_litter_for_long() {
        let lengths = [1, PART, PART + 1, 5 * PART];
        for (old, new) in lengths.into_iter().flat_map(|old| lengths.map(|new| (old, new))) {
            let (old, new) = ("o".repeat(old), "n".repeat(new));
            for writes in 0..12 {
                let vault = Fake { writes_left: usize::MAX.into(), ..Fake::default() };
                write(&vault, "a", Some(&old)).unwrap();
                vault.writes_left.set(writes);
                let done = write(&vault, "a", Some(&new)).is_ok();
                let found = read(&vault, "a").unwrap().unwrap();
                assert!(found == new || (!done && found == old));

                vault.writes_left.set(usize::MAX);
                write(&vault, "a", None).unwrap();
                assert_eq!(vault.entries.borrow().len(), 0);
            }
        }
    }

    #[test]
    fn the_stored_form_is_the_same_in_every_release() {
        let entries = [("a", r#"{"parts":2,"slot":1}"#), ("a#1.0", "he"), ("a#1.1", "llo")];
        let entries = entries.map(|(name, value)| (name.to_owned(), value.into()));
        let vault = Fake { entries: BTreeMap::from(entries).into(), ..Fake::default() };
        assert_eq!(read(&vault, "a").unwrap().unwrap(), "hello");
        vault.entries.borrow_mut().remove("a#1.1");
        assert_eq!(read(&vault, "a").unwrap(), None);
    }
}
