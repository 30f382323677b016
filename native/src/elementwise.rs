//! One pass over a matrix: sums, scalings and checks.

use crate::args::{In, Out};
use crate::runtime::simd;
use napi_derive::napi;

const LANES: usize = 16;

/// Σ a·b, summed in float64 in an order that does not depend on the processor.
#[inline(always)]
pub fn dot_slices(a: &[f32], b: &[f32]) -> f64 {
    let ((a_chunks, a_rest), (b_chunks, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        for lane in 0..LANES {
            sums[lane] += f64::from(a[lane]) * f64::from(b[lane]);
        }
    }
    sums.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| f64::from(*a) * f64::from(*b)).sum::<f64>()
}

#[napi(catch_unwind)]
pub fn dot(a: In<f32>, b: In<f32>) -> f64 {
    assert_eq!(a.shape(), b.shape(), "the shapes differ");
    simd().dispatch(
        #[inline(always)]
        || dot_slices(&a, &b),
    )
}

/// y += alpha · x.
#[napi(catch_unwind)]
pub fn add_scaled(mut y: Out<f32>, x: In<f32>, alpha: f64) {
    assert_eq!(y.shape(), x.shape(), "the shapes differ");
    y.iter_mut().zip(x.iter()).for_each(|(y, x)| *y += alpha as f32 * x);
}

/// Adds `chunk` to `total` and clears it.
#[napi(catch_unwind)]
pub fn drain_into(mut total: Out<f64>, mut chunk: Out<f32>) {
    assert_eq!(total.shape(), chunk.shape(), "the shapes differ");
    total.iter_mut().zip(chunk.iter_mut()).for_each(|(total, x)| *total += f64::from(std::mem::take(x)));
}

#[napi(catch_unwind)]
pub fn scale_columns(mut a: Out<f32>, factors: In<f32>) {
    assert_eq!(a.cols, factors.len(), "one factor per column is needed");
    for row in a.chunks_exact_mut(factors.len().max(1)) {
        row.iter_mut().zip(factors.iter()).for_each(|(a, factor)| *a *= factor);
    }
}

#[napi(catch_unwind)]
pub fn scale_rows(mut a: Out<f32>, factors: In<f32>) {
    assert_eq!(a.rows, factors.len(), "one factor per row is needed");
    let cols = a.cols.max(1);
    for (row, factor) in a.chunks_exact_mut(cols).zip(factors.iter()) {
        row.iter_mut().for_each(|a| *a *= factor);
    }
}

#[napi(catch_unwind)]
pub fn column_squares(mut sums: Out<f64>, a: In<f32>) {
    assert_eq!(a.cols, sums.len(), "one sum per column is needed");
    for row in a.chunks_exact(a.cols.max(1)) {
        sums.iter_mut().zip(row).for_each(|(sum, a)| *sum += f64::from(*a) * f64::from(*a));
    }
}

#[napi(catch_unwind)]
pub fn column_magnitudes(mut sums: Out<f64>, a: In<f32>) {
    assert_eq!(a.cols, sums.len(), "one sum per column is needed");
    for row in a.chunks_exact(a.cols.max(1)) {
        sums.iter_mut().zip(row).for_each(|(sum, a)| *sum += f64::from(a.abs()));
    }
}

#[napi(catch_unwind)]
pub fn row_dots(mut sums: Out<f64>, a: In<f32>, b: In<f32>) {
    assert!(a.shape() == b.shape() && a.rows == sums.len(), "the shapes differ");
    let cols = a.cols.max(1);
    simd().dispatch(
        #[inline(always)]
        || {
            for (sum, (a, b)) in sums.iter_mut().zip(a.chunks_exact(cols).zip(b.chunks_exact(cols))) {
                *sum = dot_slices(a, b);
            }
        },
    );
}

#[napi(catch_unwind)]
pub fn apply_mask(mut a: Out<f32>, kept: In<u8>) {
    assert_eq!(a.len(), kept.len(), "the mask has the wrong size");
    a.iter_mut().zip(kept.iter()).for_each(|(a, kept)| *a = if *kept == 0 { 0.0 } else { *a });
}

#[napi(catch_unwind)]
pub fn count_kept(kept: In<u8>) -> f64 {
    kept.iter().filter(|kept| **kept != 0).count() as f64
}

#[napi(catch_unwind)]
pub fn count_non_finite(a: In<f32>) -> f64 {
    a.iter().filter(|a| !a.is_finite()).count() as f64
}
