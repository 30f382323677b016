//! x Wᵀ with AVX-512. Each task lays out a few rows of W and streams the tokens past them, so the tokens are never
//! copied and the threads meet only at the end.

use dense::MatMut;
use dense::reborrow::ReborrowMut;
use rayon::prelude::*;
use std::arch::x86_64::{__m512, _mm512_fmadd_ps, _mm512_set1_ps, _mm512_setzero_ps};
use std::cell::RefCell;
use std::mem::transmute;

/// Outputs in a panel. A tile of `STRIP` × `WIDTH` sums fills 24 of the 32 vector registers.
const WIDTH: usize = 48;
const STRIP: usize = 8;
/// Inputs in a panel, which then stays in the second-level cache.
const DEPTH: usize = 1536;
const TOKENS_PER_TASK: usize = 512;
/// Inputs laid out at a time, so that their part of the panel stays in the first-level cache.
const LAID: usize = 64;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Lanes([f32; WIDTH]);

thread_local! {
    static PANEL: RefCell<Vec<Lanes>> = RefCell::default();
}

#[target_feature(enable = "avx512f")]
fn tile(tokens: [&[f32]; STRIP], panel: &[Lanes]) -> [Lanes; STRIP] {
    assert!(tokens.iter().all(|token| token.len() == panel.len()));
    let mut sums = [[_mm512_setzero_ps(); 3]; STRIP];
    for (k, lanes) in panel.iter().enumerate() {
        // SAFETY: both types are plain floats of the same size, and the lengths were checked above.
        let weights = unsafe { transmute::<Lanes, [__m512; 3]>(*lanes) };
        for (sums, token) in sums.iter_mut().zip(tokens) {
            let x = _mm512_set1_ps(unsafe { *token.get_unchecked(k) });
            sums.iter_mut().zip(weights).for_each(|(sum, weight)| *sum = _mm512_fmadd_ps(x, weight, *sum));
        }
    }
    unsafe { transmute::<[[__m512; 3]; STRIP], [Lanes; STRIP]>(sums) }
}

/// `y` is [tokens, up to WIDTH], for these rows of x and of W.
#[target_feature(enable = "avx512f")]
fn multiply_panel(mut y: MatMut<f32>, x: &[f32], weight: &[f32], accumulate: bool, panel: &mut Vec<Lanes>) {
    let (tokens, inputs) = (y.nrows(), x.len() / y.nrows());
    for start in (0..inputs).step_by(DEPTH) {
        let end = inputs.min(start + DEPTH);
        // Lanes past the last output are left as they are, and never stored.
        panel.resize(end - start, Lanes([0.0; WIDTH]));
        for (part, lanes) in panel.chunks_mut(LAID).enumerate() {
            for (lane, row) in weight.chunks(inputs).enumerate().take(WIDTH) {
                lanes.iter_mut().zip(&row[start + LAID * part..]).for_each(|(lanes, weight)| lanes.0[lane] = *weight);
            }
        }
        for first in (0..tokens).step_by(STRIP) {
            let strip = std::array::from_fn(|row| &x[(first + row).min(tokens - 1) * inputs..][start..end]);
            for (row, sums) in (first..tokens).zip(&tile(strip, panel)) {
                let cells = y.rb_mut().row_mut(row).try_as_row_major_mut().expect("y is row-major").as_slice_mut();
                if accumulate || start > 0 {
                    cells.iter_mut().zip(&sums.0).for_each(|(cell, sum)| *cell += sum);
                } else {
                    cells.iter_mut().zip(&sums.0).for_each(|(cell, sum)| *cell = *sum);
                }
            }
        }
    }
}

/// Row-major x is [tokens, inputs], and W [outputs, inputs].
#[target_feature(enable = "avx512f")]
pub fn multiply(y: MatMut<f32>, x: &[f32], weight: &[f32], inputs: usize, accumulate: bool) {
    y.par_row_chunks_mut(TOKENS_PER_TASK).zip(x.par_chunks(TOKENS_PER_TASK * inputs)).for_each(|(y, x)| {
        let panels = y.par_col_chunks_mut(WIDTH).zip(weight.par_chunks(WIDTH * inputs)).with_max_len(1);
        panels.for_each(|(y, weight)| PANEL.with_borrow_mut(|panel| multiply_panel(y, x, weight, accumulate, panel)));
    });
}
