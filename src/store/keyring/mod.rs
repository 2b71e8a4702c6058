//! Tokens in the system's secret store.

mod record;
mod vault;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use self::vault::{SystemVault, Vault};
use super::flock::{FileLock, digest};
use super::{BlockingStore, StoreLock, SyncTokenStore, TokenStore, entry};
use crate::token::{BoxError, CachedTokens};

/// The record that lists the accounts. Not every system can search its store.
const INDEX: &str = "accounts";

/// Keeps tokens in the macOS Keychain, the Windows Credential Manager or the Secret Service.
///
/// Long tokens are spread over several entries. Processes of one user lock each other out through
/// empty files in that user's local data folder.
///
/// The store needs an unlocked keychain. Most servers have none, so use `FileStore` there. It is tested
/// against gnome-keyring only; the macOS and Windows builds are type-checked and not run.
///
/// ```
/// use tonic_reauth::{TokenManager, TokenSource, store::KeyringStore};
///
/// fn remembered(source: impl TokenSource) -> TokenManager {
///     let store = KeyringStore::new("com.example.my-cli");
///     TokenManager::builder(source).store(store, "you@example.com").build()
/// }
/// ```
#[derive(Clone, Debug)]
pub struct KeyringStore {
    place: Keychain,
    keychain: BlockingStore<Keychain>,
}

impl KeyringStore {
    /// A store whose entries belong to `service`, the name of your application.
    pub fn new(service: impl Into<String>) -> Self {
        Self::of(Keychain { service: service.into(), lock_dir: None })
    }

    /// Keeps the lock files in `folder`. All processes that share the tokens must name the same one.
    ///
    /// The default is `tonic-reauth` in the user's local data folder.
    #[must_use]
    pub fn lock_dir(self, folder: impl AsRef<Path>) -> Self {
        Self::of(Keychain { lock_dir: Some(folder.as_ref().to_owned()), ..self.place })
    }

    fn of(place: Keychain) -> Self {
        Self { keychain: BlockingStore::new(place.clone()), place }
    }
}

impl TokenStore for KeyringStore {
    delegate_access!(keychain);
    keeps_marks!();

    async fn load_with_marks(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        self.keychain.load(account).await
    }

    async fn lock(&self, account: &str) -> Result<StoreLock, BoxError> {
        let (place, suffix) = (self.place.clone(), format!("{}.lock", digest(account)));
        FileLock::wait(move || place.lock_file(&suffix)).await
    }
}

#[derive(Clone, Debug)]
struct Keychain {
    service: String,
    lock_dir: Option<PathBuf>,
}

impl Keychain {
    fn lock_file(&self, suffix: &str) -> Result<PathBuf, BoxError> {
        let default = || Some(dirs::data_local_dir()?.join("tonic-reauth"));
        let folder = self.lock_dir.clone().or_else(default);
        let folder = folder.ok_or("the user has no data folder; set `KeyringStore::lock_dir`")?;
        Ok(folder.join(format!("{}.{suffix}", digest(&self.service))))
    }

    /// A record takes several entries, so readers take the lock too.
    fn with<T>(&self, work: impl FnOnce(&dyn Vault) -> Result<T, BoxError>) -> Result<T, BoxError> {
        let vault = SystemVault::open(&self.service)?;
        let _lock = FileLock::brief(self.lock_file("lock")?)?;
        work(&vault)
    }
}

impl SyncTokenStore for Keychain {
    fn load(&self, account: &str) -> Result<Option<CachedTokens>, BoxError> {
        let Some(json) = self.with(|vault| record::read(vault, &name(account)))? else {
            return Ok(None);
        };
        let tokens = entry::read(&json);
        if tokens.is_none() {
            tracing::warn!(service = self.service, account, "malformed entry in the keychain");
        }
        Ok(tokens)
    }

    fn save(&self, account: &str, tokens: &CachedTokens) -> Result<(), BoxError> {
        self.with(|vault| {
            record::write(vault, &name(account), Some(&tokens.to_entry()))?;
            set_listed(vault, account, !tokens.is_blank())
        })
    }

    fn clear(&self, account: &str) -> Result<(), BoxError> {
        self.with(|vault| {
            record::write(vault, &name(account), None)?;
            set_listed(vault, account, false)
        })
    }

    fn list(&self) -> Result<Vec<String>, BoxError> {
        self.with(|vault| {
            let mut accounts = Vec::new();
            for account in index(vault)? {
                // The user may have deleted the entry by hand, or a logout died before the index.
                let Some(json) = record::read(vault, &name(&account))? else { continue };
                if !entry::read(&json).is_some_and(|tokens| tokens.is_blank()) {
                    accounts.push(account);
                }
            }
            Ok(accounts)
        })
    }
}

fn index(vault: &dyn Vault) -> Result<BTreeSet<String>, BoxError> {
    let json = record::read(vault, INDEX)?.unwrap_or_default();
    Ok(serde_json::from_str(&json).unwrap_or_default())
}

fn set_listed(vault: &dyn Vault, account: &str, listed: bool) -> Result<(), BoxError> {
    let mut index = index(vault)?;
    if if listed { index.insert(account.to_owned()) } else { index.remove(account) } {
        let json = entry::ascii(&serde_json::to_string(&index)?);
        record::write(vault, INDEX, (!index.is_empty()).then_some(&json))?;
    }
    Ok(())
}

/// The name of an account's record. Capitals are escaped too, for Windows ignores case in names.
fn name(account: &str) -> String {
    let escape = |byte| match byte {
        b'a'..=b'z' | b'0'..=b'9' | b'@' | b'.' | b'_' | b'-' => char::from(byte).to_string(),
        _ => format!("%{byte:02x}"),
    };
    format!("account:{}", account.bytes().map(escape).collect::<String>())
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_are_the_same_in_every_release() {
        assert_eq!(super::name("you@example.com"), "account:you@example.com");
        assert_eq!(super::name("A#\0%é"), "account:%41%23%00%25%c3%a9");
    }
}
