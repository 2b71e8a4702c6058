#[cfg(feature = "file")]
mod file;
#[cfg(feature = "file")]
mod file_format;
#[cfg(all(feature = "file", unix))]
mod file_unix;
mod suite;
