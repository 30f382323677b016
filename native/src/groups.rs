//! Quadratic forms per group of consecutive rows. The q × q blocks of the groups are stacked into [rows, q].

use crate::args::{In, Out};
use crate::runtime::{parallel, simd};
use dense::reborrow::{Reborrow, ReborrowMut};
use dense::{MatMut, MatRef, Par, Real};
use napi_derive::napi;
use rayon::prelude::*;

#[inline(always)]
fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a_chunks, a_rest), (b_chunks, b_rest)) = (a.as_chunks::<16>(), b.as_chunks::<16>());
    let mut sums = [0.0; 16];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        sums = std::array::from_fn(|lane| sums[lane] + a[lane] * b[lane]);
    }
    sums.iter().copied().chain(a_rest.iter().zip(b_rest).map(|(a, b)| a * b)).sum()
}

/// block −= a bᵀ, on each group's rows of a and b.
#[napi(catch_unwind)]
pub fn downdate_blocks(mut blocks: Out<f64>, a: In<f64>, b: In<f64>) {
    let ((rows, q), width) = (blocks.shape(), a.cols);
    assert!(a.rows == rows && b.shape() == a.shape() && rows.is_multiple_of(q), "the groups do not fit");
    simd().dispatch(
        #[inline(always)]
        || {
            for (i, row) in blocks.chunks_exact_mut(q).enumerate() {
                for (j, entry) in row.iter_mut().enumerate() {
                    *entry -= dot(&a[i * width..][..width], &b[(i / q * q + j) * width..][..width]);
                }
            }
        },
    );
}

fn whitened_energy(block: &[f64], rows: &[f64], q: usize, scratch: &mut Vec<f64>) -> f64 {
    let squares = |x: &[f64]| {
        simd().dispatch(
            #[inline(always)]
            || dot(x, x),
        )
    };
    if q == 1 {
        return if block[0] > 0.0 { squares(rows) / block[0] } else { f64::NAN };
    }
    scratch.clear();
    scratch.extend_from_slice(block);
    scratch.extend_from_slice(rows);
    let (lower, whitened) = scratch.split_at_mut(q * q);
    let mut lower = MatMut::from_column_major_slice_mut(lower, q, q);
    if f64::cholesky_in_place(lower.rb_mut(), Par::Seq).is_err() {
        return f64::NAN;
    }
    let lower: MatRef<f64> = lower.rb();
    f64::solve_lower_in_place(lower, MatMut::from_row_major_slice_mut(whitened, q, rows.len() / q), Par::Seq);
    squares(whitened)
}

/// tr(Xᵀ block⁻¹ X) for the rows X of each of `groups`; NaN where the block is not positive definite.
#[napi(catch_unwind)]
pub fn group_energies(mut energies: Out<f64>, x: In<f64>, blocks: In<f64>, groups: In<i32>) {
    let (q, size) = (blocks.cols, blocks.cols * x.cols);
    assert!(x.rows == blocks.rows && energies.len() == groups.len(), "the groups do not fit");
    parallel(|| {
        energies.par_iter_mut().zip(groups.par_iter()).for_each_init(Vec::new, |scratch, (energy, group)| {
            let group = *group as usize;
            *energy = whitened_energy(&blocks[group * q * q..][..q * q], &x[group * size..][..size], q, scratch);
        });
    });
}
