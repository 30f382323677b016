//! What lies between a block's products: norms and activation functions.

use crate::args::{In, Out};
use crate::elementwise::dot_slices;
use crate::logits::exp_negative;
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;
use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

const VALUES_PER_TASK: usize = 1 << 14;

/// Normalizes each run of as many values as `gain` has. With `bias` it is a layer norm, and without an RMS norm.
#[napi(catch_unwind)]
pub fn normalize(mut out: Out<f32>, x: In<f32>, gain: In<f32>, bias: Option<In<f32>>, epsilon: f64, gain_shift: f64) {
    let size = gain.len();
    assert!(size > 0 && out.len() == x.len() && x.len().is_multiple_of(size), "the shapes differ");
    assert!(bias.as_ref().is_none_or(|bias| bias.len() == size), "the bias has the wrong size");
    let (gain, bias, shift) = (&gain[..], bias.as_deref(), gain_shift as f32);
    parallel(|| {
        let rows = out.par_chunks_mut(size).zip(x.par_chunks(size));
        rows.with_min_len(VALUES_PER_TASK.div_ceil(size)).for_each(|(out, x)| {
            simd().dispatch(
                #[inline(always)]
                || {
                    let mean = bias.map_or(0.0, |_| x.iter().map(|x| f64::from(*x)).sum::<f64>() / size as f64) as f32;
                    out.iter_mut().zip(x).for_each(|(out, x)| *out = x - mean);
                    let factor = (dot_slices(out, out) / size as f64 + epsilon).sqrt().recip() as f32;
                    out.iter_mut().zip(gain).for_each(|(out, gain)| *out = *out * factor * (gain + shift));
                    out.iter_mut().zip(bias.unwrap_or_default()).for_each(|(out, bias)| *out += bias);
                },
            );
        });
    });
}

#[inline(always)]
fn sigmoid(x: f32) -> f32 {
    let small = exp_negative(-x.abs());
    (if x < 0.0 { small } else { 1.0 }) / (1.0 + small)
}

/// The normal distribution function, to 1e-7 (Abramowitz and Stegun, 7.1.26).
#[inline(always)]
fn normal_share(x: f32) -> f32 {
    let t = 1.0 / (1.0 + 0.327_591_1 * FRAC_1_SQRT_2 * x.abs());
    let series = [-1.453_152, 1.421_413_8, -0.284_496_72, 0.254_829_6].iter().fold(1.061_405_4, |sum, c| sum * t + c);
    let tail = 0.5 * t * series * exp_negative(-0.5 * x * x);
    if x < 0.0 { tail } else { 1.0 - tail }
}

/// Every activation is x times a share that rises from 0 to 1.
#[inline(always)]
fn multiply_by(x: &mut [f32], share: impl Fn(f32) -> f32) {
    for x in x {
        *x *= share(*x);
    }
}

/// Applies the activation with this number in `ACTIVATIONS` (src/linalg/forward.ts), and multiplies by `factor`.
#[napi(catch_unwind)]
pub fn activate(mut x: Out<f32>, factor: Option<In<f32>>, kind: u32) {
    assert!(factor.as_ref().is_none_or(|factor| factor.shape() == x.shape()), "the shapes differ");
    assert!(kind < 5, "there is no such activation");
    let factor = factor.as_deref();
    parallel(|| {
        x.par_chunks_mut(VALUES_PER_TASK).enumerate().for_each(|(task, x)| {
            simd().dispatch(
                #[inline(always)]
                || {
                    match kind {
                        0 => multiply_by(x, |x| if x > 0.0 { 1.0 } else { 0.0 }),
                        1 => multiply_by(x, sigmoid),
                        2 => multiply_by(x, normal_share),
                        3 => multiply_by(
                            x,
                            #[inline(always)]
                            |x| sigmoid(2.0 * FRAC_2_SQRT_PI * FRAC_1_SQRT_2 * x * (1.0 + 0.044_715 * x * x)),
                        ),
                        _ => multiply_by(
                            x,
                            #[inline(always)]
                            |x| sigmoid(1.702 * x),
                        ),
                    }
                    let own = factor.map_or(&[][..], |factor| &factor[task * VALUES_PER_TASK..]);
                    x.iter_mut().zip(own).for_each(|(x, factor)| *x *= factor);
                },
            );
        });
    });
}
