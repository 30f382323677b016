//! Uniform quantization grids: fitting their levels, rounding to them, and reading codes back.
//!
//! Levels cross the boundary as a [tiles down, 3 · tiles across] matrix of `Level`s.

use crate::args::{In, Out};
use crate::runtime::{parallel, simd};
use half::f16;
use napi_derive::napi;
use rayon::prelude::*;
use std::ops::Range;

/// Scale, zero point and offset: value = scale · (code − zero point) + offset.
pub type Level = [f32; 3];

const CLIPPING_STEPS: u8 = 80;
const LANES: usize = 16;

#[napi(string_enum = "camelCase")]
#[derive(Clone, Copy)]
pub enum Fit {
    Asymmetric,
    Symmetric,
    /// The highest code stands for the largest magnitude.
    Absmax,
    /// The lowest code stands for the value of largest magnitude, so the scale may be negative.
    SignedMax,
    /// The lowest code stands for the minimum, which is the offset.
    Offset,
}

#[napi(object, object_to_js = false)]
#[derive(Clone, Copy)]
pub struct CodeRange {
    pub lowest: u8,
    pub highest: u8,
}

#[napi(object, object_to_js = false)]
#[derive(Clone, Copy)]
pub struct Rule {
    pub fit: Fit,
    pub codes: CodeRange,
    pub clipping: bool,
}

impl CodeRange {
    #[inline(always)]
    pub fn nearest(self, x: f32, [scale, zero, offset]: Level) -> f32 {
        let steps = if scale == 0.0 { 0.0 } else { (x - offset) / scale };
        let code = steps.round_ties_even() + zero;
        let code = if code > f32::from(self.lowest) { code } else { f32::from(self.lowest) };
        if code < f32::from(self.highest) { code } else { f32::from(self.highest) }
    }
}

#[inline(always)]
pub fn value_of(code: f32, [scale, zero, offset]: Level) -> f32 {
    scale * (code - zero) + offset
}

/// A whole number from 0 to 255 as a byte, in a form that vectorizes: it is the low bits of itself plus 2²³.
#[inline(always)]
pub fn byte_of(code: f32) -> u8 {
    (code + 8_388_608.0).to_bits() as u8
}

fn finite_half(x: f32) -> f32 {
    f16::from_f32(x.clamp(f16::MIN.to_f32(), f16::MAX.to_f32())).to_f32()
}

/// Subnormal halves are so coarse that rounding one down would clip the range, or leave none.
fn half_scale(scale: f32) -> f32 {
    let unit = f16::MIN_POSITIVE_SUBNORMAL.to_f32();
    if scale.abs() >= f16::MIN_POSITIVE.to_f32() {
        return finite_half(scale);
    }
    ((scale.abs() / unit).ceil() * unit).copysign(scale)
}

#[inline(always)]
fn range_of(values: &[f32]) -> (f32, f32) {
    // Comparing the bits as integers lets the reduction vectorize. The map is its own inverse.
    let ordered = |bits: i32| bits ^ ((bits >> 31) & i32::MAX);
    let keys = values.iter().map(|x| ordered(x.to_bits() as i32));
    let (min, max) = keys.fold((i32::MAX, i32::MIN), |(min, max), key| (min.min(key), max.max(key)));
    (f32::from_bits(ordered(min) as u32), f32::from_bits(ordered(max) as u32))
}

/// x^2.4 as (x · y)³ with y = x^(−1/5), guessed from the bits of x and refined by Newton's rule. It vectorizes.
#[inline(always)]
fn power_2_4(x: f32) -> f32 {
    let mut y = f32::from_bits(0x4c2b_a000 - x.to_bits() / 5);
    for _ in 0..3 {
        y *= 1.2 - 0.2 * (x * y) * (y * y) * (y * y);
    }
    (x * y) * (x * y) * (x * y)
}

impl Rule {
    #[inline(always)]
    fn spanning(self, min: f32, max: f32, largest: f32) -> Level {
        let top = f32::from(self.codes.highest);
        let middle = (top + 1.0) / 2.0;
        let (low, high) = if largest == 0.0 { (-1.0, 1.0) } else { (min.min(0.0), max.max(0.0)) };
        match self.fit {
            Fit::Asymmetric => {
                let scale = half_scale((high - low) / top);
                [scale, (low.abs() / scale).round_ties_even().min(top), 0.0]
            }
            Fit::Symmetric => [half_scale(2.0 * high.max(-low) / top), middle, 0.0],
            Fit::Absmax => [half_scale(largest.abs() / (top - middle)), middle, 0.0],
            Fit::SignedMax => [half_scale(largest / -middle), middle, 0.0],
            Fit::Offset => [half_scale((max - min) / top), 0.0, finite_half(min)],
        }
    }

