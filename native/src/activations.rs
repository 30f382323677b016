//! What lies between a block's products: norms and activation functions, forward and backward.

use crate::args::{In, Out};
use crate::elementwise::dot_slices;
use crate::logits::exp_negative;
use crate::pool::ShareOut;
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;
use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

const VALUES_PER_TASK: usize = 1 << 14;

#[inline(always)]
fn mean_of(x: &[f32]) -> f32 {
    (x.iter().map(|x| f64::from(*x)).sum::<f64>() / x.len() as f64) as f32
}

/// Writes x, less its mean if `centred`, and returns the factor that gives it a mean square of 1.
#[inline(always)]
fn centre(out: &mut [f32], x: &[f32], centred: bool, epsilon: f64) -> f32 {
    let mean = if centred { mean_of(x) } else { 0.0 };
    out.iter_mut().zip(x).for_each(|(out, x)| *out = x - mean);
    (dot_slices(out, out) / x.len() as f64 + epsilon).sqrt().recip() as f32
}

/// Normalizes each run of as many values as `gain` has. With `bias` it is a layer norm, and without an RMS norm.
#[napi(catch_unwind)]
pub fn normalize(mut out: Out<f32>, x: In<f32>, gain: In<f32>, bias: Option<In<f32>>, epsilon: f64, gain_shift: f64) {
    let size = gain.len();
    assert!(size > 0 && out.len() == x.len() && x.len().is_multiple_of(size), "the shapes differ");
    assert!(bias.as_ref().is_none_or(|bias| bias.len() == size), "the bias has the wrong size");
    let (gain, bias, shift) = (&gain[..], bias.as_deref(), gain_shift as f32);
    parallel(|| {
        let rows = out.par_chunks_mut(size).zip(x.par_chunks(size));
        rows.with_min_len(VALUES_PER_TASK.div_ceil(size)).share_out(|(out, x)| {
            simd().dispatch(
                #[inline(always)]
                || {
                    let factor = centre(out, x, bias.is_some(), epsilon);
                    out.iter_mut().zip(gain).for_each(|(out, gain)| *out = *out * factor * (gain + shift));
                    out.iter_mut().zip(bias.unwrap_or_default()).for_each(|(out, bias)| *out += bias);
                },
            );
        });
    });
}

/// Replaces the gradient of a norm's output by that of its input x.
#[napi(catch_unwind)]
pub fn normalize_back(mut gradient: Out<f32>, x: In<f32>, gain: In<f32>, centred: bool, epsilon: f64, gain_shift: f64) {
    let size = gain.len();
    assert!(size > 0 && gradient.len() == x.len() && x.len().is_multiple_of(size), "the shapes differ");
    let (gain, shift) = (&gain[..], gain_shift as f32);
    parallel(|| {
        let rows = gradient.par_chunks_mut(size).zip(x.par_chunks(size)).with_min_len(VALUES_PER_TASK.div_ceil(size));
        rows.share_out(|(gradient, x)| {
            let plain = &mut vec![0.0; size][..];
            simd().dispatch(
                #[inline(always)]
                || {
                    let factor = centre(plain, x, centred, epsilon);
                    gradient.iter_mut().zip(gain).for_each(|(gradient, gain)| *gradient *= factor * (gain + shift));
                    let along = (dot_slices(gradient, plain) / size as f64) as f32 * factor * factor;
                    let mean = if centred { mean_of(gradient) } else { 0.0 };
                    gradient.iter_mut().zip(plain).for_each(|(gradient, x)| *gradient -= mean + along * *x);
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

/// 1 / √(2π)
const NORMAL_PEAK: f32 = 0.5 * FRAC_2_SQRT_PI * FRAC_1_SQRT_2;

/// Every activation is x times a share that rises from 0 to 1. This is the share and its slope.
#[inline(always)]
fn share_of<const KIND: u32>(x: f32) -> (f32, f32) {
    let (inner, inner_slope) = match KIND {
        0 => return (if x > 0.0 { 1.0 } else { 0.0 }, 0.0),
        1 => (x, 1.0),
        2 => return (normal_share(x), NORMAL_PEAK * exp_negative(-0.5 * x * x)),
        3 => (4.0 * NORMAL_PEAK * x * (1.0 + 0.044_715 * x * x), 4.0 * NORMAL_PEAK * (1.0 + 0.134_145 * x * x)),
        _ => (1.702 * x, 1.702),
    };
    let share = sigmoid(inner);
    (share, share * (1.0 - share) * inner_slope)
}

#[inline(always)]
fn apply<const KIND: u32>(values: &mut [f32], slope_at: Option<&[f32]>) {
    let Some(inputs) = slope_at else {
        for x in values {
            *x *= share_of::<KIND>(*x).0;
        }
        return;
    };
    for (gradient, x) in values.iter_mut().zip(inputs) {
        let (share, slope) = share_of::<KIND>(*x);
        *gradient *= share + x * slope;
    }
}

/// Applies the activation with this number in `ACTIVATIONS` (src/linalg/forward.ts), and multiplies by `factor`. With
/// `slope_at` the values are a gradient, which is multiplied by the activation's slope there instead.
#[napi(catch_unwind)]
pub fn activate(mut values: Out<f32>, factor: Option<In<f32>>, kind: u32, slope_at: Option<In<f32>>) {
    assert!(factor.iter().chain(&slope_at).all(|other| other.shape() == values.shape()), "the shapes differ");
    assert!(kind < 5, "there is no such activation");
    parallel(|| {
        values.par_chunks_mut(VALUES_PER_TASK).enumerate().share_out(|(task, values)| {
            let [factor, slope_at] =
                [&factor, &slope_at].map(|all| all.as_ref().map(|all| &all[task * VALUES_PER_TASK..]));
            simd().dispatch(
                #[inline(always)]
                || {
                    match kind {
                        0 => apply::<0>(values, slope_at),
                        1 => apply::<1>(values, slope_at),
                        2 => apply::<2>(values, slope_at),
                        3 => apply::<3>(values, slope_at),
                        _ => apply::<4>(values, slope_at),
                    }
                    values.iter_mut().zip(factor.unwrap_or_default()).for_each(|(value, factor)| *value *= factor);
                },
            );
        });
    });
}
