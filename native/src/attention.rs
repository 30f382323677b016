//! Rotary positions and softmax attention, on [tokens, heads · head size].

use crate::args::{In, Out};
use crate::logits::{exp_negative, largest};
use crate::runtime::{parallel, simd};
use dense::{MatMut, MatRef, Par, Real};
use napi_derive::napi;
use rayon::prelude::*;

/// Queries taken at a time. Each run meets only the keys that it can see, and its scores stay in cache.
const RUN: usize = 64;
const LANES: usize = 16;
/// A smaller share adds nothing to a sum, and its products would be slow subnormals.
const LEAST_EXPONENT: f32 = -60.0;

/// Turns pairs of each head's first dimensions by the angles of `cos` and `sin`, which are [length, pairs].
#[napi(catch_unwind)]
pub fn rotate_heads(mut x: Out<f32>, cos: In<f32>, sin: In<f32>, head_size: u32, interleaved: bool) {
    let (size, (length, pairs), cols) = (head_size as usize, cos.shape(), x.cols);
    assert!(cos.shape() == sin.shape() && length > 0 && pairs > 0, "the tables differ or are empty");
    assert!(2 * pairs <= size && cols > 0 && cols.is_multiple_of(size), "the heads have the wrong size");
    parallel(|| {
        x.par_chunks_mut(cols).enumerate().with_min_len(RUN).for_each(|(token, row)| {
            let at = token % length * pairs;
            let angles = || cos[at..at + pairs].iter().zip(&sin[at..at + pairs]);
            let turn = |a: &mut f32, b: &mut f32, (cos, sin): (&f32, &f32)| {
                (*a, *b) = (*a * cos - *b * sin, *b * cos + *a * sin);
            };
            for head in row.chunks_mut(size) {
                if interleaved {
                    head.as_chunks_mut::<2>().0.iter_mut().zip(angles()).for_each(|([a, b], angle)| turn(a, b, angle));
                } else {
                    let (first, second) = head.split_at_mut(pairs);
                    first.iter_mut().zip(second).zip(angles()).for_each(|((a, b), angle)| turn(a, b, angle));
                }
            }
        });
    });
}

/// Replaces the scores by exp(score − largest), and returns their sum.
#[inline(always)]
fn exponentiate(scores: &mut [f32]) -> f32 {
    let top = largest(scores);
    for score in scores.iter_mut() {
        let gap = *score - top;
        *score = exp_negative(if gap < LEAST_EXPONENT { LEAST_EXPONENT } else { gap });
    }
    let (chunks, rest) = scores.as_chunks::<LANES>();
    let mut sums = [0.0; LANES];
    for chunk in chunks {
        sums.iter_mut().zip(chunk).for_each(|(sum, share)| *sum += share);
    }
    sums.iter().chain(rest).sum()
}

/// Windows of `length` tokens attend to themselves. With `sight`, a token sees only that many, the last being itself.
#[napi(catch_unwind)]
#[allow(clippy::too_many_arguments)]
pub fn attend(
    mut out: Out<f32>,
    q: In<f32>,
    k: In<f32>,
    v: In<f32>,
    head_size: u32,
    length: u32,
    sight: Option<u32>,
    scale: f64,
) {
    let (size, length, cols) = (head_size as usize, length as usize, q.cols);
    assert!(out.shape() == q.shape() && k.shape() == v.shape() && k.rows == q.rows, "the shapes differ");
    assert!(length > 0 && q.rows.is_multiple_of(length) && sight != Some(0), "the windows have the wrong length");
    assert!(cols > 0 && cols.is_multiple_of(k.cols) && k.cols.is_multiple_of(size), "the heads have the wrong size");
    let group = cols / k.cols;
    let seen = |at: usize| sight.map_or(0..length, |sight| (at + 1).saturating_sub(sight as usize)..at + 1);

    let attend_run = |first: usize, start: usize, out: &mut [f32]| {
        let rows = out.len() / cols;
        let keys = seen(start).start..seen(start + rows - 1).end;
        // The heads that share a key head are more rows of one product: [rows, group, head size].
        let stacked = rows * group;
        let (mut heads, mut scores) = (vec![0.0; stacked * size], vec![0.0; stacked * keys.len()]);
        let mut sums = vec![0.0; stacked];
        for head in 0..k.cols / size {
            let own = head * group * size..(head + 1) * group * size;
            for (to, from) in heads.chunks_mut(own.len()).zip(q[(first + start) * cols..].chunks(cols)) {
                to.copy_from_slice(&from[own.clone()]);
            }
            let [k, v] = [&k, &v].map(|x| x.view().submatrix(first + keys.start, head * size, keys.len(), size));
            let queries = MatRef::from_row_major_slice(&heads, stacked, size);
            let into = MatMut::from_row_major_slice_mut(&mut scores, stacked, keys.len());
            f32::gemm(into, queries, k.transpose(), scale as f32, false, Par::Seq);
            simd().dispatch(
                #[inline(always)]
                || {
                    for (index, (row, sum)) in scores.chunks_mut(keys.len()).zip(&mut sums).enumerate() {
                        let seen = seen(start + index / group);
                        let (from, to) = (seen.start - keys.start, seen.end - keys.start);
                        row[..from].fill(0.0);
                        row[to..].fill(0.0);
                        *sum = exponentiate(&mut row[from..to]);
                    }
                },
            );
            let shares = MatRef::from_row_major_slice(&scores, stacked, keys.len());
            f32::gemm(MatMut::from_row_major_slice_mut(&mut heads, stacked, size), shares, v, 1.0, false, Par::Seq);
            let targets = out.chunks_mut(cols).flat_map(|row| row[own.clone()].chunks_mut(size));
            for ((to, from), sum) in targets.zip(heads.chunks(size)).zip(&sums) {
                let factor = 1.0 / sum;
                to.iter_mut().zip(from).for_each(|(to, from)| *to = from * factor);
            }
        }
    };
    parallel(|| {
        out.par_chunks_mut(length * cols).enumerate().for_each(|(window, out)| {
            let runs = out.par_chunks_mut(RUN * cols).enumerate().with_max_len(1);
            runs.for_each(|(run, out)| attend_run(window * length, run * RUN, out));
        });
    });
}
