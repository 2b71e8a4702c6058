//! What the benchmarks share.
#![allow(dead_code)]

pub(crate) mod alloc;
pub(crate) mod authority;
pub(crate) mod contenders;

/// The value below which `share` of the samples lie.
pub(crate) fn quantile(samples: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut samples: Vec<f64> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * share).round() as usize]
}

pub(crate) fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    quantile(samples, 0.5)
}
