use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::token::SourceError;

/// 256 bits from the system's generator, as 43 characters that need no escaping.
pub(super) fn unguessable() -> Result<String, SourceError> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map_err(|error| SourceError::transient(format!("no random numbers: {error}")))?;
    Ok(URL_SAFE_NO_PAD.encode(bytes))
}
