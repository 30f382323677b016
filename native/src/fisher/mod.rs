//! The block-diagonal empirical Fisher matrix of WoodFisher, M-FAC and CAP. Each kernel that returns a bool
//! returns false if rounding has made a block indefinite.

mod block;
mod greedy;
pub mod window;

use crate::args::{In, Out};
use crate::runtime::{parallel, simd};
use block::{Block, Scratch, square, widen};
use dense::reborrow::Reborrow;
use dense::{Par, Real, all_threads};
use greedy::Greedy;
use napi_derive::napi;
use rayon::prelude::*;

/// F = damping · I + Σ g gᵀ / count in blocks of `size` coordinates, of which the last may be shorter.
#[napi(object, object_to_js = false)]
pub struct Fisher {
    /// [count, width]
    pub gradients: Option<In<f32>>,
    /// Without gradients, [blocks, size · (size + 1) / 2]: the lower triangle of each Σ g gᵀ, column by column.
    pub sums: Option<In<f64>>,
    pub count: u32,
    pub width: u32,
    pub size: u32,
    pub damping: f64,
    /// The coordinate at which the other arguments start.
    pub start: u32,
}

impl Fisher {
    /// Runs `work` on each block of the `length` coordinates from `start` on, with that block's item.
    fn each_block<Item: Send, State: Default>(
        &self,
        length: usize,
        items: impl IndexedParallelIterator<Item = Item>,
        work: impl Fn(Block, Item, &mut State) -> Option<()> + Send + Sync,
    ) -> bool {
        let (start, size, width) = (self.start as usize, self.size as usize, self.width as usize);
        let end = start + length;
        assert!(
            start.is_multiple_of(size) && (end == width || (end < width && end.is_multiple_of(size))),
            "a block is cut"
        );
        let fits = match (&self.gradients, &self.sums) {
            (Some(gradients), None) => gradients.shape() == (self.count as usize, width),
            (None, Some(sums)) => sums.shape() == (width.div_ceil(size), size * (size + 1) / 2),
            _ => false,
        };
        assert!(fits && self.count > 0 && items.len() == length.div_ceil(size), "the blocks have the wrong size");
        parallel(|| {
            let par = if length <= size { all_threads() } else { Par::Seq };
            let run = |(scratch, state): &mut (Scratch, State), (index, item)| {
                let columns = start + index * size..end.min(start + (index + 1) * size);
                work(Block { fisher: self, columns, scratch, par }, item, state).is_some()
            };
            items.enumerate().map_init(Default::default, run).all(|sound| sound)
        })
    }
}

/// Adds Σ g gᵀ over the rows of `gradients` to blocks laid out as `Fisher::sums`.
#[napi(catch_unwind)]
pub fn add_fisher_blocks(mut sums: Out<f64>, gradients: In<f32>, size: u32) {
    let (size, width, packed) = (size as usize, gradients.cols, sums.cols);
    assert_eq!(sums.shape(), (width.div_ceil(size), size * (size + 1) / 2), "the blocks have the wrong size");
    let add = |(tile, product): &mut (Vec<f64>, Vec<f64>), (index, sums): (usize, &mut [f64])| {
        let g = widen(tile, gradients.view(), index * size..width.min((index + 1) * size), None);
        f64::gemm_lower(square(product, g.ncols()), g.rb().transpose(), g.rb(), 1.0, false, Par::Seq);
        let mut at = 0;
        for (j, column) in product.chunks_exact(g.ncols()).enumerate() {
            sums[at..].iter_mut().zip(&column[j..]).for_each(|(sum, entry)| *sum += entry);
            at += column.len() - j;
        }
    };
    parallel(|| sums.par_chunks_mut(packed).enumerate().for_each_init(Default::default, add));
}

#[napi(catch_unwind)]
pub fn fisher_inverse_diagonal(mut diagonal: Out<f64>, fisher: Fisher) -> bool {
    let (length, blocks) = (diagonal.len(), diagonal.par_chunks_mut(fisher.size as usize));
    fisher.each_block(length, blocks, |mut block, diagonal, (): &mut ()| {
        block.factor()?;
        block.diagonal(diagonal)
    })
}

/// x = F⁻¹ x.
#[napi(catch_unwind)]
pub fn fisher_inverse_times(mut x: Out<f64>, fisher: Fisher) -> bool {
    fisher.each_block(x.len(), x.par_chunks_mut(fisher.size as usize), |mut block, x, (): &mut ()| {
        if x.iter().any(|entry| *entry != 0.0) {
            block.factor()?;
            block.times_inverse(x);
        }
        Some(())
    })
}

/// Zeroes the weights that are not kept, and moves the others to the least loss: w_K + (F_KK)⁻¹ F_KP w_P.
#[napi(catch_unwind)]
pub fn fisher_refit(mut weights: Out<f32>, kept: In<u8>, fisher: Fisher) -> bool {
    assert_eq!(kept.len(), weights.len(), "the mask has the wrong size");
    let size = fisher.size as usize;
    let blocks = weights.par_chunks_mut(size).zip(kept.par_chunks(size));
    fisher.each_block(kept.len(), blocks, |mut block, (weights, kept), x: &mut Vec<f64>| {
        x.clear();
        x.extend(weights.iter().zip(kept).map(|(weight, kept)| if *kept == 0 { f64::from(*weight) } else { 0.0 }));
        if kept.contains(&1) && x.iter().any(|entry| *entry != 0.0) {
            block.compensate(x, kept)?;
        }
        for ((weight, kept), change) in weights.iter_mut().zip(kept).zip(x) {
            *weight = if *kept == 0 { 0.0 } else { (f64::from(*weight) + *change) as f32 };
        }
        Some(())
    })
}

/// See `Greedy::score`.
#[napi(catch_unwind)]
pub fn fisher_greedy(
    mut scores: Out<f32>,
    weights: In<f32>,
    kept: In<u8>,
    fisher: Fisher,
    group: u32,
    remove: u32,
) -> bool {
    assert!(kept.len() == weights.len() && scores.len() == weights.len(), "the shapes differ");
    assert!(fisher.size.is_multiple_of(group), "a group is cut");
    let size = fisher.size as usize;
    let blocks = scores.par_chunks_mut(size).zip(weights.par_chunks(size).zip(kept.par_chunks(size)));
    fisher.each_block(kept.len(), blocks, |mut block, (scores, (weights, kept)), greedy: &mut Greedy| {
        block.inverse(&mut greedy.inverse)?;
        simd().dispatch(
            #[inline(always)]
            || greedy.score(scores, weights, kept, (group as usize, remove as usize)),
        )
    })
}
