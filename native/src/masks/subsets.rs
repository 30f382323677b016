//! Draws of N out of M without replacement: exact, and relaxed as in SUSI's Algorithm 1.

use super::noise::Noise;
use super::tile::{Groups, LANES, Lanes, TILES, collect, rows, spread};
use super::{decay, ln};
use crate::adam::NEGLIGIBLE;
use crate::args::{In, Out};
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;

/// The keys of a draw are `scale` · logits + noise.
#[napi(object, object_to_js = false)]
#[derive(Clone, Copy)]
pub struct Draw {
    pub groups: Groups,
    pub scale: f64,
    pub noise: Noise,
}

/// Keeps the N largest keys of each group. Among equal keys the lower index is removed first.
#[napi(catch_unwind)]
pub fn draw_subsets(mut kept: Out<u8>, logits: In<f32>, draw: Draw) {
    let (keep, of) = draw.groups.sizes(&[kept.len(), logits.len()]);
    let size = of * LANES;
    parallel(|| {
        (kept.par_chunks_mut(size * TILES), logits.par_chunks(size * TILES)).into_par_iter().enumerate().for_each(
            |(task, (kept, logits))| {
                let (mut flat, mut keys, mut beaten) = (vec![0.0; size], rows(of), rows(of));
                simd().dispatch(
                    #[inline(always)]
                    || {
                        for (tile, (kept, logits)) in kept.chunks_mut(size).zip(logits.chunks(size)).enumerate() {
                            let flat = &mut flat[..logits.len()];
                            draw.noise.perturb(flat, logits, draw.scale as f32, (task * TILES + tile) * size);
                            spread(&mut keys, flat);
                            count_larger(&mut beaten, &keys);
                            collect(flat, &beaten);
                            kept.iter_mut().zip(flat).for_each(|(kept, by)| *kept = u8::from(*by < keep as f32));
                        }
                    },
                );
            },
        );
    });
}

#[inline(always)]
fn count_larger(counts: &mut [Lanes], keys: &[Lanes]) {
    for (i, (count, key)) in counts.iter_mut().zip(keys).enumerate() {
        *count = [0.0; LANES];
        for (j, other) in keys.iter().enumerate().filter(|(j, _)| *j != i) {
            for g in 0..LANES {
                count[g] += if (other[g] > key[g]) | ((j > i) & (other[g] == key[g])) { 1.0 } else { 0.0 };
            }
        }
    }
}

/// One turn of the relaxed draw. 1 − μ cancels for the largest key alone, so that one is left out of a second softmax.
#[derive(Clone)]
struct Turn {
    /// μ = softmax(keys / τ)
    mu: Vec<Lanes>,
    /// The softmax without the largest key.
    without_top: Vec<Lanes>,
    /// Where the largest key is.
    top: Lanes,
}

impl Turn {
    /// Takes the softmax of `keys`, and adds log(1 − μ) to them unless the turn is the `last`.
    #[inline(always)]
    fn take(&mut self, keys: &mut [Lanes], sharpness: f32, last: bool) {
        let (mut first, mut second, mut top) = ([f32::MIN; LANES], [f32::MIN; LANES], [0.0; LANES]);
        for (j, key) in keys.iter().enumerate() {
            for g in 0..LANES {
                let (key, leader) = (key[g], first[g]);
                let loser = if key > leader { leader } else { key };
                top[g] = if key > leader { j as f32 } else { top[g] };
                second[g] = if loser > second[g] { loser } else { second[g] };
                first[g] = if key > leader { key } else { leader };
            }
        }
        let mut others = [0.0; LANES];
        for (j, (term, key)) in self.without_top.iter_mut().zip(keys.iter()).enumerate() {
            for g in 0..LANES {
                term[g] = decay(if top[g] == j as f32 { f32::MIN } else { (key[g] - second[g]) * sharpness });
                others[g] += term[g];
            }
        }
        // The share of the largest key, that of all the others, and the logarithm of the latter.
        let (mut most, mut rest, mut log_rest) = ([0.0; LANES], [0.0; LANES], [0.0; LANES]);
        for g in 0..LANES {
            let gap = (second[g] - first[g]) * sharpness;
            let odds = decay(gap) * others[g];
            most[g] = 1.0 / (1.0 + odds);
            rest[g] = odds * most[g];
            log_rest[g] = gap + ln(others[g] * most[g]);
            others[g] = 1.0 / others[g];
        }
        for (j, (mu, term)) in self.mu.iter_mut().zip(&mut self.without_top).enumerate() {
            for g in 0..LANES {
                term[g] *= others[g];
                mu[g] = if top[g] == j as f32 { most[g] } else { rest[g] * term[g] };
            }
        }
        self.top = top;
        for (j, (key, mu)) in keys.iter_mut().zip(&self.mu).enumerate().filter(|_| !last) {
            for g in 0..LANES {
                let log = ln(1.0 - mu[g]);
                key[g] += if top[g] == j as f32 { log_rest[g] } else { log };
            }
        }
    }

