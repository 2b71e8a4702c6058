#[cfg(feature = "file")]
mod file;
#[cfg(all(feature = "file", unix))]
mod file_unix;
mod suite;
