//! The factor that SparseGPT and GPTQ sweep with, built one block of rows at a time.
//!
//! Both use the upper triangular U with H⁻¹ = Uᵀ U. With H = Lᵀ L for a lower triangular L, U = L⁻ᵀ, and the sweep
//! needs only the diagonal blocks of that inverse.

use crate::args::{In, Out};
use crate::float::Float;
use crate::runtime::{parallel, threads_for};
use dense::reborrow::{Reborrow, ReborrowMut};
use dense::{MatMut, MatRef, Par, all_threads};
use napi_derive::napi;
use rayon::prelude::*;
use std::ops::Range;

/// Replaces the lower triangle of `block` by the L with Lᵀ L = block: Cholesky in reversed index order.
fn factor_reversed<T: Float>(mut block: MatMut<T>) -> Result<(), usize> {
    let size = block.nrows();
    let mut values = vec![T::default(); size * size];
    let mut reversed = MatMut::from_column_major_slice_mut(&mut values, size, size);
    let triangle = || (0..size).flat_map(|i| (0..=i).map(move |j| (i, j)));
    triangle().for_each(|(i, j)| reversed[(size - 1 - j, size - 1 - i)] = block[(i, j)]);
    T::cholesky_in_place(reversed.rb_mut(), Par::Seq)?;
    triangle().for_each(|(i, j)| block[(i, j)] = reversed[(size - 1 - j, size - 1 - i)]);
    Ok(())
}

/// Fills `rows` of L from the rows below them, for H with the given diagonal and its inputs in the given order.
fn factor_rows<T: Float>(
    lower: &mut Out<T>,
    gram: &In<f32>,
    diagonal: &[f64],
    order: Option<&[i32]>,
    rows: Range<usize>,
) -> bool {
    let (n, stride, Range { start, end }) = (diagonal.len(), lower.cols, rows);
    assert!(gram.shape() == (n, n) && lower.rows == n && start < end && end <= n, "the block does not fit");
    parallel(|| {
        lower[start * stride..end * stride].par_chunks_mut(stride).zip(start..end).for_each(|(row, i)| {
            let input = order.map_or(i, |order| order[i] as usize);
            let from = &gram[input * n..][..n];
            match order {
                Some(order) => row[..i].iter_mut().zip(order).for_each(|(to, j)| *to = T::of(from[*j as usize].into())),
                None => row[..i].iter_mut().zip(from).for_each(|(to, from)| *to = T::of((*from).into())),
            }
            row[i] = T::of(diagonal[input]);
        });
        let (above, below) = lower.view_mut().subcols_mut(0, end).split_at_row_mut(end);
        let (mut panel, below) = (above.subrows_mut(start, end - start), below.rb());
        let par = threads_for(end - start);
        T::gemm(panel.rb_mut(), below.subcols(start, end - start).transpose(), below, T::of(-1.0), true, par);
        let (left, mut block) = panel.split_at_col_mut(start);
        let factored = factor_reversed(block.rb_mut()).is_ok();
        if factored {
            T::solve_upper_in_place(block.rb().transpose(), left, all_threads());
        }
        factored
    })
}

/// Turns `rows` of the finished L into what the sweep reads. Left of the diagonal block: how much of each earlier
/// column's change falls on this one. Inside it: U_jk / U_jj for k > j. The diagonal keeps L_jj = 1 / U_jj.
fn fold_rows<T: Float>(lower: &mut Out<T>, Range { start, end }: Range<usize>) {
    let size = end - start;
    let (left, mut block) = lower.view_mut().submatrix_mut(start, 0, size, end).split_at_col_mut(start);
    let mut inverse = vec![T::default(); size * size];
    parallel(|| {
        T::solve_lower_in_place(block.rb(), left, all_threads());
        T::invert_lower(MatMut::from_column_major_slice_mut(&mut inverse, size, size), block.rb(), Par::Seq);
    });
    let upper = MatRef::from_row_major_slice(&inverse, size, size);
    for j in 0..size {
        let pivot = block[(j, j)];
        (j + 1..size).for_each(|k| block[(j, k)] = upper[(j, k)] * pivot);
    }
}

macro_rules! export {
    ($t:ty, $factor:ident, $fold:ident) => {
        /// False if a pivot is not positive.
        #[napi(catch_unwind)]
        pub fn $factor(
            mut lower: Out<$t>,
            gram: In<f32>,
            diagonal: In<f64>,
            order: Option<In<i32>>,
            start: u32,
            end: u32,
        ) -> bool {
            factor_rows(&mut lower, &gram, &diagonal, order.as_deref(), start as usize..end as usize)
        }

        #[napi(catch_unwind)]
        pub fn $fold(mut lower: Out<$t>, start: u32, end: u32) {
            fold_rows(&mut lower, start as usize..end as usize);
        }
    };
}

export!(f32, factor_rows32, fold_rows32);
export!(f64, factor_rows64, fold_rows64);
