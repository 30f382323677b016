//! The column sweep of SparseGPT and GPTQ, one block of columns at a time, with the factor of `sweep_factor`.
//!
//! `change` is target − result for the columns that are done. Rows are independent, so a vector holds one column
//! of several rows.

use crate::args::{In, Out};
use crate::grid::{Level, Rule, byte_of, value_of};
use crate::runtime::{parallel, simd};
use dense::{Real, all_threads};
use napi_derive::napi;
use pulp::{Simd, WithSimd};
use rayon::prelude::*;

const LANES: usize = 32;

/// One column of a tile of rows.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Lanes([f32; LANES]);

/// `current` becomes the block of the target from column `start` on, with the updates of all earlier columns.
#[napi(catch_unwind)]
pub fn catch_up(mut current: Out<f32>, target: In<f32>, change: In<f32>, factor: In<f32>, start: u32) {
    let (start, width, n) = (start as usize, current.cols, target.cols);
    assert!(change.shape() == target.shape() && current.rows == target.rows && factor.shape() == (n, n));
    parallel(|| {
        let rows = current.par_chunks_mut(width).zip(target.par_chunks(n)).with_min_len(LANES);
        rows.for_each(|(current, target)| current.copy_from_slice(&target[start..start + width]));
        let shares = factor.view().submatrix(start, 0, width, start).transpose();
        f32::gemm(current.view_mut(), change.view().subcols(0, start), shares, 1.0, true, all_threads());
    });
}

#[napi(object, object_to_js = false)]
pub struct Pruning {
    pub kept: Out<u8>,
    /// If not 0, the sweep itself marks `remove` of every `group` columns in `kept`; else it obeys `kept`.
    pub group: u32,
    pub remove: u32,
}

#[napi(object, object_to_js = false)]
pub struct Rounding {
    pub codes: Out<u8>,
    pub levels: Out<f32>,
    /// The tile column of each column.
    pub groups: In<i32>,
    pub rule: Rule,
    /// If not 0, the levels of every `refit` columns are fitted to the updated weights on reaching them.
    pub refit: u32,
}

/// What all tiles share.
struct Block<'a> {
    start: usize,
    width: usize,
    /// The length of a whole row.
    n: usize,
    factor: &'a [f32],
    /// Remove `.1` of every `.0` columns.
    choice: Option<(usize, u32)>,
    grid: Option<(&'a [i32], Rule, usize)>,
}

/// Up to `LANES` whole rows of each array; empty for the arrays of a part that is not in use.
struct Tile<'a> {
    current: &'a [f32],
    target: &'a [f32],
    change: &'a mut [f32],
    kept: &'a mut [u8],
    codes: &'a mut [u8],
    levels: &'a mut [Level],
}

/// A tile's share of the block, by columns.
struct Columns {
    weights: Vec<Lanes>,
    kept: Vec<[u8; LANES]>,
    codes: Vec<[u8; LANES]>,
    group: Vec<f32>,
}

impl Block<'_> {
    #[inline(always)]
    fn pivot(&self, j: usize) -> f32 {
        self.factor[(self.start + j) * (self.n + 1)]
    }

    /// Marks the smallest |w| / U_jj of the group that begins at column `first`; ties go to the lower column.
    #[inline(always)]
    fn choose(&self, columns: &mut Columns, first: usize, (group, remove): (usize, u32)) {
        for j in first..first + group {
            let mut below = [0u32; LANES];
            for k in first..first + group {
                let (own, other) = (&columns.weights[j].0, &columns.weights[k].0);
                let (own_pivot, other_pivot) = (self.pivot(j), self.pivot(k));
                for lane in 0..LANES {
                    let (own, other) = ((own[lane] * own_pivot).abs(), (other[lane] * other_pivot).abs());
                    below[lane] += u32::from(other.to_bits() < own.to_bits() + u32::from(k < j));
                }
            }
            for (kept, below) in columns.kept[j].iter_mut().zip(below) {
                *kept = u8::from(below >= remove);
            }
        }
    }

    /// Loads the level of column j in each row into `loaded`, first fitting it if a group begins there.
    #[inline(always)]
    fn load_levels(&self, tile: &mut Tile, columns: &mut Columns, j: usize, loaded: &mut [Lanes; 3]) {
        let Some((groups, rule, refit)) = self.grid else { return };
        let group = groups[self.start + j];
        if j > 0 && group == groups[self.start + j - 1] {
            return;
        }
        let across = tile.levels.len() / (tile.target.len() / self.n);
        for (lane, levels) in tile.levels.chunks_exact_mut(across).enumerate() {
            let level = &mut levels[group as usize];
            if refit > 0 {
                let span = columns.weights[j..j + refit].iter().zip(&columns.kept[j..]);
                columns.group.clear();
                columns.group.extend(span.map(|(weights, kept)| weights.0[lane] * f32::from(kept[lane])));
                *level = rule.level_for(&columns.group);
            }
            (0..3).for_each(|part| loaded[part].0[lane] = level[part]);
        }
    }

    /// Fixes each column in turn and moves its error onto the later ones. Returns Σ (error / U_jj)².
    #[inline(always)]
    fn sweep<S: Simd>(&self, simd: S, tile: &mut Tile, columns: &mut Columns) -> f64 {
        let mut levels = [Lanes::default(); 3];
        let mut losses = [0.0; LANES];
        for j in 0..self.width {
            if let Some(choice) = self.choice.filter(|(group, _)| j.is_multiple_of(*group)) {
                self.choose(columns, j, choice);
            }
            self.load_levels(tile, columns, j, &mut levels);
            let (mut errors, kept) = (columns.weights[j].0, columns.kept[j]);
            let mut fixed = [0.0; LANES];
            for lane in 0..LANES {
                fixed[lane] = if kept[lane] == 0 { 0.0 } else { errors[lane] };
            }
            if let Some((_, rule, _)) = self.grid {
                for (lane, (fixed, byte)) in fixed.iter_mut().zip(&mut columns.codes[j]).enumerate() {
                    let level = [levels[0].0[lane], levels[1].0[lane], levels[2].0[lane]];
                    let code = rule.codes.nearest(*fixed, level);
                    (*byte, *fixed) = (byte_of(code), value_of(code, level));
                }
            }
            let pivot = self.pivot(j);
            for lane in 0..LANES {
                errors[lane] -= fixed[lane];
                losses[lane] += f64::from(errors[lane] * pivot).powi(2);
            }
            columns.weights[j].0 = fixed;
            let shares = &self.factor[(self.start + j) * (self.n + 1) + 1..];
            for (later, share) in columns.weights[j + 1..].iter_mut().zip(shares) {
                // Left to itself, the compiler would vectorize across the columns, with gathers.
                let share = simd.splat_f32s(-share);
                for (later, error) in S::as_mut_simd_f32s(&mut later.0).0.iter_mut().zip(S::as_simd_f32s(&errors).0) {
                    *later = simd.mul_add_e_f32s(*error, share, *later);
                }
            }
        }
        losses[..tile.target.len() / self.n].iter().sum()
    }
}

