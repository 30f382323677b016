//! Products whose factors are rounded to bfloat16 and summed in float32, which AVX-512 BF16 does at twice the rate.
//!
//! Both factors are packed alike, as panels of `WIDTH` outer indices, with two inner indices to a 32-bit word.

use crate::args::{In, Out};
use crate::pool::ShareOut;
use crate::product_tile::{Lanes, STRIP, WIDTH};
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;
use std::cell::RefCell;

/// Inner indices packed at a time: two panels then stay in the second-level cache.
const DEPTH: usize = 768;
const PANELS_PER_TASK: usize = 2;

thread_local! {
    /// The packed factors. Fresh memory for each product would cost a page fault for each 4 KB.
    static PACKED: RefCell<[Vec<Lanes>; 2]> = RefCell::default();
}

/// The nearest bfloat16, ties to even, in the upper half.
#[inline(always)]
fn rounded(x: f32) -> u32 {
    let bits = x.to_bits();
    if x.is_nan() { 0x7fc0_0000 } else { (bits + 0x7fff + ((bits >> 16) & 1)) & 0xffff_0000 }
}

#[inline(always)]
fn pair(first: f32, second: f32) -> f32 {
    f32::from_bits(rounded(first) >> 16 | rounded(second))
}

/// Rounds `values` into the first of `words`, two to each.
#[inline(always)]
pub fn pair_up(words: &mut [f32], values: &[f32]) {
    let (twos, odd) = values.as_chunks::<2>();
    words.iter_mut().zip(twos).for_each(|(word, [a, b])| *word = pair(*a, *b));
    odd.iter().for_each(|a| words[twos.len()] = pair(*a, 0.0));
}

/// A row-major matrix as a factor: its rows run along the inner index, or across it.
struct Factor<'a> {
    data: &'a [f32],
    outer: usize,
    inner: usize,
    rows_are_outer: bool,
}

impl<'a> Factor<'a> {
    fn new(a: &'a In<f32>, rows_are_outer: bool) -> Self {
        let (outer, inner) = if rows_are_outer { (a.rows, a.cols) } else { (a.cols, a.rows) };
        Self { data: a, outer, inner, rows_are_outer }
    }

    #[inline(always)]
    fn pack_panel(&self, panel: &mut [Lanes], first: usize, start: usize, end: usize) {
        let last = self.outer.min(first + WIDTH);
        if self.rows_are_outer {
            let mut words = [0.0; DEPTH / 2];
            for (lane, row) in self.data[first * self.inner..last * self.inner].chunks(self.inner).enumerate() {
                pair_up(&mut words, &row[start..end]);
                panel.iter_mut().zip(&words).for_each(|(pairs, word)| pairs.0[lane] = *word);
            }
        } else {
            let row = |k: usize| if k < end { &self.data[k * self.outer..][first..last] } else { &[0.0; WIDTH][..] };
            for (pairs, k) in panel.iter_mut().zip((start..end).step_by(2)) {
                pairs.0.iter_mut().zip(row(k).iter().zip(row(k + 1))).for_each(|(word, (a, b))| *word = pair(*a, *b));
            }
        }
    }

