//! CAST's sweeps (Huang et al., 2025): scales over equal segments of each row, and the AdamS step.

use crate::adam::{AdamStep, Moments};
use crate::args::{In, Out};
use crate::elementwise::dot_slices;
use crate::runtime::simd;
use napi_derive::napi;

fn segment_length(weight: &In<f32>, scales: &In<f32>) -> usize {
    assert!(
        scales.rows == weight.rows && scales.cols > 0 && weight.cols > 0 && weight.cols.is_multiple_of(scales.cols),
        "the scales do not cut the rows into equal segments"
    );
    weight.cols / scales.cols
}

#[napi(catch_unwind)]
pub fn scale_segments(mut scaled: Out<f32>, weight: In<f32>, scales: In<f32>) {
    assert_eq!(scaled.shape(), weight.shape(), "the shapes differ");
    let length = segment_length(&weight, &scales);
    for ((to, from), scale) in scaled.chunks_exact_mut(length).zip(weight.chunks_exact(length)).zip(scales.iter()) {
        to.iter_mut().zip(from).for_each(|(to, from)| *to = from * scale);
    }
}

/// Turns the gradient of the scaled weights into that of the weights, and gives that of the scales.
#[napi(catch_unwind)]
pub fn split_segment_gradient(mut gradient: Out<f32>, mut of_scales: Out<f32>, weight: In<f32>, scales: In<f32>) {
    assert!(gradient.shape() == weight.shape() && of_scales.shape() == scales.shape(), "the shapes differ");
    let length = segment_length(&weight, &scales);
    simd().dispatch(
        #[inline(always)]
        || {
            let segments = gradient.chunks_exact_mut(length).zip(weight.chunks_exact(length));
            for ((gradient, weight), (of_scale, scale)) in segments.zip(of_scales.iter_mut().zip(scales.iter())) {
                *of_scale = dot_slices(gradient, weight) as f32;
                gradient.iter_mut().for_each(|value| *value *= scale);
            }
        },
    );
}

/// Algorithm 1. Off the mask, the direction is (1 − alpha) · mean + alpha · decay · sign(w).
#[napi(catch_unwind)]
pub fn adam_s_step(
    mut weight: Out<f32>,
    gradient: In<f32>,
    kept: In<u8>,
    mut moments: Moments,
    step: AdamStep,
    alpha: f64,
    decay: f64,
) {
    let n = weight.len();
    assert_eq!([gradient.len(), kept.len(), moments.mean.len(), moments.square.len()], [n; 4], "the shapes differ");
    let (new_mean, new_square) = ((1.0 - step.beta1) as f32, (1.0 - step.beta2) as f32);
    let (rate, epsilon, trust, pull) =
        (step.rate as f32, step.epsilon as f32, (1.0 - alpha) as f32, (alpha * decay) as f32);
    let (weight, gradient, kept) = (&mut weight[..n], &gradient[..n], &kept[..n]);
    let (means, squares) = (&mut moments.mean[..n], &mut moments.square[..n]);
    simd().dispatch(
        #[inline(always)]
        || {
            for i in 0..n {
                let (value, mean) = (weight[i], means[i] + new_mean * (gradient[i] - means[i]));
                let toward_zero = if value == 0.0 { 0.0 } else { pull.copysign(value) };
                let direction = if kept[i] != 0 { mean } else { trust * mean + toward_zero };
                let square = squares[i] + new_square * (direction * direction - squares[i]);
                (means[i], squares[i]) = (mean, square);
                weight[i] = value - rate * direction / (square.sqrt() + epsilon);
            }
        },
    );
}
