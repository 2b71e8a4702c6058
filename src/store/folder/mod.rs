//! The folder of a store's files, and who owns what is made in it.
// Only the file store replaces files.
#![cfg_attr(not(feature = "file"), allow(dead_code))]

#[cfg(not(unix))]
mod portable;
#[cfg(unix)]
mod unix;

#[cfg(not(unix))]
pub(super) use self::portable::Folder;
#[cfg(unix)]
pub(super) use self::unix::Folder;
