//! Adam (Kingma and Ba, 2015), with its bias corrections folded into `rate` and `epsilon` by the caller.

use crate::args::{In, Out};
use crate::runtime::simd;
use napi_derive::napi;

#[napi(catch_unwind)]
pub fn adam_step(
    mut values: Out<f32>,
    mut mean: Out<f32>,
    mut square: Out<f32>,
    gradient: In<f32>,
    rate: f64,
    epsilon: f64,
) {
    assert_eq!([mean.len(), square.len(), gradient.len()], [values.len(); 3], "the shapes differ");
    simd().dispatch(
        #[inline(always)]
        || {
            for (((value, mean), square), g) in values.iter_mut().zip(&mut *mean).zip(&mut *square).zip(&*gradient) {
                *mean += 0.1 * (g - *mean);
                *square += 0.001 * (g * g - *square);
                *value -= rate as f32 * *mean / (square.sqrt() + epsilon as f32);
            }
        },
    );
}
