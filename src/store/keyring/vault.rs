//! The system's secret store, as named entries of bytes.

use std::sync::Arc;

#[cfg(target_os = "macos")]
use apple_native_keyring_store::keychain::Store;
use keyring_core::api::CredentialStoreApi as _;
use keyring_core::{Entry, Error};
#[cfg(windows)]
use windows_native_keyring_store::Store;
#[cfg(not(any(windows, target_os = "macos")))]
use zbus_secret_service_keyring_store::Store;

use crate::token::BoxError;

pub(super) trait Vault {
    fn get(&self, name: &str) -> Result<Option<Vec<u8>>, BoxError>;
    /// Deletes the entry for `None`.
    fn set(&self, name: &str, value: Option<&[u8]>) -> Result<(), BoxError>;
}

/// One connection. It leaves `keyring`'s process-wide default store to the application.
pub(super) struct SystemVault<'a> {
    store: Arc<Store>,
    service: &'a str,
}

impl<'a> SystemVault<'a> {
    pub(super) fn open(service: &'a str) -> Result<Self, BoxError> {
        Ok(Self { store: Store::new().map_err(describe)?, service })
    }

    fn entry(&self, name: &str) -> Result<Entry, BoxError> {
        self.store.build(self.service, name, None).map_err(describe)
    }
}

impl Vault for SystemVault<'_> {
    fn get(&self, name: &str) -> Result<Option<Vec<u8>>, BoxError> {
        match self.entry(name)?.get_secret() {
            Err(Error::NoEntry) => Ok(None),
            secret => secret.map(Some).map_err(describe),
        }
    }

    fn set(&self, name: &str, value: Option<&[u8]>) -> Result<(), BoxError> {
        let entry = self.entry(name)?;
        match value.map_or_else(|| entry.delete_credential(), |value| entry.set_secret(value)) {
            Err(Error::NoEntry) if value.is_none() => Ok(()),
            done => done.map_err(describe),
        }
    }
}

/// Keeps the message alone: the error's `Debug` can hold the secret.
fn describe(error: Error) -> BoxError {
    format!("the system's keychain: {error}").into()
}
