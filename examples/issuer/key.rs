//! A signing key that outlives the process, so that access tokens do too.

use std::io::{ErrorKind, Write as _};
use std::path::{Path, PathBuf, absolute};

use tonic_reauth::BoxError;
use tonic_reauth::issuer::{Algorithm, SigningKey};

pub(crate) fn default_path(database: &str) -> PathBuf {
    let file = database.strip_prefix("sqlite:").and_then(|rest| rest.split('?').next());
    match file.map(|file| file.strip_prefix("//").unwrap_or(file)) {
        Some(file) if !file.is_empty() && file != ":memory:" => format!("{file}.key").into(),
        _ => "issuer.key".into(),
    }
}

pub(crate) fn load_or_make(path: &Path) -> Result<SigningKey, BoxError> {
    let load = || {
        if !path.exists() {
            make(&absolute(path)?)?;
        }
        Ok(SigningKey::new("1", Algorithm::Es256, std::fs::read(path)?)?)
    };
    load().map_err(|error: BoxError| format!("{}: {error}", path.display()).into())
}

/// The file appears whole, readable by its owner alone. Of two replicas, the first one's key wins.
fn make(path: &Path) -> Result<(), BoxError> {
    let mut file = tempfile::NamedTempFile::new_in(path.parent().ok_or("it is no file")?)?;
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    file.write_all(pair.serialize_pem().as_bytes())?;
    file.as_file().sync_all()?;
    match file.persist_noclobber(path) {
        Err(failed) if failed.error.kind() != ErrorKind::AlreadyExists => Err(failed.into()),
        _ => Ok(()),
    }
}
