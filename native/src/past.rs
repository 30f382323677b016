//! Attention of one new token in each window, to the keys and values that are kept of the tokens before it.
//!
//! Reading them is what takes the time, so each key head's lie together, in the order in which they are read.

use crate::args::{In, Out};
use crate::attention::{Attending, softmax};
use crate::pool::ShareOut;
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;

/// `PAST_PAGE` in src/linalg/forward.ts. Four vectors, whose sums do not wait for one another.
const PAGE: usize = 64;

#[napi(object, object_to_js = false)]
pub struct Past {
    /// [windows · key heads, pages · head size · `PAGE`]
    pub keys: Out<f32>,
    /// [windows · key heads, pages · `PAGE` · head size]
    pub values: Out<f32>,
}

/// out = Σⱼ factors[j] · row j, for rows as long as `out`.
#[inline(always)]
fn combine(out: &mut [f32], factors: &[f32], rows: &[f32]) {
    let width = out.len();
    let rows = || rows.chunks_exact(width).zip(factors);
    let (pages, rest) = out.as_chunks_mut::<PAGE>();
    for (index, page) in pages.iter_mut().enumerate() {
        let mut sums = [0.0; PAGE];
        for (row, factor) in rows() {
            sums.iter_mut().zip(&row.as_chunks::<PAGE>().0[index]).for_each(|(sum, x)| *sum += factor * x);
        }
        *page = sums;
    }
    if !rest.is_empty() {
        rest.fill(0.0);
        for (row, factor) in rows() {
            rest.iter_mut().zip(row.as_chunks::<PAGE>().1).for_each(|(sum, x)| *sum += factor * x);
        }
    }
}

/// q, k and v are [windows, heads · head size], for the token at `position`. Its key and value join the past.
#[napi(catch_unwind)]
pub fn attend_to_past(
    mut out: Out<f32>,
    q: In<f32>,
    k: In<f32>,
    v: In<f32>,
    mut past: Past,
    position: u32,
    attending: Attending,
) {
    let (size, position, (heads, room)) = (attending.head_size as usize, position as usize, past.keys.shape());
    assert!(out.shape() == q.shape() && k.shape() == v.shape() && k.rows == q.rows, "the shapes differ");
    assert!(heads > 0 && k.len() == heads * size && q.cols.is_multiple_of(k.cols), "the heads have the wrong size");
    assert!(past.values.shape() == (heads, room) && (position / PAGE + 1) * PAGE * size <= room, "the past is full");
    assert!(attending.sight != Some(0), "a token sees at least itself");
    let first = attending.sight.map_or(0, |sight| (position + 1).saturating_sub(sight as usize));
    let (own, pages) = (q.len() / heads, first / PAGE..position / PAGE + 1);
    let seen = first % PAGE..position + 1 - pages.start * PAGE;
    parallel(|| {
        let given = (q.par_chunks(own), k.par_chunks(size), v.par_chunks(size));
        let kept = (past.keys.par_chunks_mut(room), past.values.par_chunks_mut(room));
        let tasks = (out.par_chunks_mut(own), given, kept).into_par_iter();
        tasks.share_out(|(out, (q, k, v), (keys, values))| {
            let mut scores = vec![0.0; pages.len() * PAGE];
            let column = keys[position / PAGE * PAGE * size + position % PAGE..].iter_mut().step_by(PAGE);
            column.zip(k).for_each(|(key, k)| *key = k * attending.scale as f32);
            values[position * size..][..size].copy_from_slice(v);
            simd().dispatch(
                #[inline(always)]
                || {
                    for (out, q) in out.chunks_mut(size).zip(q.chunks(size)) {
                        for (scores, page) in scores.chunks_mut(PAGE).zip(pages.clone()) {
                            combine(scores, q, &keys[page * PAGE * size..]);
                        }
                        softmax(&mut scores[seen.clone()]);
                        combine(out, &scores[seen.clone()], &values[first * size..]);
                    }
                },
            );
        });
    });
}
