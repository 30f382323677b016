//! x Wᵀ with AVX-512. Each task lays out a few rows of W and streams the tokens past them, so the tokens are never
//! transposed and the threads meet only at the end.

use crate::pool::ShareOut;
use crate::product_tile::{Lanes, STRIP, WIDTH, tile};
use crate::rounded::pair_up;
use dense::MatMut;
use dense::reborrow::ReborrowMut;
use rayon::prelude::*;
use std::cell::RefCell;

/// Words of each output in a panel, which then stays in the second-level cache.
const DEPTH: usize = 1536;
/// Words laid out at a time, so that their part of the panel stays in the first-level cache.
const LAID: usize = 64;
const TOKENS_PER_TASK: usize = 512;

thread_local! {
    static PANEL: RefCell<Vec<Lanes>> = RefCell::default();
    static ROUNDED_TOKENS: RefCell<Vec<f32>> = RefCell::default();
}

/// Words `start` on of up to `WIDTH` rows. Lanes past the last row are left as they are, and never stored.
#[inline(always)]
fn lay_out<const ROUNDED: bool>(panel: &mut [Lanes], weight: &[f32], inputs: usize, start: usize) {
    let mut paired = [0.0; LAID];
    for (lanes, first) in panel.chunks_mut(LAID).zip((start..).step_by(LAID)) {
        for (lane, row) in weight.chunks(inputs).enumerate().take(WIDTH) {
            if ROUNDED {
                pair_up(&mut paired, &row[2 * first..inputs.min(2 * (first + LAID))]);
            }
            let words = if ROUNDED { &paired } else { &row[first..] };
            lanes.iter_mut().zip(words).for_each(|(lanes, word)| lanes.0[lane] = *word);
        }
    }
}

/// `y` is [tokens, up to `WIDTH`], for these rows of x, in words, and of W.
///
/// # Safety
/// As for `tile`.
#[inline(always)]
unsafe fn multiply_panel<const ROUNDED: bool>(mut y: MatMut<f32>, x: &[f32], weight: &[f32], accumulate: bool) {
    let (tokens, words, inputs) = (y.nrows(), x.len() / y.nrows(), weight.len() / y.ncols());
    let mut panel = PANEL.take();
    for start in (0..words).step_by(DEPTH) {
        let end = words.min(start + DEPTH);
        panel.resize(end - start, Lanes([0.0; WIDTH]));
        lay_out::<ROUNDED>(&mut panel, weight, inputs, start);
        for first in (0..tokens).step_by(STRIP) {
            let strip: [_; STRIP] = std::array::from_fn(|row| &x[(first + row).min(tokens - 1) * words..][start..end]);
            // SAFETY: each of the strip's rows is as long as the panel.
            let sums = unsafe { tile::<ROUNDED>(|row, k| *strip[row].get_unchecked(k), &panel) };
            for (row, sums) in (first..tokens).zip(&sums) {
                let cells = y.rb_mut().row_mut(row).try_as_row_major_mut().expect("y is row-major").as_slice_mut();
                if accumulate || start > 0 {
                    cells.iter_mut().zip(&sums.0).for_each(|(cell, sum)| *cell += sum);
                } else if let Some(whole) = cells.first_chunk_mut() {
                    *whole = sums.0;
                } else {
                    cells.copy_from_slice(&sums.0[..cells.len()]);
                }
            }
        }
    }
    PANEL.set(panel);
}

fn each_panel(y: MatMut<f32>, x: &[f32], weight: &[f32], multiply: impl Fn(MatMut<f32>, &[f32], &[f32]) + Sync) {
    let (words, inputs) = (x.len() / y.nrows(), weight.len() / y.ncols());
    y.par_row_chunks_mut(TOKENS_PER_TASK).zip(x.par_chunks(TOKENS_PER_TASK * words)).share_out(|(y, x)| {
        let panels = y.par_col_chunks_mut(WIDTH).zip(weight.par_chunks(WIDTH * inputs)).with_max_len(1);
        panels.share_out(|(y, weight)| multiply(y, x, weight));
    });
}

/// Row-major x is [tokens, inputs] and W [outputs, inputs]. Neither may be empty.
///
/// # Safety
/// The processor must have AVX-512.
#[target_feature(enable = "avx512f")]
pub unsafe fn multiply(y: MatMut<f32>, x: &[f32], weight: &[f32], accumulate: bool) {
    each_panel(y, x, weight, |y, x, weight| unsafe { multiply_panel::<false>(y, x, weight, accumulate) });
}

/// As `multiply`, with the factors rounded to bfloat16.
///
/// # Safety
/// The processor must have AVX-512 with its bfloat16 products.
#[target_feature(enable = "avx512f,avx512bw,avx512bf16")]
pub unsafe fn multiply_rounded(y: MatMut<f32>, x: &[f32], weight: &[f32], accumulate: bool) {
    let inputs = x.len() / y.nrows();
    let mut rounded = ROUNDED_TOKENS.take();
    let (words, length) = (inputs.div_ceil(2), y.nrows() * inputs.div_ceil(2));
    rounded.resize(length.max(rounded.len()), 0.0);
    let rows = rounded.par_chunks_mut(words).zip(x.par_chunks(inputs)).with_min_len(LAID);
    rows.share_out(|(words, row)| pair_up(words, row));
    each_panel(y, &rounded[..length], weight, |y, x, weight| unsafe {
        multiply_panel::<true>(y, x, weight, accumulate)
    });
    ROUNDED_TOKENS.set(rounded);
}
