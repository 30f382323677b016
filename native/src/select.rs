//! Exact selection of the smallest magnitudes, without sorting. Ties go to the lower index.

use crate::args::{In, Out};
use crate::runtime::{parallel, simd};
use napi_derive::napi;
use rayon::prelude::*;

/// Segments up to this long are ranked by comparing all pairs.
const SHORT: usize = 16;
/// Segments from this length on are narrowed down by a histogram first.
const LONG: usize = 1 << 14;
const BIN_SHIFT: u32 = 19;

/// Orders as |x| does.
#[inline(always)]
fn key(x: f32) -> u32 {
    x.to_bits() & 0x7fff_ffff
}

#[inline(always)]
pub fn mark_short(kept: &mut [u8], scores: &[f32], remove: usize) {
    for (i, (kept, score)) in kept.iter_mut().zip(scores).enumerate() {
        let below = |(j, other): (usize, &f32)| usize::from(key(*other) < key(*score) + u32::from(j < i));
        *kept = u8::from(scores.iter().enumerate().map(below).sum::<usize>() >= remove);
    }
}

/// The key at place `rank` of the sorted order.
fn key_at(scores: &[f32], mut rank: usize, scratch: &mut Vec<u32>) -> u32 {
    scratch.clear();
    if scores.len() < LONG {
        scratch.extend(scores.iter().map(|score| key(*score)));
    } else {
        let mut bins = [0usize; 1 << (31 - BIN_SHIFT)];
        scores.iter().for_each(|score| bins[(key(*score) >> BIN_SHIFT) as usize] += 1);
        let mut bin = 0;
        while bins[bin] <= rank {
            rank -= bins[bin];
            bin += 1;
        }
        scratch.extend(scores.iter().map(|score| key(*score)).filter(|key| (key >> BIN_SHIFT) as usize == bin));
    }
    *scratch.select_nth_unstable(rank).1
}

/// Sets `kept` to 0 at the `remove` smallest |scores|, and to 1 elsewhere.
pub fn mark_smallest(kept: &mut [u8], scores: &[f32], remove: usize, scratch: &mut Vec<u32>) {
    if remove == 0 {
        return kept.fill(1);
    }
    let threshold = key_at(scores, remove - 1, scratch);
    let below = simd().dispatch(
        #[inline(always)]
        || {
            kept.iter_mut().zip(scores).for_each(|(kept, score)| *kept = u8::from(key(*score) >= threshold));
            kept.iter().filter(|kept| **kept == 0).count()
        },
    );
    let ties = kept.iter_mut().zip(scores).filter(|(_, score)| key(**score) == threshold);
    ties.take(remove - below).for_each(|(kept, _)| *kept = 0);
}

/// `mark_smallest` in every run of `segment` consecutive scores.
pub fn mark_segments(kept: &mut [u8], scores: &[f32], segment: usize, remove: usize, scratch: &mut Vec<u32>) {
    if segment == 4 {
        return simd().dispatch(
            #[inline(always)]
            || {
                for (kept, scores) in kept.as_chunks_mut::<4>().0.iter_mut().zip(scores.as_chunks::<4>().0) {
                    mark_short(kept, scores, remove);
                }
            },
        );
    }
    for (kept, scores) in kept.chunks_exact_mut(segment).zip(scores.chunks_exact(segment)) {
        if segment <= SHORT { mark_short(kept, scores, remove) } else { mark_smallest(kept, scores, remove, scratch) }
    }
}

#[napi(catch_unwind)]
pub fn select_segments(mut kept: Out<u8>, scores: In<f32>, segment: u32, remove: u32) {
    let (segment, remove) = (segment as usize, remove as usize);
    assert_eq!(kept.len(), scores.len(), "the mask has the wrong size");
    assert!(segment > 0 && scores.len().is_multiple_of(segment) && remove <= segment, "the segments do not fit");
    let share = segment * LONG.div_ceil(segment);
    parallel(|| {
        kept.par_chunks_mut(share).zip(scores.par_chunks(share)).for_each_init(Vec::new, |scratch, (kept, scores)| {
            mark_segments(kept, scores, segment, remove, scratch);
        });
    });
}
