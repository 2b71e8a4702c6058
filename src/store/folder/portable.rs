//! Where new files inherit their folder's permissions, paths are enough.

use std::fs::{self, File};
use std::io;
use std::path::Path;

pub(in crate::store) struct Folder(());

#[allow(clippy::unused_self)]
impl Folder {
    pub(in crate::store) fn around(file: &Path) -> io::Result<Self> {
        file.parent().map_or(Ok(()), fs::create_dir_all).map(Self)
    }

    pub(in crate::store) fn open_to_read(&self, file: &Path) -> io::Result<File> {
        File::open(file)
    }

    pub(in crate::store) fn open_to_write(&self, file: &Path) -> io::Result<File> {
        File::options().write(true).open(file)
    }

    pub(in crate::store) fn create(&self, file: &Path) -> io::Result<File> {
        File::create_new(file)
    }

    pub(in crate::store) fn open_lock(&self, file: &Path) -> io::Result<File> {
        File::options().write(true).create(true).truncate(false).open(file)
    }

    pub(in crate::store) fn give(&self, _: &File) -> io::Result<()> {
        Ok(())
    }

    pub(in crate::store) fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    pub(in crate::store) fn remove(&self, file: &Path) {
        let _ = fs::remove_file(file);
    }
}
