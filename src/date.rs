//! Moments as other programs write them in JSON.

use serde_json::Value;
use time::OffsetDateTime;
use time::format_description::well_known::{Iso8601, Rfc2822, Rfc3339};

/// Reads Unix seconds or milliseconds, quoted or not, or a date with its zone.
pub(crate) fn unix_seconds(value: &Value) -> Option<f64> {
    let text = value.as_str().map(str::trim);
    let number = value.as_f64().or_else(|| text?.parse().ok()).or_else(|| date(text?));
    // As seconds, these are thirty millennia away. They are JavaScript's milliseconds.
    let scaled = |n: f64| if (1e12..1e13).contains(&n) { n / 1000.0 } else { n };
    number.filter(|n| !n.is_nan()).map(scaled)
}

/// A date with its zone, in Unix seconds. Without a zone, a date could be any of 26 hours.
fn date(text: &str) -> Option<f64> {
    // Programs differ in the spaces that they put around the time, and in their name for UTC.
    let iso = text.replace("+0000 UTC", "Z").replace("UTC", "Z").replace("GMT", "Z");
    let iso = if iso.contains('T') { iso } else { iso.replacen(' ', "T", 1) }.replace(' ', "");
    let date = OffsetDateTime::parse(text, &Rfc3339)
        .or_else(|_| OffsetDateTime::parse(text, &Rfc2822))
        .or_else(|_| OffsetDateTime::parse(&iso, &Iso8601::DEFAULT));
    date.ok().map(|date| (date - OffsetDateTime::UNIX_EPOCH).as_seconds_f64())
}
