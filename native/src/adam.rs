//! Adam (Kingma and Ba, 2015), with its bias corrections folded into `rate` and `epsilon` by the caller.

use crate::args::{In, Out};
use crate::pool::ShareOut;
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;

/// Stands for the gradient of a removed weight: a true zero would let its moments decay into slow subnormals.
pub const NEGLIGIBLE: f32 = 1e-15;

const VALUES_PER_TASK: usize = 1 << 16;

#[napi(object, object_to_js = false)]
#[derive(Clone, Copy)]
pub struct AdamStep {
    pub rate: f64,
    pub epsilon: f64,
    pub beta1: f64,
    pub beta2: f64,
}

#[napi(object, object_to_js = false)]
pub struct Moments {
    pub mean: Out<f32>,
    pub square: Out<f32>,
}

impl AdamStep {
    /// Updates both moments and returns what to subtract.
    #[inline(always)]
    fn change(self, gradient: f32, mean: &mut f32, square: &mut f32) -> f32 {
        *mean += (1.0 - self.beta1) as f32 * (gradient - *mean);
        *square += (1.0 - self.beta2) as f32 * (gradient * gradient - *square);
        self.rate as f32 * *mean / (square.sqrt() + self.epsilon as f32)
    }

    #[inline(always)]
    pub fn in_place(self, values: &mut [f32], gradient: &[f32], mean: &mut [f32], square: &mut [f32]) {
        for ((value, gradient), (mean, square)) in values.iter_mut().zip(gradient).zip(mean.iter_mut().zip(square)) {
            *value -= self.change(*gradient, mean, square);
        }
    }

    /// `next` becomes `values` after the step, and zero where `kept` is.
    #[inline(always)]
    pub fn masked(
        self,
        next: &mut [f32],
        values: &[f32],
        kept: &[u8],
        gradient: &[f32],
        mean: &mut [f32],
        square: &mut [f32],
    ) {
        let n = next.len();
        let (values, kept, gradient, mean, square) =
            (&values[..n], &kept[..n], &gradient[..n], &mut mean[..n], &mut square[..n]);
        for i in 0..n {
            let (value, gradient, kept) = (values[i], gradient[i], kept[i] != 0);
            let change = self.change(if kept { gradient } else { NEGLIGIBLE }, &mut mean[i], &mut square[i]);
            next[i] = f32::from_bits((value - change).to_bits() & u32::from(kept).wrapping_neg());
        }
    }
}

#[napi(catch_unwind)]
pub fn adam_step(mut values: Out<f32>, gradient: In<f32>, mut moments: Moments, step: AdamStep) {
    assert_eq!([gradient.len(), moments.mean.len(), moments.square.len()], [values.len(); 3], "the shapes differ");
    let step_on = |values: &mut [f32], gradient: &[f32], mean: &mut [f32], square: &mut [f32]| {
        simd().dispatch(
            #[inline(always)]
            || step.in_place(values, gradient, mean, square),
        );
    };
    if values.len() <= VALUES_PER_TASK {
        return step_on(&mut values, &gradient, &mut moments.mean, &mut moments.square);
    }
    parallel(|| {
        let written = [&mut values, &mut moments.mean, &mut moments.square];
        let [values, mean, square] = written.map(|all| all.par_chunks_mut(VALUES_PER_TASK));
        let tasks = (values, gradient.par_chunks(VALUES_PER_TASK), mean, square).into_par_iter();
        tasks.share_out(|(values, gradient, mean, square)| step_on(values, gradient, mean, square));
    });
}
