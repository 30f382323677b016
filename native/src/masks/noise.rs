//! Noise as a function of a key and an entry's index. A backward pass draws it again instead of storing it, and no
//! result depends on how the entries are shared among threads.

use super::{SHARE, ln};
use crate::args::{In, Out};
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;

#[napi(string_enum = "lowercase")]
#[derive(Clone, Copy)]
pub enum Law {
    None,
    Gumbel,
    Logistic,
    Normal,
}

#[napi(object, object_to_js = false)]
#[derive(Clone, Copy)]
pub struct Noise {
    pub law: Law,
    pub key: u32,
}

/// The finalizer of SplitMix32.
#[inline(always)]
fn mix(x: u32) -> u32 {
    let x = (x ^ (x >> 16)).wrapping_mul(0x21f0_aaad);
    let x = (x ^ (x >> 15)).wrapping_mul(0x735a_2d97);
    x ^ (x >> 15)
}

/// Strictly between 0 and 1.
#[inline(always)]
fn uniform(key: u32, index: u32) -> f32 {
    ((mix(mix(index).wrapping_add(key)) >> 9) as i32 as f32 + 0.5) / 8_388_608.0
}

/// Box and Muller's transform, with the sine of a half turn by its series.
#[inline(always)]
fn normal(u: f32, v: f32) -> f32 {
    let angle = std::f32::consts::PI * (v - 0.5);
    let sine = [110.0, 72.0, 42.0, 20.0, 6.0].iter().fold(1.0, |sum, c| 1.0 - angle * angle * (1.0 / c) * sum);
    (-2.0 * ln(u)).sqrt() * angle * sine
}

impl Noise {
    /// `keys` = `scale` · `logits` + the noise of the entries from `start` on.
    #[inline(always)]
    pub fn perturb(self, keys: &mut [f32], logits: &[f32], scale: f32, start: usize) {
        let key = mix(self.key);
        let entries = keys.iter_mut().zip(logits).enumerate();
        macro_rules! add {
            (|$index:ident| $noise:expr) => {
                for (offset, (sum, logit)) in entries {
                    let $index = (start as u32).wrapping_add(offset as u32);
                    *sum = scale * logit + $noise;
                }
            };
        }
        match self.law {
            Law::None => add!(|_index| 0.0),
            Law::Gumbel => add!(|index| -ln(-ln(uniform(key, index)))),
            Law::Logistic => add!(|index| ln(uniform(key, index) / (1.0 - uniform(key, index)))),
            Law::Normal => add!(|index| normal(uniform(key, index), uniform(!key, index))),
        }
    }
}

/// `values` = `scale` · noise.
#[napi(catch_unwind)]
pub fn fill_noise(mut values: Out<f32>, noise: Noise, scale: f64) {
    static ZEROS: [f32; SHARE] = [0.0; SHARE];
    parallel(|| {
        values.par_chunks_mut(SHARE).enumerate().for_each(|(task, values)| {
            simd().dispatch(
                #[inline(always)]
                || {
                    noise.perturb(values, &ZEROS, 0.0, task * SHARE);
                    values.iter_mut().for_each(|value| *value *= scale as f32);
                },
            );
        });
    });
}

/// Adds `on` to the logits of kept weights and `off` to the others.
#[napi(catch_unwind)]
pub fn favour_kept(mut logits: Out<f32>, kept: In<u8>, on: f64, off: f64) {
    assert_eq!(logits.len(), kept.len(), "the mask has the wrong size");
    for (logit, kept) in logits.iter_mut().zip(kept.iter()) {
        *logit += if *kept == 0 { off as f32 } else { on as f32 };
    }
}
