//! Losses over rows of logits, summed in float64.

use crate::args::{In, Out};
use crate::pool::ShareOut;
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;

const LANES: usize = 16;
/// A smaller probability adds nothing to a gradient, and its products would be slow subnormals.
const LEAST_EXPONENT: f32 = -40.0;

/// eˣ for x ≤ 0 to about 2e-7 relative, in a form that the compiler vectorizes.
#[inline(always)]
pub fn exp_negative(x: f32) -> f32 {
    const ROUND: f32 = 12_582_912.0;
    let x = if x < -87.0 { -87.0 } else { x };
    let shifted = x * std::f32::consts::LOG2_E + ROUND;
    let power = shifted - ROUND;
    // ln 2 in two parts, the first of which multiplies exactly.
    let r = x - power * 0.693_359_4 + power * 2.121_944_4e-4;
    let series = [1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0].iter().fold(1.0 / 720.0, |sum, c| sum * r + c);
    series * f32::from_bits(shifted.to_bits().wrapping_add(127) << 23)
}

/// Σ term(a, b) over two rows.
#[inline(always)]
fn sum_over(a: &[f32], b: &[f32], term: impl Fn(f32, f32) -> f32) -> f64 {
    let ((a_chunks, a_rest), (b_chunks, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        for lane in 0..LANES {
            sums[lane] += f64::from(term(a[lane], b[lane]));
        }
    }
    sums.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| f64::from(term(*a, *b))).sum::<f64>()
}

#[inline(always)]
pub fn largest(row: &[f32]) -> f32 {
    let (chunks, rest) = row.as_chunks::<LANES>();
    let mut tops = [f32::NEG_INFINITY; LANES];
    for chunk in chunks {
        for lane in 0..LANES {
            tops[lane] = if chunk[lane] > tops[lane] { chunk[lane] } else { tops[lane] };
        }
    }
    tops.iter().chain(rest).fold(f32::NEG_INFINITY, |top, x| if *x > top { *x } else { top })
}

/// The largest logit, and Σ exp(logit − largest).
#[inline(always)]
fn partition(row: &[f32]) -> (f32, f64) {
    let top = largest(row);
    (
        top,
        sum_over(
            row,
            row,
            #[inline(always)]
            |x, _| exp_negative(x - top),
        ),
    )
}

#[napi(catch_unwind)]
pub fn log_sum_exp(mut sums: Out<f64>, logits: In<f32>) {
    assert!(logits.cols > 0 && sums.len() == logits.rows, "one sum per row is needed");
    parallel(|| {
        sums.par_iter_mut().zip(logits.par_chunks(logits.cols)).share_out(|(sum, row)| {
            let (top, total) = simd().dispatch(
                #[inline(always)]
                || partition(row),
            );
            *sum = f64::from(top) + total.ln();
        });
    });
}

/// KL(softmax(p) ‖ softmax(q)) for each row.
#[napi(catch_unwind)]
pub fn divergences(mut sums: Out<f64>, p: In<f32>, q: In<f32>) {
    assert!(p.cols > 0 && p.shape() == q.shape() && sums.len() == p.rows, "the shapes differ");
    parallel(|| {
        sums.par_iter_mut().zip(p.par_chunks(p.cols).zip(q.par_chunks(p.cols))).share_out(|(sum, (p, q))| {
            *sum = simd().dispatch(
                #[inline(always)]
                || {
                    let ((p_top, p_total), (q_top, q_total)) = (partition(p), partition(q));
                    let gap = sum_over(
                        p,
                        q,
                        #[inline(always)]
                        |p, q| exp_negative(p - p_top) * ((p - p_top) - (q - q_top)),
                    );
                    gap / p_total + (q_total / p_total).ln()
                },
            );
        });
    });
}

/// Replaces the logits by scale · (softmax(logits) − share · softmax(teacher)).
#[napi(catch_unwind)]
pub fn softmax_difference(mut logits: Out<f32>, teacher: Option<In<f32>>, share: f64, scale: f64) {
    let cols = logits.cols;
    assert!(cols > 0 && teacher.as_ref().is_none_or(|other| other.shape() == logits.shape()), "the shapes differ");
    parallel(|| {
        logits.par_chunks_mut(cols).enumerate().share_out(|(index, row)| {
            simd().dispatch(
                #[inline(always)]
                || {
                    let (top, total) = partition(row);
                    let factor = (scale / total) as f32;
                    for x in row.iter_mut() {
                        *x = factor * exp_negative((*x - top).max(LEAST_EXPONENT));
                    }
                    let Some(teacher) = &teacher else { return };
                    let other = &teacher[index * cols..][..cols];
                    let (top, total) = partition(other);
                    let factor = (share * scale / total) as f32;
                    for (x, y) in row.iter_mut().zip(other) {
                        *x -= factor * exp_negative((y - top).max(LEAST_EXPONENT));
                    }
                },
            );
        });
    });
}
