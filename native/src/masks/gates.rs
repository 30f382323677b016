//! LEAP's gates, m = sigmoid((α P + noise) / τ), and the cut that ranks the logits of a whole model.

use super::noise::Noise;
use super::{SHARE, decay};
use crate::adam::NEGLIGIBLE;
use crate::args::{In, Out};
use crate::masked::dot;
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;

/// Entries that are worked on together, within the first-level cache.
const RUN: usize = 1024;
static ONES: [f32; RUN] = [1.0; RUN];

#[napi(object, object_to_js = false)]
#[derive(Clone, Copy)]
pub struct Gates {
    pub alpha: f64,
    pub tau: f64,
    pub noise: Noise,
    /// The model sees m > ½ in place of m; the gradient passes straight through.
    pub hard: bool,
}

impl Gates {
    /// What the model sees of a gate, and m (1 − m). Neither can overflow or cancel.
    #[inline(always)]
    fn open(self, key: f32) -> (f32, f32) {
        let odds = decay(-key.abs() * (1.0 / self.tau) as f32);
        let most = 1.0 / (1.0 + odds);
        let (high, low) = if self.hard { (1.0, 0.0) } else { (most, odds * most) };
        (if key > 0.0 { high } else { low }, odds * most * most)
    }
}

#[napi(object, object_from_js = false)]
pub struct GateSums {
    /// Σ m
    pub open: f64,
    /// ‖W · m‖²
    pub squares: f64,
}

/// `gated` = W · m
#[napi(catch_unwind)]
pub fn apply_gates(mut gated: Out<f32>, weight: In<f32>, logits: In<f32>, gates: Gates) -> GateSums {
    assert!(gated.len() == weight.len() && logits.len() == weight.len(), "the shapes differ");
    let task = |(task, gated): (usize, &mut [f32])| {
        simd().dispatch(
            #[inline(always)]
            || {
                let (mut open, mut squares) = (0.0, 0.0);
                for (run, gated) in gated.chunks_mut(RUN).enumerate() {
                    let at = task * SHARE + run * RUN;
                    gates.noise.perturb(gated, &logits[at..], gates.alpha as f32, at);
                    for gate in gated.iter_mut() {
                        *gate = gates.open(*gate).0;
                    }
                    open += dot(gated, &ONES[..gated.len()]);
                    gated.iter_mut().zip(&weight[at..]).for_each(|(gate, weight)| *gate *= weight);
                    squares += dot(gated, gated);
                }
                (open, squares)
            },
        )
    };
    let sums: Vec<(f64, f64)> = parallel(|| gated.par_chunks_mut(SHARE).enumerate().map(task).collect());
    GateSums { open: sums.iter().map(|sum| sum.0).sum(), squares: sums.iter().map(|sum| sum.1).sum() }
}

/// Turns `gradient`, G of W · m, into that of the logits, with dLoss/dm = W G + `push` − `pull` · m W².
#[napi(catch_unwind)]
pub fn gate_gradient(mut gradient: Out<f32>, weight: In<f32>, logits: In<f32>, gates: Gates, push: f64, pull: f64) {
    assert!(gradient.len() == weight.len() && logits.len() == weight.len(), "the shapes differ");
    let (push, pull, steepness) = (push as f32, pull as f32, (gates.alpha / gates.tau) as f32);
    parallel(|| {
        gradient.par_chunks_mut(SHARE).enumerate().for_each(|(task, gradient)| {
            simd().dispatch(
                #[inline(always)]
                || {
                    let mut keys = [0.0; RUN];
                    for (run, gradient) in gradient.chunks_mut(RUN).enumerate() {
                        let at = task * SHARE + run * RUN;
                        gates.noise.perturb(&mut keys, &logits[at..], gates.alpha as f32, at);
                        for ((gradient, weight), key) in gradient.iter_mut().zip(&weight[at..]).zip(&keys) {
                            let (gate, slope) = gates.open(*key);
                            let by_gate = weight * (*gradient - pull * gate * weight) + push;
                            *gradient = by_gate * slope * steepness + NEGLIGIBLE;
                        }
                    }
                },
            );
        });
    });
}

/// Orders as x does.
#[inline(always)]
fn rank_key(x: f32) -> u32 {
    x.to_bits() ^ ((x.to_bits() as i32 >> 31) as u32 | 1 << 31)
}

/// Counts the logits by the upper half of their key, or those whose upper half is `upper` by the lower half.
#[napi(catch_unwind)]
pub fn tally_keys(mut counts: Out<f64>, logits: In<f32>, upper: Option<u32>) {
    let counts: &mut [f64; 1 << 16] = (&mut counts[..]).try_into().expect("one count per half key is needed");
    let keys = logits.iter().map(|logit| rank_key(*logit));
    match upper {
        None => keys.for_each(|key| counts[(key >> 16) as usize] += 1.0),
        Some(upper) => keys.filter(|key| key >> 16 == upper).for_each(|key| counts[(key & 0xffff) as usize] += 1.0),
    }
}

/// Removes the logits whose key is below `cut`, and the first `ties` at it. Returns how many ties remain to be removed.
#[napi(catch_unwind)]
pub fn cut_keys(mut kept: Out<u8>, logits: In<f32>, cut: u32, ties: f64) -> f64 {
    assert_eq!(kept.len(), logits.len(), "the mask has the wrong size");
    kept.iter_mut().zip(logits.iter()).for_each(|(kept, logit)| *kept = u8::from(rank_key(*logit) >= cut));
    let tied = kept.iter_mut().zip(logits.iter()).filter(|(_, logit)| rank_key(**logit) == cut);
    tied.take(ties as usize).fold(ties, |left, (kept, _)| {
        *kept = 0;
        left - 1.0
    })
}