    /// Turns `h`, the gradient of the next turn's keys, into that of this turn's. `q` is the gradient of the mask.
    #[inline(always)]
    fn undo(&self, h: &mut [Lanes], q: &[Lanes], sharpness: f32) {
        // With j not the largest key, the softmax without j is μ / (1 − μ_j), and zero at j.
        let (mut shared, mut at_top) = ([0.0; LANES], [0.0; LANES]);
        for (j, ((h, q), mu)) in h.iter().zip(q).zip(&self.mu).enumerate() {
            for g in 0..LANES {
                let (is_top, ratio) = (self.top[g] == j as f32, h[g] / (1.0 - mu[g]));
                shared[g] += (if is_top { 0.0 } else { ratio }) - h[g] - mu[g] * q[g];
                at_top[g] += if is_top { h[g] } else { 0.0 };
            }
        }
        for (j, ((h, q), (mu, without))) in h.iter_mut().zip(q).zip(self.mu.iter().zip(&self.without_top)).enumerate() {
            for g in 0..LANES {
                let ratio = h[g] / (1.0 - mu[g]);
                let own = if self.top[g] == j as f32 { 0.0 } else { ratio };
                h[g] += sharpness * (mu[g] * (q[g] + shared[g] - own) + at_top[g] * without[g]);
            }
        }
    }
}

/// One task's scratch memory.
struct Relaxed {
    flat: Vec<f32>,
    keys: Vec<Lanes>,
    sums: Vec<Lanes>,
    turns: Vec<Turn>,
}

impl Relaxed {
    /// `values` becomes W · m, or if `backward` turns from the gradient of that into the gradient of the logits.
    #[inline(always)]
    fn tile(&mut self, values: &mut [f32], weight: &[f32], sharpness: f32, scale: f32, backward: bool) {
        let flat = &mut self.flat[..values.len()];
        spread(&mut self.keys, flat);
        let count = self.turns.len();
        for (k, turn) in self.turns.iter_mut().enumerate() {
            turn.take(&mut self.keys, sharpness, k + 1 == count);
        }
        self.sums.fill([0.0; LANES]);
        if backward {
            values.iter_mut().zip(weight).for_each(|(value, weight)| *value *= weight);
            spread(&mut self.keys, values);
            for turn in self.turns.iter().rev() {
                turn.undo(&mut self.sums, &self.keys, sharpness);
            }
            collect(values, &self.sums);
            values.iter_mut().for_each(|value| *value = *value * scale + NEGLIGIBLE);
        } else {
            for turn in &self.turns {
                self.sums.as_flattened_mut().iter_mut().zip(turn.mu.as_flattened()).for_each(|(sum, mu)| *sum += mu);
            }
            collect(values, &self.sums);
            values.iter_mut().zip(weight).for_each(|(value, weight)| *value *= weight);
        }
    }
}

/// Writes W · m to `values`. If `backward`, turns them from the gradient of W · m into that of the logits.
#[napi(catch_unwind)]
pub fn relax_subsets(mut values: Out<f32>, weight: In<f32>, logits: In<f32>, draw: Draw, tau: f64, backward: bool) {
    let (keep, of) = draw.groups.sizes(&[values.len(), weight.len(), logits.len()]);
    let (size, scale, sharpness) = (of * LANES, draw.scale as f32, (1.0 / tau) as f32);
    let share = size * TILES;
    parallel(|| {
        (values.par_chunks_mut(share), weight.par_chunks(share), logits.par_chunks(share))
            .into_par_iter()
            .enumerate()
            .for_each(|(task, (values, weight, logits))| {
                let turns = vec![Turn { mu: rows(of), without_top: rows(of), top: [0.0; LANES] }; keep];
                let mut work = Relaxed { flat: vec![0.0; size], keys: rows(of), sums: rows(of), turns };
                simd().dispatch(
                    #[inline(always)]
                    || {
                        for (tile, values) in values.chunks_mut(size).enumerate() {
                            let at = tile * size;
                            draw.noise.perturb(&mut work.flat, &logits[at..], scale, task * share + at);
                            work.tile(values, &weight[at..], sharpness, scale, backward);
                        }
                    },
                );
            });
    });
}
