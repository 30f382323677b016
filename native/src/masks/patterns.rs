//! HyperPrune: the elementwise parts of its network, and its choice among whole N:M patterns.
//!
//! Matrices are [features, groups], so a row is contiguous over the groups. `patterns` is [patterns, M].

use super::decay;
use super::noise::Noise;
use crate::args::{In, Out};
use crate::runtime::simd;
use napi_derive::napi;

/// Turns the [groups, M] `values`, times `scale`, into the [M, groups] `features`.
#[napi(catch_unwind)]
pub fn spread_groups(mut features: Out<f32>, values: In<f32>, scale: f64) {
    assert!(features.len() == values.len() && !values.is_empty(), "the shapes differ");
    let (of, groups) = features.shape();
    for (j, row) in features.chunks_mut(groups).enumerate() {
        row.iter_mut().zip(values.chunks_exact(of)).for_each(|(feature, group)| *feature = scale as f32 * group[j]);
    }
}

/// Adds one bias to each row, and raises what falls below `floor` to it.
#[napi(catch_unwind)]
pub fn add_biases(mut values: Out<f32>, biases: In<f32>, floor: f64) {
    assert!(biases.len() == values.rows && values.cols > 0, "one bias per row is needed");
    let (groups, floor) = (values.cols, floor as f32);
    simd().dispatch(
        #[inline(always)]
        || {
            for (row, bias) in values.chunks_mut(groups).zip(biases.iter()) {
                row.iter_mut().for_each(|value| *value = if *value + bias < floor { floor } else { *value + bias });
            }
        },
    );
}

/// Zeroes `gradient` where a ReLU's `output` is zero.
#[napi(catch_unwind)]
pub fn undo_relu(mut gradient: Out<f32>, output: In<f32>) {
    assert_eq!(gradient.shape(), output.shape(), "the shapes differ");
    simd().dispatch(
        #[inline(always)]
        || gradient.iter_mut().zip(output.iter()).for_each(|(slope, x)| *slope = if *x > 0.0 { *slope } else { 0.0 }),
    );
}

#[napi(catch_unwind)]
pub fn multiply_entries(mut values: Out<f32>, factors: In<f32>) {
    assert_eq!(values.len(), factors.len(), "the shapes differ");
    values.iter_mut().zip(factors.iter()).for_each(|(value, factor)| *value *= factor);
}

/// A group's mask as bits.
#[inline(always)]
fn bits(group: &[u8]) -> u32 {
    group.iter().fold(0, |bits, kept| bits << 1 | u32::from(*kept))
}

fn check(logits: (usize, usize), patterns: &In<u8>, mask: usize) {
    assert!(logits.0 == patterns.rows && logits.1 > 0, "one row of logits per pattern is needed");
    assert!(patterns.cols <= 32 && mask == logits.1 * patterns.cols, "the mask has the wrong size");
}

/// Adds to each logit `exact` if its pattern is the prior's, and `each` for every kept weight that the two share.
#[napi(catch_unwind)]
pub fn favour_patterns(mut logits: Out<f32>, patterns: In<u8>, prior: In<u8>, exact: f64, each: f64) {
    check(logits.shape(), &patterns, prior.len());
    let priors: Vec<u32> = prior.chunks_exact(patterns.cols).map(bits).collect();
    simd().dispatch(
        #[inline(always)]
        || {
            for (row, pattern) in logits.chunks_mut(priors.len()).zip(patterns.chunks(patterns.cols).map(bits)) {
                for (logit, prior) in row.iter_mut().zip(&priors) {
                    let shared = (prior & pattern).count_ones() as i32 as f32;
                    *logit += each as f32 * shared + if *prior == pattern { exact as f32 } else { 0.0 };
                }
            }
        },
    );
}

/// Gives each group the pattern of its largest logit.
#[napi(catch_unwind)]
pub fn best_patterns(mut kept: Out<u8>, logits: In<f32>, patterns: In<u8>) {
    check(logits.shape(), &patterns, kept.len());
    let (mut tops, mut best) = (vec![f32::MIN; logits.cols], vec![0u32; logits.cols]);
    for (k, row) in logits.chunks(logits.cols).enumerate() {
        for ((top, best), logit) in tops.iter_mut().zip(&mut best).zip(row) {
            (*top, *best) = if *logit > *top { (*logit, k as u32) } else { (*top, *best) };
        }
    }
    for (group, best) in kept.chunks_exact_mut(patterns.cols).zip(best) {
        group.copy_from_slice(&patterns[best as usize * patterns.cols..][..patterns.cols]);
    }
}

/// `shares` = softmax((logits + noise) / τ) down each column.
#[napi(catch_unwind)]
pub fn soften_patterns(mut shares: Out<f32>, logits: In<f32>, noise: Noise, tau: f64) {
    assert!(shares.shape() == logits.shape() && logits.cols > 0, "the shapes differ");
    let (groups, sharpness) = (logits.cols, (1.0 / tau) as f32);
    let (mut tops, mut sums) = (vec![f32::MIN; groups], vec![0.0; groups]);
    simd().dispatch(
        #[inline(always)]
        || {
            noise.perturb(&mut shares, &logits, 1.0, 0);
            for row in shares.chunks(groups) {
                tops.iter_mut().zip(row).for_each(|(top, key)| *top = if *key > *top { *key } else { *top });
            }
            for row in shares.chunks_mut(groups) {
                for ((share, top), sum) in row.iter_mut().zip(&tops).zip(&mut sums) {
                    *share = decay((*share - top) * sharpness);
                    *sum += *share;
                }
            }
            for row in shares.chunks_mut(groups) {
                row.iter_mut().zip(&sums).for_each(|(share, sum)| *share /= sum);
            }
        },
    );
}

/// Turns `gradient`, y of the shares z, into that of the logits: z (y − ⟨z, y⟩) / τ.
#[napi(catch_unwind)]
pub fn undo_softening(mut gradient: Out<f32>, shares: In<f32>, tau: f64) {
    assert!(gradient.shape() == shares.shape() && shares.cols > 0, "the shapes differ");
    let (groups, sharpness) = (shares.cols, (1.0 / tau) as f32);
    let mut means = vec![0.0; groups];
    for (y, z) in gradient.chunks(groups).zip(shares.chunks(groups)) {
        means.iter_mut().zip(y).zip(z).for_each(|((mean, y), z)| *mean += y * z);
    }
    for (y, z) in gradient.chunks_mut(groups).zip(shares.chunks(groups)) {
        y.iter_mut().zip(z).zip(&means).for_each(|((y, z), mean)| *y = z * (*y - mean) * sharpness);
    }
}
