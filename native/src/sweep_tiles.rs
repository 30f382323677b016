//! The sweep's working layout, and the product that brings a block of columns up to date.
//!
//! Rows are independent, so they are cut into tiles of `LANES`, each stored by columns: a vector then holds one column
//! of several rows, and the product needs no packing. `change` is target − result for the columns that are done.

use crate::args::{Element, In, Out};
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use pulp::{Simd, WithSimd};
use rayon::prelude::*;

pub const LANES: usize = 32;

/// One column of a tile of rows.
pub type Lanes = [f32; LANES];

/// How many finished columns of a tile stay in the second-level cache during the product.
const DEPTH: usize = 2048;
/// How many columns are transposed at a time.
const STRIP: usize = 128;

/// The tiles of a [tiles, columns · LANES] matrix.
pub fn tiles_of(tiled: &mut Out<f32>, rows: usize) -> std::slice::ChunksMut<'_, Lanes> {
    assert!(tiled.rows == rows.div_ceil(LANES) && tiled.cols.is_multiple_of(LANES), "the tiles do not fit the rows");
    let columns = tiled.cols / LANES;
    tiled.as_chunks_mut().0.chunks_mut(columns)
}

/// current[j] += Σ shares[j][k] · done[k], for the rows of `shares`, which are `stride` apart.
struct Product<'a> {
    current: &'a mut [Lanes],
    done: &'a [Lanes],
    shares: &'a [f32],
    stride: usize,
}

impl Product<'_> {
    /// Keeps `COLUMNS` × 2 vectors of sums in registers.
    #[inline(always)]
    fn accumulate<S: Simd, const COLUMNS: usize>(self, simd: S) {
        let depth = self.done.len();
        for (index, columns) in self.current.chunks_mut(COLUMNS).enumerate() {
            let mut shares = [&self.shares[..depth]; COLUMNS];
            for (c, shares) in shares.iter_mut().enumerate() {
                *shares = &self.shares[(index * COLUMNS + c.min(columns.len() - 1)) * self.stride..][..depth];
            }
            for first in (0..size_of::<Lanes>() / size_of::<S::f32s>()).step_by(2) {
                let mut sums = [[simd.splat_f32s(0.0); 2]; COLUMNS];
                for (k, done) in self.done.iter().enumerate() {
                    let done = &S::as_simd_f32s(done).0[first..first + 2];
                    for c in 0..COLUMNS {
                        let share = simd.splat_f32s(shares[c][k]);
                        sums[c][0] = simd.mul_add_e_f32s(done[0], share, sums[c][0]);
                        sums[c][1] = simd.mul_add_e_f32s(done[1], share, sums[c][1]);
                    }
                }
                for (column, sums) in columns.iter_mut().zip(sums) {
                    for (to, sum) in S::as_mut_simd_f32s(column).0[first..].iter_mut().zip(sums) {
                        *to = simd.add_f32s(*to, sum);
                    }
                }
            }
        }
    }
}

impl WithSimd for Product<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        if size_of::<S::f32s>() == 64 { self.accumulate::<S, 8>(simd) } else { self.accumulate::<S, 6>(simd) }
    }
}

/// Copies a block of the target into `change`, and into `current` with the updates of all earlier columns.
#[napi(catch_unwind)]
pub fn catch_up(mut change: Out<f32>, mut current: Out<f32>, target: In<f32>, factor: In<f32>, start: u32) {
    let ((rows, n), start, stride) = (target.shape(), start as usize, factor.cols);
    let tiles: Vec<_> =
        tiles_of(&mut change, rows).zip(tiles_of(&mut current, rows)).zip(target.chunks(LANES * n)).collect();
    parallel(|| {
        tiles.into_par_iter().with_max_len(1).for_each(|((change, current), target)| {
            let (done, block) = change[..start + current.len()].split_at_mut(start);
            block.fill([0.0; LANES]);
            for (lane, row) in target.chunks_exact(n).enumerate() {
                block.iter_mut().zip(&row[start..]).for_each(|(column, weight)| column[lane] = *weight);
            }
            current.copy_from_slice(block);
            for (part, done) in done.chunks(DEPTH).enumerate() {
                simd().0.dispatch(Product { current, done, shares: &factor[start * stride + part * DEPTH..], stride });
            }
        });
    });
}

/// scores = current · diag(pivots), in row-major order.
#[napi(catch_unwind)]
pub fn score_block(mut scores: Out<f32>, mut current: Out<f32>, pivots: In<f64>) {
    let (rows, width) = scores.shape();
    assert!(pivots.len() == width && current.cols == width * LANES, "the widths differ");
    let tiles: Vec<_> = scores.chunks_mut(LANES * width).zip(tiles_of(&mut current, rows)).collect();
    parallel(|| {
        tiles.into_par_iter().for_each(|(scores, current)| {
            for (lane, row) in scores.chunks_exact_mut(width).enumerate() {
                for (score, (column, pivot)) in row.iter_mut().zip(current.iter().zip(pivots.iter())) {
                    *score = column[lane] * *pivot as f32;
                }
            }
        });
    });
}

/// Turns `change` into the result, in row-major order.
#[napi(catch_unwind)]
pub fn finish_sweep(mut change: Out<f32>, target: In<f32>) {
    let (rows, n) = target.shape();
    let tiles: Vec<_> = tiles_of(&mut change, rows).zip(target.chunks(LANES * n)).collect();
    parallel(|| {
        tiles.into_par_iter().for_each_init(Vec::new, |columns: &mut Vec<Lanes>, (tile, target)| {
            tile.clone_into(columns);
            for (left, strip) in (0..n).step_by(STRIP).zip(columns.chunks(STRIP)) {
                for (lane, (row, target)) in
                    tile.as_flattened_mut().chunks_exact_mut(n).zip(target.chunks(n)).enumerate()
                {
                    let pairs = row[left..].iter_mut().zip(&target[left..]);
                    pairs.zip(strip).for_each(|((result, target), change)| *result = target - change[lane]);
                }
            }
        });
    });
}

fn reorder<T: Element>(to: &mut [T], from: &[T], order: &[i32]) {
    assert!(to.len() == from.len() && to.len().is_multiple_of(order.len()), "the order does not fit the rows");
    parallel(|| {
        to.par_chunks_mut(order.len()).zip(from.par_chunks(order.len())).for_each(|(to, from)| {
            to.iter_mut().zip(order).for_each(|(to, j)| *to = from[*j as usize]);
        });
    });
}

/// Column j of `to` becomes column order[j] of `from`.
#[napi(catch_unwind)]
pub fn reorder_floats(mut to: Out<f32>, from: In<f32>, order: In<i32>) {
    reorder(&mut to, &from, &order);
}

#[napi(catch_unwind)]
pub fn reorder_bytes(mut to: Out<u8>, from: In<u8>, order: In<i32>) {
    reorder(&mut to, &from, &order);
}
