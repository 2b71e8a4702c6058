//! The names of routes: a gRPC method's path, or an HTTP method with a space and a path.
//!
//! An HTTP path can hold an id, so that one route has many names.

use std::hash::Hasher as _;

use fnv::FnvHasher;

/// One of 64 bits. Paths that differ only in segments with digits have the same.
#[inline]
pub(super) fn bit(name: &str) -> u64 {
    // The end and the length tell a service's methods apart, and cost the usual call little.
    let hash = match name.as_bytes().last_chunk() {
        Some(end) if name.starts_with('/') => u64::from_le_bytes(*end) ^ name.len() as u64,
        _ => hash_without_ids(name),
    };
    1 << (hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58)
}

#[inline(never)]
fn hash_without_ids(name: &str) -> u64 {
    let mut hasher = FnvHasher::default();
    for segment in segments(name) {
        hasher.write(segment.unwrap_or(b"0"));
        hasher.write_u8(b'/');
    }
    hasher.finish()
}

/// `None` stands for a segment with a digit.
fn segments(name: &str) -> impl Iterator<Item = Option<&[u8]>> {
    let segments = name.as_bytes().split(|&byte| byte == b'/');
    segments.map(|own| Some(own).filter(|own| !own.iter().any(u8::is_ascii_digit)))
}

/// Whether two HTTP paths may be one route. One segment after the first may be an id with no digit.
pub(super) fn are_alike(a: &str, b: &str) -> bool {
    let mut differences = segments(a).zip(segments(b)).enumerate().filter(|(_, (a, b))| a != b);
    !a.starts_with('/')
        && segments(a).count() == segments(b).count()
        && differences.next().is_none_or(|(index, _)| index > 1)
        && differences.next().is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_alike_if_they_differ_by_ids() {
        for (other, alike) in [
            ("GET /users/8/keys", true),
            ("GET /users/ann/keys", true),
            ("GET /users/8/mail", true),
            ("GET /users/ann/mail", false),
            ("GET /teams/7/keys", false),
            ("PUT /users/7/keys", false),
            ("GET /users/7", false),
        ] {
            assert_eq!(are_alike("GET /users/7/keys", other), alike, "{other}");
        }
        assert!(!are_alike("/a.Users/Get", "/a.Users/List"));
    }

    #[test]
    fn routes_spread_over_the_bits_and_ids_do_not() {
        let count = |name: fn(char) -> String| {
            ('a'..='z').fold(0, |all, own| all | bit(&name(own))).count_ones()
        };
        assert!(
            count(|own| format!("/a.Users/Get{own}")) >= 16
                && count(|own| format!("GET /{own}/details/1")) >= 16
        );
        assert!(count(|own| format!("/{}.Users/GetAll", "a".repeat(own as usize))) >= 16);
        assert_eq!(count(|own| format!("GET /users/{own}1")), 1);
    }
}