    /// Σ |q(x) − x|^2.4
    #[inline(always)]
    fn misfit(self, values: &[f32], level: Level) -> f32 {
        let mut sums = [0.0; LANES];
        let (chunks, rest) = values.as_chunks::<LANES>();
        let mut last = [value_of(f32::from(self.codes.lowest), level); LANES];
        last[..rest.len()].copy_from_slice(rest);
        for chunk in chunks.iter().chain((!rest.is_empty()).then_some(&last)) {
            for (sum, x) in sums.iter_mut().zip(chunk) {
                *sum += power_2_4((value_of(self.codes.nearest(*x, level), level) - x).abs());
            }
        }
        sums.iter().sum()
    }

    #[inline(always)]
    pub fn level_for(self, values: &[f32]) -> Level {
        let (min, max) = range_of(values);
        let largest = match max.total_cmp(&-min) {
            std::cmp::Ordering::Less => min,
            std::cmp::Ordering::Greater => max,
            std::cmp::Ordering::Equal => values.iter().copied().find(|x| x.abs() == max).unwrap_or(max),
        };
        let mut best = (f32::INFINITY, self.spanning(min, max, largest));
        for step in 0..if self.clipping { CLIPPING_STEPS } else { 0 } {
            let shrink = 1.0 - f32::from(step) / 100.0;
            let level = self.spanning(shrink * min, shrink * max, shrink * largest);
            let misfit = self.misfit(values, level);
            if misfit < best.0 {
                best = (misfit, level);
            }
        }
        best.1
    }
}

/// Rounds each scale to a float16 value that is finite, and zero only if the scale was.
#[napi(catch_unwind)]
pub fn round_scales(mut scales: Out<f32>) {
    scales.iter_mut().for_each(|scale| *scale = half_scale(*scale));
}

#[napi(catch_unwind)]
pub fn fit_levels(mut levels: Out<f32>, values: In<f32>, tile_rows: u32, tile_cols: u32, rule: Rule) {
    let (down, across, cols) = (tile_rows as usize, tile_cols as usize, values.cols);
    let width = 3 * cols.div_ceil(across);
    assert_eq!(levels.shape(), (values.rows.div_ceil(down), width), "one level per tile is needed");
    parallel(|| {
        let bands = levels.par_chunks_mut(width).zip(values.par_chunks(down * cols));
        bands.for_each_init(Vec::new, |tile, (levels, band)| {
            simd().dispatch(
                #[inline(always)]
                || {
                    for (level, left) in levels.as_chunks_mut().0.iter_mut().zip((0..cols).step_by(across)) {
                        tile.clear();
                        for row in band.chunks_exact(cols) {
                            tile.extend_from_slice(&row[left..cols.min(left + across)]);
                        }
                        *level = rule.level_for(tile);
                    }
                },
            );
        });
    });
}

/// Calls `visit` for each stretch of a row that has one level. `groups` gives the tile column of each column.
fn for_each_run<A: Send, B: Sync>(
    (to, from): (&mut [A], &[B]),
    (levels, tile_rows, groups): (&In<f32>, u32, &[i32]),
    visit: impl Fn(&mut [A], &[B], Level) + Sync,
) {
    assert!(to.len() == from.len() && to.len().is_multiple_of(groups.len()), "one code per value is needed");
    let mut runs: Vec<Range<usize>> = Vec::new();
    for run in groups.chunk_by(|a, b| a == b) {
        let start = runs.last().map_or(0, |last| last.end);
        runs.push(start..start + run.len());
    }
    parallel(|| {
        to.par_chunks_mut(groups.len()).zip(from.par_chunks(groups.len())).enumerate().for_each(|(i, (to, from))| {
            let levels: &[Level] = levels[i / tile_rows as usize * levels.cols..][..levels.cols].as_chunks().0;
            simd().dispatch(
                #[inline(always)]
                || {
                    for run in &runs {
                        visit(&mut to[run.clone()], &from[run.clone()], levels[groups[run.start] as usize]);
                    }
                },
            );
        });
    });
}

#[napi(catch_unwind)]
pub fn encode_values(
    mut codes: Out<u8>,
    values: In<f32>,
    levels: In<f32>,
    tile_rows: u32,
    groups: In<i32>,
    range: CodeRange,
) {
    for_each_run(
        (&mut codes, &values),
        (&levels, tile_rows, &groups),
        #[inline(always)]
        |codes, values, level| {
            codes.iter_mut().zip(values).for_each(|(code, x)| *code = byte_of(range.nearest(*x, level)));
        },
    );
}

#[napi(catch_unwind)]
pub fn decode_values(mut values: Out<f32>, codes: In<u8>, levels: In<f32>, tile_rows: u32, groups: In<i32>) {
    for_each_run(
        (&mut values, &codes),
        (&levels, tile_rows, &groups),
        #[inline(always)]
        |values, codes, level| {
            values.iter_mut().zip(codes).for_each(|(x, code)| *x = value_of(f32::from(*code), level));
        },
    );
}
