//! Where a region's user pools are served.

/// How the regions of each AWS partition start, and its domain, as botocore's `partitions.json` has them.
const PARTITIONS: [(&str, &str); 6] = [
    ("cn-", "amazonaws.com.cn"),
    ("eusc-", "amazonaws.eu"),
    ("us-iso-", "c2s.ic.gov"),
    ("us-isob-", "sc2s.sgov.gov"),
    ("eu-isoe-", "cloud.adc-e.uk"),
    ("us-isof-", "csp.hci.ic.gov"),
];

/// `None` unless `region` looks like one.
pub(super) fn endpoint(region: &str) -> Option<String> {
    let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    let partition = PARTITIONS.iter().find(|(start, _)| region.starts_with(start));
    let domain = partition.map_or("amazonaws.com", |(_, domain)| domain);
    (!region.is_empty() && region.bytes().all(allowed))
        .then(|| format!("https://cognito-idp.{region}.{domain}/"))
}