struct Task<'a>(&'a Block<'a>, Tile<'a>, &'a mut Columns);

impl WithSimd for Task<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let Task(block, mut tile, columns) = self;
        let span = block.start..block.start + block.width;
        for (lane, row) in tile.current.chunks_exact(block.width).enumerate() {
            columns.weights.iter_mut().zip(row).for_each(|(column, weight)| column.0[lane] = *weight);
        }
        for (lane, row) in tile.kept.chunks_exact(block.n).enumerate().filter(|_| block.choice.is_none()) {
            columns.kept.iter_mut().zip(&row[span.clone()]).for_each(|(column, kept)| column[lane] = *kept);
        }
        let loss = block.sweep(simd, &mut tile, columns);
        for (lane, (change, target)) in
            tile.change.chunks_exact_mut(block.n).zip(tile.target.chunks_exact(block.n)).enumerate()
        {
            let pairs = change[span.clone()].iter_mut().zip(&target[span.clone()]);
            pairs.zip(&columns.weights).for_each(|((change, target), fixed)| *change = target - fixed.0[lane]);
        }
        let chosen = if block.choice.is_some() { &mut *tile.kept } else { &mut [] };
        for (to, from) in [(chosen, &columns.kept), (&mut *tile.codes, &columns.codes)] {
            for (lane, row) in to.chunks_exact_mut(block.n).enumerate() {
                row[span.clone()].iter_mut().zip(from).for_each(|(to, column)| *to = column[lane]);
            }
        }
        loss
    }
}

/// Sweeps the block that `catch_up` left in `current`. Returns its share of tr(change · H · changeᵀ).
#[napi(catch_unwind)]
pub fn sweep_block(
    mut change: Out<f32>,
    current: In<f32>,
    target: In<f32>,
    factor: In<f32>,
    start: u32,
    mut pruning: Option<Pruning>,
    mut rounding: Option<Rounding>,
) -> f64 {
    let ((rows, n), width) = (target.shape(), current.cols);
    assert!(change.shape() == (rows, n) && current.rows == rows && factor.shape() == (n, n), "the shapes differ");
    let mut block = Block { start: start as usize, width, n, factor: &factor, choice: None, grid: None };
    let (mut kept, mut codes, mut levels): (&mut [u8], &mut [u8], &mut [Level]) = Default::default();
    if let Some(pruning) = &mut pruning {
        assert_eq!(pruning.kept.len(), rows * n, "the mask has the wrong size");
        block.choice = (pruning.group > 0).then_some((pruning.group as usize, pruning.remove));
        kept = &mut pruning.kept;
    }
    if let Some(rounding) = &mut rounding {
        assert!(rounding.codes.len() == rows * n && rounding.levels.rows == rows, "the grid has the wrong size");
        block.grid = Some((&rounding.groups, rounding.rule, rounding.refit as usize));
        (codes, levels) = (&mut rounding.codes, rounding.levels.as_chunks_mut().0);
    }
    let across = (levels.len() / rows).max(1);
    let (mut kept, mut codes) = (kept.chunks_mut(LANES * n), codes.chunks_mut(LANES * n));
    let mut levels = levels.chunks_mut(LANES * across);
    let tiles: Vec<Tile> =
        (change.chunks_mut(LANES * n).zip(target.chunks(LANES * n)).zip(current.chunks(LANES * width)))
            .map(|((change, target), current)| Tile {
                current,
                target,
                change,
                kept: kept.next().unwrap_or_default(),
                codes: codes.next().unwrap_or_default(),
                levels: levels.next().unwrap_or_default(),
            })
            .collect();
    let columns = || Columns {
        weights: vec![Lanes::default(); width],
        kept: vec![[1; LANES]; width],
        codes: vec![[0; LANES]; width],
        group: Vec::new(),
    };
    let losses: Vec<f64> = parallel(|| {
        tiles
            .into_par_iter()
            .map_init(columns, |columns, tile| simd().0.dispatch(Task(&block, tile, columns)))
            .collect()
    });
    losses.iter().sum()
}

/// Turns `change` into the result.
#[napi(catch_unwind)]
pub fn finish_sweep(mut change: Out<f32>, target: In<f32>) {
    assert_eq!(change.shape(), target.shape(), "the shapes differ");
    change.iter_mut().zip(target.iter()).for_each(|(change, target)| *change = target - *change);
}
