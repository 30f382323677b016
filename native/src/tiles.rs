//! Shrinks a matrix to the cells of a heatmap. One thread each, so that drawing leaves the cores to a solver.

use crate::args::{In, Out};
use crate::runtime::simd;
use napi_derive::napi;

fn steps(cells: &Out<f32>, values: &In<f32>, row_step: u32, col_step: u32) -> (usize, usize) {
    let (row_step, col_step) = (row_step as usize, col_step as usize);
    assert!(row_step > 0 && col_step > 0 && !values.is_empty(), "there is nothing to reduce");
    let expected = (values.rows.div_ceil(row_step), values.cols.div_ceil(col_step));
    assert_eq!(cells.shape(), expected, "the cells have the wrong shape");
    (row_step, col_step)
}

/// Each cell gets the value of largest magnitude in its block. NaN beats all, and −x beats x.
#[napi(catch_unwind)]
pub fn reduce_extreme(mut cells: Out<f32>, values: In<f32>, row_step: u32, col_step: u32) {
    let (row_step, col_step) = steps(&cells, &values, row_step, col_step);
    let (cols, across) = (values.cols, cells.cols);
    // With the sign rotated to the lowest bit, floats order by magnitude as integers do.
    let mut keys = vec![0u32; cols];
    simd().dispatch(
        #[inline(always)]
        || {
            for (cells, band) in cells.chunks_mut(across).zip(values.chunks(row_step * cols)) {
                keys.fill(0);
                for row in band.chunks(cols) {
                    keys.iter_mut().zip(row).for_each(|(key, x)| *key = (*key).max(x.to_bits().rotate_left(1)));
                }
                for (cell, keys) in cells.iter_mut().zip(keys.chunks(col_step)) {
                    *cell = f32::from_bits(keys.iter().fold(0, |most, key| most.max(*key)).rotate_right(1));
                }
            }
        },
    );
}

/// Each cell gets its block's mean, weighted by `weights`²; the plain mean where those are absent or all zero.
#[napi(catch_unwind)]
pub fn reduce_mean(mut cells: Out<f32>, values: In<f32>, weights: Option<In<f32>>, row_step: u32, col_step: u32) {
    let (row_step, col_step) = steps(&cells, &values, row_step, col_step);
    assert!(weights.as_ref().is_none_or(|weights| weights.shape() == values.shape()), "the weights do not fit");
    let (cols, across) = (values.cols, cells.cols);
    let (mut plain, mut weighted, mut total) = (vec![0f64; cols], vec![0f64; cols], vec![0f64; cols]);
    simd().dispatch(
        #[inline(always)]
        || {
            for (down, (cells, band)) in cells.chunks_mut(across).zip(values.chunks(row_step * cols)).enumerate() {
                [&mut plain, &mut weighted, &mut total].into_iter().for_each(|sums| sums.fill(0.0));
                for (i, row) in band.chunks(cols).enumerate() {
                    plain.iter_mut().zip(row).for_each(|(sum, x)| *sum += f64::from(*x));
                    let Some(weights) = &weights else { continue };
                    let weights = &weights[(down * row_step + i) * cols..][..cols];
                    for (((weighted, total), x), weight) in weighted.iter_mut().zip(&mut total).zip(row).zip(weights) {
                        let square = f64::from(*weight) * f64::from(*weight);
                        *weighted += square * f64::from(*x);
                        *total += square;
                    }
                }
                for (j, cell) in cells.iter_mut().enumerate() {
                    let span = j * col_step..cols.min((j + 1) * col_step);
                    let sum = |sums: &[f64]| sums[span.clone()].iter().sum::<f64>();
                    let total = sum(&total);
                    let count = (span.len() * (band.len() / cols)) as f64;
                    *cell = if total > 0.0 { sum(&weighted) / total } else { sum(&plain) / count } as f32;
                }
            }
        },
    );
}

/// Adds the sums of |x|, or of x², along each row and each column. Values that are not finite count as zero.
#[napi(catch_unwind)]
pub fn add_marginals(mut row_sums: Out<f64>, mut col_sums: Out<f64>, values: In<f32>, squared: bool) {
    const LANES: usize = 16;
    assert_eq!((row_sums.len(), col_sums.len()), values.shape(), "the sums have the wrong lengths");
    let mut terms = vec![0f64; values.cols.next_multiple_of(LANES)];
    simd().dispatch(
        #[inline(always)]
        || {
            for (row_sum, row) in row_sums.iter_mut().zip(values.chunks(values.cols)) {
                for ((term, col_sum), x) in terms.iter_mut().zip(col_sums.iter_mut()).zip(row) {
                    let size = f64::from(if x.abs() <= f32::MAX { x.abs() } else { 0.0 });
                    *term = if squared { size * size } else { size };
                    *col_sum += *term;
                }
                let mut lanes = [0f64; LANES];
                for terms in terms.as_chunks::<LANES>().0 {
                    lanes.iter_mut().zip(terms).for_each(|(lane, term)| *lane += term);
                }
                *row_sum += lanes.iter().sum::<f64>();
            }
        },
    );
}

/// Adds the values in [−limit, limit] to equal bins, but for exact zeros, whose number it returns.
#[napi(catch_unwind)]
pub fn add_to_bins(mut counts: Out<f64>, values: In<f32>, limit: f64) -> f64 {
    assert!(limit > 0.0 && !counts.is_empty(), "there are no bins");
    const RUN: usize = 1024;
    let bins = counts.len();
    let (last, per_unit) = ((bins - 1) as f64, bins as f64 / (2.0 * limit));
    // Two more bins take the zeros and what lies outside, so that finding a bin needs no branch.
    let mut tallies = vec![0u64; bins + 2];
    let mut places = [0u32; RUN];
    simd().dispatch(
        #[inline(always)]
        || {
            for run in values.chunks(RUN) {
                for (place, x) in places.iter_mut().zip(run.iter().map(|x| f64::from(*x))) {
                    let bin = if x.abs() <= limit { ((x + limit) * per_unit).floor().min(last) } else { last + 2.0 };
                    // Adding 2^52 leaves a whole number in the low bits, which vectorizes where a cast does not.
                    *place = (if x == 0.0 { last + 1.0 } else { bin } + (1u64 << 52) as f64).to_bits() as u32;
                }
                places[..run.len()].iter().for_each(|place| tallies[*place as usize] += 1);
            }
        },
    );
    counts.iter_mut().zip(&tallies).for_each(|(count, tally)| *count += *tally as f64);
    tallies[bins] as f64
}
