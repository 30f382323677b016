//! A convolution's input as the rows that its unfolded weight multiplies (im2col).

use crate::args::{In, Out};
use crate::runtime::parallel;
use napi_derive::napi;
use rayon::prelude::*;

/// `input` is [samples, channels · pixels] and `patches` is [samples · positions, group channels · kernel].
/// `sources` is [positions, kernel]: the pixel under each kernel entry, or −1 in the padding.
#[napi(catch_unwind)]
pub fn unfold(mut patches: Out<f32>, input: In<f32>, sources: In<i32>, pixels: u32, first_channel: u32) {
    let (pixels, (positions, kernel), cols) = (pixels as usize, sources.shape(), patches.cols);
    assert_eq!(patches.rows, input.rows * positions, "one row per sample and position is needed");
    if patches.is_empty() {
        return;
    }
    assert!(kernel > 0 && cols % kernel == 0, "a row must hold whole kernels");
    let channels = first_channel as usize * pixels..(first_channel as usize + cols / kernel) * pixels;
    assert!(pixels > 0 && channels.end <= input.cols, "the input has too few channels");
    parallel(|| {
        patches.par_chunks_mut(cols).enumerate().with_min_len(256).for_each(|(row, patch)| {
            let planes = &input[row / positions * input.cols..][channels.clone()];
            let under = &sources[row % positions * kernel..][..kernel];
            for (entries, plane) in patch.chunks_exact_mut(kernel).zip(planes.chunks_exact(pixels)) {
                for (entry, &pixel) in entries.iter_mut().zip(under) {
                    *entry = plane.get(pixel as usize).copied().unwrap_or(0.0);
                }
            }
        });
    });
}