    /// Inner indices `start` to `end`. Lanes past the last outer index are left as they are, and never stored.
    fn pack(&self, packed: &mut Vec<Lanes>, start: usize, end: usize) {
        let depth = (end - start).div_ceil(2);
        packed.resize(self.outer.div_ceil(WIDTH) * depth, Lanes([0.0; WIDTH]));
        packed.par_chunks_mut(depth).enumerate().share_out(|(index, panel)| {
            simd().dispatch(
                #[inline(always)]
                || self.pack_panel(panel, index * WIDTH, start, end),
            );
        });
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bf16")]
fn vector_tile(a: &[Lanes], strip: usize, b: &[Lanes]) -> [Lanes; STRIP] {
    assert!(a.len() == b.len() && strip < WIDTH / STRIP);
    // SAFETY: the lengths were checked above, and the instructions are this function's own.
    unsafe { crate::product_tile::tile::<true>(|row, k| a.get_unchecked(k).0[strip * STRIP + row], b) }
}

/// Whether `gemm_rounded` can run here.
#[napi]
pub fn has_bfloat16() -> bool {
    #[cfg(target_arch = "x86_64")]
    return matches!(simd().0, pulp::Arch::V4(_)) && is_x86_feature_detected!("avx512bf16");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

#[cfg(target_arch = "x86_64")]
fn tile(a: &[Lanes], strip: usize, b: &[Lanes]) -> [Lanes; STRIP] {
    // SAFETY: `gemm_rounded` has asserted `has_bfloat16`.
    unsafe { vector_tile(a, strip, b) }
}

#[cfg(not(target_arch = "x86_64"))]
fn tile(_: &[Lanes], _: usize, _: &[Lanes]) -> [Lanes; STRIP] {
    unreachable!("`gemm_rounded` has asserted `has_bfloat16`")
}

/// Rows of c, against the panels of a that belong to them and the first panels of b.
#[inline(always)]
fn multiply_rows(c: &mut [f32], cols: usize, a: &[Lanes], b: &[Lanes], depth: usize, accumulate: bool) {
    for (column, b) in (0..cols).step_by(WIDTH).zip(b.chunks(depth)) {
        for (rows, a) in c.chunks_mut(WIDTH * cols).zip(a.chunks(depth)) {
            for (strip, rows) in rows.chunks_mut(STRIP * cols).enumerate() {
                for (row, sums) in rows.chunks_mut(cols).zip(&tile(a, strip, b)) {
                    let cells = row[column..].iter_mut().zip(&sums.0);
                    cells.for_each(|(cell, sum)| *cell = if accumulate { *cell + sum } else { *sum });
                }
            }
        }
    }
}

/// Without `b`, c is a aᵀ, of which only the panels that touch the lower triangle are written.
fn multiply(c: &mut [f32], a: &Factor, b: Option<&Factor>, accumulate: bool) {
    assert!(has_bfloat16(), "this processor has no bfloat16 products");
    assert!(a.inner > 0 && !c.is_empty(), "a factor is empty");
    let cols = b.unwrap_or(a).outer;
    PACKED.with_borrow_mut(|[left, right]| {
        parallel(|| {
            for start in (0..a.inner).step_by(DEPTH) {
                let end = a.inner.min(start + DEPTH);
                let depth = (end - start).div_ceil(2);
                a.pack(left, start, end);
                b.inspect(|b| b.pack(right, start, end));
                let tasks =
                    c.par_chunks_mut(PANELS_PER_TASK * WIDTH * cols).zip(left.par_chunks(PANELS_PER_TASK * depth));
                tasks.enumerate().with_max_len(1).share_out(|(task, (rows, own))| {
                    let others =
                        if b.is_some() { &right[..] } else { &left[..task * PANELS_PER_TASK * depth + own.len()] };
                    simd().dispatch(
                        #[inline(always)]
                        || multiply_rows(rows, cols, own, others, depth, accumulate || start > 0),
                    );
                });
            }
        });
    });
}

#[napi(catch_unwind)]
pub fn gemm_rounded(mut c: Out<f32>, a: In<f32>, b: In<f32>, flip_a: bool, flip_b: bool, accumulate: bool) {
    let (a, b) = (Factor::new(&a, !flip_a), Factor::new(&b, flip_b));
    assert!(a.inner == b.inner && c.shape() == (a.outer, b.outer), "the factors do not multiply");
    multiply(&mut c, &a, Some(&b), accumulate);
}

/// Adds xᵀ x to the lower triangle of `gram`, and to some entries above it.
#[napi(catch_unwind)]
pub fn gram_rounded(mut gram: Out<f32>, x: In<f32>) {
    assert_eq!(gram.shape(), (x.cols, x.cols), "the Gram matrix has the wrong size");
    multiply(&mut gram, &Factor::new(&x, false), None, true);
}
