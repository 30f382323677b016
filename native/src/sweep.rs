//! The column sweep of SparseGPT and GPTQ inside one block, on the tiles of `sweep_tiles`.

use crate::args::{In, Out};
use crate::grid::{Level, Rule, byte_of, value_of};
use crate::runtime::{parallel, simd};
use crate::sweep_tiles::{LANES, Lanes, tiles_of};
use napi_derive::napi;
use pulp::{Simd, WithSimd};
use rayon::prelude::*;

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
    /// The factor from the block's first diagonal entry on, and the distance to the next.
    factor: &'a [f32],
    diagonal_step: usize,
    /// Remove `.1` of every `.0` columns.
    choice: Option<(usize, u32)>,
    grid: Option<(&'a [i32], Rule, usize)>,
}

/// Up to `LANES` rows. The last three are whole rows, or empty if their part is not in use.
struct Tile<'a> {
    rows: usize,
    current: &'a mut [Lanes],
    change: &'a mut [Lanes],
    kept: &'a mut [u8],
    codes: &'a mut [u8],
    levels: &'a mut [Level],
}

/// A tile's share of the block, by columns.
struct Columns {
    kept: Vec<[u8; LANES]>,
    codes: Vec<[u8; LANES]>,
    group: Vec<f32>,
}

impl Block<'_> {
    #[inline(always)]
    fn pivot(&self, j: usize) -> f32 {
        self.factor[j * self.diagonal_step]
    }

    /// Marks the smallest |w| / U_jj of the group that begins at column `first`; ties go to the lower column.
    #[inline(always)]
    fn choose(&self, tile: &Tile, columns: &mut Columns, first: usize, (group, remove): (usize, u32)) {
        for j in first..first + group {
            let mut below = [0u32; LANES];
            for k in first..first + group {
                let (own, other) = (&tile.current[j], &tile.current[k]);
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
        let across = tile.levels.len() / tile.rows;
        for (lane, levels) in tile.levels.chunks_exact_mut(across).enumerate() {
            let level = &mut levels[group as usize];
            if refit > 0 {
                let span = tile.current[j..j + refit].iter().zip(&columns.kept[j..]);
                columns.group.clear();
                columns.group.extend(span.map(|(weights, kept)| weights[lane] * f32::from(kept[lane])));
                *level = rule.level_for(&columns.group);
            }
            (0..3).for_each(|part| loaded[part][lane] = level[part]);
        }
    }

    /// Fixes each column in turn and moves its error onto the later ones. Returns Σ (error / U_jj)².
    #[inline(always)]
    fn sweep<S: Simd>(&self, simd: S, tile: &mut Tile, columns: &mut Columns) -> f64 {
        let mut levels = [[0.0; LANES]; 3];
        let mut losses = [0.0; LANES];
        for j in 0..self.width {
            if let Some(choice) = self.choice.filter(|(group, _)| j.is_multiple_of(*group)) {
                self.choose(tile, columns, j, choice);
            }
            self.load_levels(tile, columns, j, &mut levels);
            let (mut errors, kept) = (tile.current[j], columns.kept[j]);
            let mut fixed = [0.0; LANES];
            for lane in 0..LANES {
                fixed[lane] = if kept[lane] == 0 { 0.0 } else { errors[lane] };
            }
            if let Some((_, rule, _)) = self.grid {
                for (lane, (fixed, byte)) in fixed.iter_mut().zip(&mut columns.codes[j]).enumerate() {
                    let level = [levels[0][lane], levels[1][lane], levels[2][lane]];
                    let code = rule.codes.nearest(*fixed, level);
                    (*byte, *fixed) = (byte_of(code), value_of(code, level));
                }
            }
            let (pivot, mut change) = (self.pivot(j), tile.change[self.start + j]);
            for lane in 0..LANES {
                errors[lane] -= fixed[lane];
                change[lane] -= fixed[lane];
                losses[lane] += f64::from(errors[lane] * pivot).powi(2);
            }
            tile.change[self.start + j] = change;
            let shares = &self.factor[j * self.diagonal_step + 1..];
            for (later, share) in tile.current[j + 1..].iter_mut().zip(shares) {
                // Left to itself, the compiler would vectorize across the columns, with gathers.
                let share = simd.splat_f32s(-share);
                for (later, error) in S::as_mut_simd_f32s(later).0.iter_mut().zip(S::as_simd_f32s(&errors).0) {
                    *later = simd.mul_add_e_f32s(*error, share, *later);
                }
            }
        }
        losses[..tile.rows].iter().sum()
    }
}

struct Task<'a>(&'a Block<'a>, Tile<'a>, &'a mut Columns);

impl WithSimd for Task<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let Task(block, mut tile, columns) = self;
        let span = block.start..block.start + block.width;
        for (lane, row) in tile.kept.chunks_exact(block.n).enumerate().filter(|_| block.choice.is_none()) {
            columns.kept.iter_mut().zip(&row[span.clone()]).for_each(|(column, kept)| column[lane] = *kept);
        }
        let loss = block.sweep(simd, &mut tile, columns);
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
    mut current: Out<f32>,
    rows: u32,
    factor: In<f32>,
    start: u32,
    mut pruning: Option<Pruning>,
    mut rounding: Option<Rounding>,
) -> f64 {
    let (rows, n, width, start) = (rows as usize, factor.rows, current.cols / LANES, start as usize);
    let diagonal_step = factor.cols + 1;
    let mut block =
        Block { start, width, n, factor: &factor[start * diagonal_step..], diagonal_step, choice: None, grid: None };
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
        (tiles_of(&mut change, rows).zip(tiles_of(&mut current, rows)).zip((0..rows).step_by(LANES)))
            .map(|((change, current), top)| Tile {
                rows: LANES.min(rows - top),
                current,
                change,
                kept: kept.next().unwrap_or_default(),
                codes: codes.next().unwrap_or_default(),
                levels: levels.next().unwrap_or_default(),
            })
            .collect();
    let columns = || Columns { kept: vec![[1; LANES]; width], codes: vec![[0; LANES]; width], group: Vec::new() };
    let losses: Vec<f64> = parallel(|| {
        tiles
            .into_par_iter()
            .map_init(columns, |columns, tile| simd().0.dispatch(Task(&block, tile, columns)))
            .collect()
    });
    losses.iter().sum()
}
