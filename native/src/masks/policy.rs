//! MaskPro's update: the gradient of log P(K), for a set K drawn without replacement from softmax(logits).
//!
//! P(K) depends only on x_k, the odds of each drawn position against all undrawn ones together. For R ⊆ K let P(R) be
//! the chance that all of R comes before any undrawn position: P(R) = Σ_k x_k P(R − k) / (1 + Σ_R x). This is the sum
//! over all N! orders in N 2^N terms, with no difference of probabilities in it.

use super::decay;
use super::tile::{Groups, LANES, Lanes, TILES, collect, rows, spread};
use crate::args::{In, Out};
use crate::logits::exp_negative;
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;

/// Beyond this gap between logits, the score no longer changes in float32.
const SATURATED: f32 = 20.0;

/// One task's scratch memory.
struct Scorer {
    /// [M]: the logits, and at the end the scores.
    values: Vec<Lanes>,
    /// [M]: which of the N drawn positions this one is, or −1.
    slots: Vec<Lanes>,
    /// [N]: x, and the gradient of P(K) by it.
    odds: Vec<Lanes>,
    slopes: Vec<Lanes>,
    /// [2^N]: P(R), 1 / (1 + Σ_R x), and the gradient of P(K) by P(R).
    chances: Vec<Lanes>,
    inverses: Vec<Lanes>,
    adjoints: Vec<Lanes>,
}

#[inline(always)]
fn members(set: usize, keep: usize) -> impl Iterator<Item = usize> {
    (0..keep).filter(move |k| set >> k & 1 == 1)
}

impl Scorer {
    /// Fills `odds`, and leaves in `values` the softmax over the undrawn positions. `slots` comes in as the mask.
    #[inline(always)]
    fn find_odds(&mut self) {
        let (mut drawn, mut top, mut rest) = ([0.0; LANES], [f32::MIN; LANES], [0.0; LANES]);
        for (slot, logit) in self.slots.iter_mut().zip(&self.values) {
            for g in 0..LANES {
                let kept = slot[g];
                top[g] = if (kept == 0.0) & (logit[g] > top[g]) { logit[g] } else { top[g] };
                slot[g] = if kept == 0.0 { -1.0 } else { drawn[g] };
                drawn[g] += kept;
            }
        }
        for (slot, value) in self.slots.iter().zip(&mut self.values) {
            for (k, odds) in self.odds.iter_mut().enumerate() {
                for g in 0..LANES {
                    odds[g] = if slot[g] == k as f32 { value[g] - top[g] } else { odds[g] };
                }
            }
            for g in 0..LANES {
                value[g] = decay(if slot[g] < 0.0 { value[g] - top[g] } else { f32::MIN });
                rest[g] += value[g];
            }
        }
        rest.iter_mut().for_each(|rest| *rest = 1.0 / *rest);
        for odds in &mut self.odds {
            for g in 0..LANES {
                odds[g] = exp_negative(odds[g].clamp(-SATURATED, SATURATED) - SATURATED) * SATURATED.exp() * rest[g];
            }
        }
        for value in &mut self.values {
            value.iter_mut().zip(rest).for_each(|(value, rest)| *value *= rest);
        }
    }

    /// The recursion, and then the same in reverse.
    #[inline(always)]
    fn find_slopes(&mut self) {
        let (keep, all) = (self.odds.len(), self.chances.len() - 1);
        self.chances[0] = [1.0; LANES];
        for set in 1..=all {
            let (mut sum, mut mass) = ([0.0; LANES], [1.0; LANES]);
            for k in members(set, keep) {
                let (odds, without) = (&self.odds[k], &self.chances[set ^ (1 << k)]);
                for g in 0..LANES {
                    sum[g] += odds[g] * without[g];
                    mass[g] += odds[g];
                }
            }
            for g in 0..LANES {
                mass[g] = 1.0 / mass[g];
                sum[g] *= mass[g];
            }
            (self.chances[set], self.inverses[set]) = (sum, mass);
        }
        self.slopes.fill([0.0; LANES]);
        self.adjoints.fill([0.0; LANES]);
        self.adjoints[all] = [1.0; LANES];
        for set in (1..=all).rev() {
            let mut carried = self.adjoints[set];
            carried.iter_mut().zip(&self.inverses[set]).for_each(|(carried, inverse)| *carried *= inverse);
            for k in members(set, keep) {
                let (with, without) = (&self.chances[set], &self.chances[set ^ (1 << k)]);
                let (odds, slope, adjoint) = (&self.odds[k], &mut self.slopes[k], &mut self.adjoints[set ^ (1 << k)]);
                for g in 0..LANES {
                    adjoint[g] += carried[g] * odds[g];
                    slope[g] += carried[g] * (without[g] - with[g]);
                }
            }
        }
    }

    /// A group's scores sum to zero, and the undrawn positions share their part as their softmax does.
    #[inline(always)]
    fn find_scores(&mut self) {
        let (chance, mut total) = (&self.chances[self.chances.len() - 1], [0.0; LANES]);
        for (slope, odds) in self.slopes.iter_mut().zip(&self.odds) {
            for g in 0..LANES {
                slope[g] *= odds[g] / (chance[g] + f32::MIN_POSITIVE);
                total[g] += slope[g];
            }
        }
        for (value, slot) in self.values.iter_mut().zip(&self.slots) {
            value.iter_mut().zip(total).for_each(|(value, total)| *value *= -total);
            for (k, score) in self.slopes.iter().enumerate() {
                for g in 0..LANES {
                    value[g] = if slot[g] == k as f32 { score[g] } else { value[g] };
                }
            }
        }
    }
}

/// logits += `rate` · ∇ log P(`kept`)
#[napi(catch_unwind)]
pub fn add_scores(mut logits: Out<f32>, kept: In<u8>, groups: Groups, rate: f64) {
    let (keep, of) = groups.sizes(&[logits.len(), kept.len()]);
    assert!(keep <= 8, "too many are kept in a group");
    let size = of * LANES;
    parallel(|| {
        logits.par_chunks_mut(size * TILES).zip(kept.par_chunks(size * TILES)).for_each(|(logits, kept)| {
            let mut flat = vec![0.0; size];
            let [values, slots, odds, slopes, chances, inverses, adjoints] =
                [of, of, keep, keep, 1 << keep, 1 << keep, 1 << keep].map(rows);
            let mut scorer = Scorer { values, slots, odds, slopes, chances, inverses, adjoints };
            simd().dispatch(
                #[inline(always)]
                || {
                    for (logits, kept) in logits.chunks_mut(size).zip(kept.chunks(size)) {
                        let flat = &mut flat[..logits.len()];
                        flat.iter_mut().zip(kept).for_each(|(flat, kept)| *flat = f32::from(*kept));
                        spread(&mut scorer.slots, flat);
                        spread(&mut scorer.values, logits);
                        scorer.find_odds();
                        scorer.find_slopes();
                        scorer.find_scores();
                        collect(flat, &scorer.values);
                        logits.iter_mut().zip(flat).for_each(|(logit, score)| *logit += rate as f32 * *score);
                    }
                },
            );
        });
    });
}
