//! Rotary positions and softmax attention, on [tokens, heads · head size].

use crate::args::{In, Out};
use crate::elementwise::dot_slices;
use crate::logits::{exp_negative, largest};
use crate::pool::ShareOut;
use crate::runtime::{parallel, simd};
use dense::{MatMut, MatRef, Par, Real};
use napi_derive::napi;
use rayon::prelude::*;
use std::ops::Range;

/// Queries taken at a time. Each run meets only the keys that it can see, and its scores stay in cache.
const RUN: usize = 64;
const LANES: usize = 16;
/// A smaller share adds nothing to a sum, and its products would be slow subnormals.
const LEAST_EXPONENT: f32 = -40.0;
/// On the way back, the runs of one key head are dealt to this many tasks, whatever the number of threads.
const HANDS: usize = 4;

/// Turns pairs of each head's first dimensions by the angles of `cos` and `sin`, which are [length, pairs].
#[napi(catch_unwind)]
pub fn rotate_heads(mut x: Out<f32>, cos: In<f32>, sin: In<f32>, head_size: u32, interleaved: bool) {
    let (size, (length, pairs), cols) = (head_size as usize, cos.shape(), x.cols);
    assert!(cos.shape() == sin.shape() && length > 0 && pairs > 0, "the tables differ or are empty");
    assert!(2 * pairs <= size && cols > 0 && cols.is_multiple_of(size), "the heads have the wrong size");
    parallel(|| {
        x.par_chunks_mut(cols).enumerate().with_min_len(RUN).share_out(|(token, row)| {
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

#[inline(always)]
pub fn softmax(scores: &mut [f32]) {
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
    let factor = 1.0 / sums.iter().chain(rest).sum::<f32>();
    scores.iter_mut().for_each(|share| *share *= factor);
}

/// `Attending` in src/linalg/forward.ts.
#[napi(object, object_to_js = false)]
#[derive(Clone, Copy)]
pub struct Attending {
    pub head_size: u32,
    pub length: u32,
    pub sight: Option<u32>,
    pub scale: f64,
}

/// The queries of some consecutive tokens that share one key head. They are the rows of one product.
struct Run {
    window: usize,
    head: usize,
    positions: Range<usize>,
}

struct Heads<'a> {
    q: &'a In<f32>,
    k: &'a In<f32>,
    v: &'a In<f32>,
    size: usize,
    length: usize,
    /// The query heads of each key head.
    group: usize,
    sight: Option<u32>,
    scale: f32,
}

fn rows_of(values: &[f32], cols: usize) -> MatRef<'_, f32> {
    MatRef::from_row_major_slice(values, values.len() / cols, cols)
}

/// Row-major c becomes alpha · a b, or gains that.
fn multiply(c: &mut [f32], a: MatRef<f32>, b: MatRef<f32>, alpha: f32, accumulate: bool) {
    f32::gemm(MatMut::from_row_major_slice_mut(c, a.nrows(), b.ncols()), a, b, alpha, accumulate, Par::Seq);
}

impl<'a> Heads<'a> {
    fn new(q: &'a In<f32>, k: &'a In<f32>, v: &'a In<f32>, attending: Attending) -> Self {
        let Attending { sight, scale, .. } = attending;
        let (size, length, cols) = (attending.head_size as usize, attending.length as usize, q.cols);
        assert!(k.shape() == v.shape() && k.rows == q.rows, "the shapes differ");
        assert!(length > 0 && q.rows.is_multiple_of(length) && sight != Some(0), "the windows have the wrong length");
        assert!(
            cols > 0 && cols.is_multiple_of(k.cols) && k.cols.is_multiple_of(size),
            "the heads have the wrong size"
        );
        Self { q, k, v, size, length, group: cols / k.cols, sight, scale: scale as f32 }
    }

    /// The keys that any of these positions sees.
    fn seen(&self, positions: &Range<usize>) -> Range<usize> {
        self.sight.map_or(0..self.length, |sight| (positions.start + 1).saturating_sub(sight as usize)..positions.end)
    }

    /// The run's part of an array that is shaped as q, as [tokens · group, head size].
    fn gather(&self, from: &[f32], run: &Run, to: &mut Vec<f32>) {
        let (first, own) = (run.window * self.length + run.positions.start, self.group * self.size);
        to.clear();
        for row in from[first * self.q.cols..].chunks(self.q.cols).take(run.positions.len()) {
            to.extend_from_slice(&row[run.head * own..][..own]);
        }
    }

    fn keys_and_values(&self, run: &Run) -> [MatRef<'a, f32>; 2] {
        let keys = self.seen(&run.positions);
        let first = run.window * self.length + keys.start;
        [self.k, self.v].map(|x| x.view().submatrix(first, run.head * self.size, keys.len(), self.size))
    }

    /// The softmax of the run's scores, as [tokens · group, keys seen].
    fn shares(&self, run: &Run, queries: &[f32], shares: &mut Vec<f32>) {
        let (keys, [k, _]) = (self.seen(&run.positions), self.keys_and_values(run));
        shares.resize(queries.len() / self.size * keys.len(), 0.0);
        multiply(shares, rows_of(queries, self.size), k.transpose(), self.scale, false);
        simd().dispatch(
            #[inline(always)]
            || {
                for (index, row) in shares.chunks_mut(keys.len()).enumerate() {
                    let position = run.positions.start + index / self.group;
                    let seen = self.seen(&(position..position + 1));
                    let (from, to) = (seen.start - keys.start, seen.end - keys.start);
                    row[..from].fill(0.0);
                    row[to..].fill(0.0);
                    softmax(&mut row[from..to]);
                }
            },
        );
    }

    /// The gradients that every `HANDS`-th run from `hand` on gives: for its own queries, and for all keys and values.
    fn pull_back(&self, gradient: &[f32], window: usize, head: usize, hand: usize) -> [Vec<f32>; 3] {
        let Self { size, length, scale, .. } = *self;
        let [mut queries, mut given, mut shares, mut scores, mut of_q] = [const { Vec::new() }; 5];
        let [mut of_k, mut of_v] = [0; 2].map(|_| vec![0.0; length * size]);
        for start in (hand * RUN..length).step_by(HANDS * RUN) {
            let run = Run { window, head, positions: start..length.min(start + RUN) };
            let (keys, [k, v]) = (self.seen(&run.positions), self.keys_and_values(&run));
            self.gather(self.q, &run, &mut queries);
            self.gather(gradient, &run, &mut given);
            self.shares(&run, &queries, &mut shares);
            scores.resize(shares.len(), 0.0);
            multiply(&mut scores, rows_of(&given, size), v.transpose(), 1.0, false);
            simd().dispatch(
                #[inline(always)]
                || {
                    for (scores, shares) in scores.chunks_mut(keys.len()).zip(shares.chunks(keys.len())) {
                        let mean = dot_slices(scores, shares) as f32;
                        scores.iter_mut().zip(shares).for_each(|(score, share)| *score = share * (*score - mean));
                    }
                },
            );
            let (scores, shares) = (rows_of(&scores, keys.len()), rows_of(&shares, keys.len()));
            let (done, seen) = (of_q.len(), keys.start * size..keys.end * size);
            of_q.resize(done + queries.len(), 0.0);
            multiply(&mut of_q[done..], scores, k, scale, false);
            multiply(&mut of_k[seen.clone()], scores.transpose(), rows_of(&queries, size), scale, true);
            multiply(&mut of_v[seen], shares.transpose(), rows_of(&given, size), 1.0, true);
        }
        [of_q, of_k, of_v]
    }
}

#[napi(catch_unwind)]
pub fn attend(mut out: Out<f32>, q: In<f32>, k: In<f32>, v: In<f32>, attending: Attending) {
    assert!(out.shape() == q.shape(), "the shapes differ");
    let heads = Heads::new(&q, &k, &v, attending);
    let (cols, own) = (q.cols, heads.group * heads.size);
    let attend_run = |window: usize, start: usize, out: &mut [f32]| {
        let (mut stacked, mut shares) = (Vec::new(), Vec::new());
        for head in 0..cols / own {
            let run = Run { window, head, positions: start..start + out.len() / cols };
            heads.gather(&q, &run, &mut stacked);
            heads.shares(&run, &stacked, &mut shares);
            let [_, v] = heads.keys_and_values(&run);
            multiply(&mut stacked, rows_of(&shares, v.nrows()), v, 1.0, false);
            for (row, from) in out.chunks_mut(cols).zip(stacked.chunks(own)) {
                row[head * own..][..own].copy_from_slice(from);
            }
        }
    };
    parallel(|| {
        out.par_chunks_mut(heads.length * cols).enumerate().share_out(|(window, out)| {
            let runs = out.par_chunks_mut(RUN * cols).enumerate().with_max_len(1);
            runs.share_out(|(run, out)| attend_run(window, run * RUN, out));
        });
    });
}

/// From the gradient of `attend`'s output, those of q, k and v side by side.
#[napi(catch_unwind)]
pub fn attend_back(mut out: Out<f32>, q: In<f32>, k: In<f32>, v: In<f32>, gradient: In<f32>, attending: Attending) {
    assert!(gradient.shape() == q.shape() && out.shape() == (k.rows, q.cols + 2 * k.cols), "the shapes differ");
    let heads = Heads::new(&q, &k, &v, attending);
    let (size, length, group, cols) = (heads.size, heads.length, heads.group, out.cols);
    let hands = HANDS.min(length.div_ceil(RUN));
    parallel(|| {
        out.par_chunks_mut(length * cols).enumerate().share_out(|(window, out)| {
            let mut parts = vec![[const { Vec::new() }; 3]; k.cols / size * hands];
            let tasks = parts.par_iter_mut().enumerate().with_max_len(1);
            tasks.share_out(|(task, part)| *part = heads.pull_back(&gradient, window, task / hands, task % hands));
            out.par_chunks_mut(cols).enumerate().with_min_len(RUN).share_out(|(position, row)| {
                let (of_q, rest) = row.split_at_mut(q.cols);
                let (run, own) = (position / RUN, group * size);
                rest.fill(0.0);
                for (head, dealt) in parts.chunks(hands).enumerate() {
                    let at = (run / HANDS * RUN + position % RUN) * own;
                    of_q[head * own..][..own].copy_from_slice(&dealt[run % HANDS][0][at..][..own]);
                    for (offset, part) in dealt.iter().flat_map(|[_, of_k, of_v]| [(0, of_k), (k.cols, of_v)]) {
                        let sums = rest[offset + head * size..][..size].iter_mut();
                        sums.zip(&part[position * size..]).for_each(|(sum, part)| *sum += part);
                    }
                }
            });
        });
    });
}
