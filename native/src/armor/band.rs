//! The tile chain. With B̃ = B √D, six products give one tile's share of every gradient of L / 2:
//!
//! V = A S,  E = V B̃ − T √D,  R = E B̃ᵀ,  ∇S = Aᵀ R,  ∇A = R Sᵀ,  ∇B̃ = Vᵀ E.

use super::regroup::{GroupSolver, Regroup};
use super::small::Left::{Plain, Transposed};
use super::small::{Aligned, Onto, add_outer, add_scaled, any_product, dot, prefetch, product, transpose};
use crate::adam::AdamStep;
use pulp::{Simd, WithSimd};

/// What all bands read.
pub struct Shared<'a> {
    pub height: usize,
    pub width: usize,
    pub cols: usize,
    /// For each block column: B̃, B̃ᵀ and Q = B̃ B̃ᵀ.
    pub columns: &'a [f32],
    pub regroup: Option<Regroup>,
}

pub struct CoreAdam<'a> {
    pub mean: &'a mut [f32],
    pub square: &'a mut [f32],
    pub next_kept: &'a mut [u8],
    pub step: AdamStep,
    /// The unmasked core, and each row's pull of its removed entries toward zero.
    pub latent: Option<(&'a mut [f32], &'a [f32])>,
}

/// Consecutive block rows, which one thread works through.
pub struct Band<'a> {
    pub shared: &'a Shared<'a>,
    pub first_tile: usize,
    pub left: &'a [f32],
    pub core: &'a mut [f32],
    pub kept: &'a mut [u8],
    /// −T √D
    pub offset: &'a [f32],
    /// E times the loss's own matrices, row-major.
    pub weighted: Option<&'a [f32]>,
    pub left_gradient: &'a mut [f32],
    /// This band's share of ∇B̃.
    pub right_gradient: &'a mut [f32],
    /// ∇S, or the next core if there is `adam`.
    pub output: &'a mut [f32],
    pub adam: Option<CoreAdam<'a>>,
}

impl WithSimd for Band<'_> {
    type Output = f64;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f64 {
        let Shared { height, width, regroup, .. } = *self.shared;
        // Small tiles are worth a copy of the code in which every loop has a constant length.
        let of = regroup.map_or(4, |regroup| regroup.of as usize);
        match (height, width, of) {
            (16, 16, 4) if !S::IS_SCALAR => self.sweep(simd, 16, 16, 4),
            (8, 8, 4) if S::F32_LANES == 8 => self.sweep(simd, 8, 8, 4),
            (4, 4, 4) if S::F32_LANES == 8 => self.sweep(simd, 4, 4, 4),
            _ => self.sweep(simd, height, width, of),
        }
    }
}

impl Band<'_> {
    /// Returns the band's share of L.
    #[inline(always)]
    fn sweep<S: Simd>(mut self, simd: S, h: usize, w: usize, of: usize) -> f64 {
        let Shared { cols, columns, regroup, .. } = *self.shared;
        let (area, across) = (h * w, cols / w);
        let mut memory = Aligned::new(5 * area + 2 * w + 2 * h * h + of);
        let mut rest = &mut memory[..];
        let mut take = |length: usize| rest.split_off_mut(..length).expect("the lengths add up");
        let (v, e, r, z, spare) = (take(area), take(area), take(area), take(area), take(area));
        let (a_columns, a_gram) = (take(h * h), take(h * h));
        let (e_change, r_change, change) = (take(w), take(w), take(of));
        let mut regroup = regroup.map(|regroup| (regroup, GroupSolver::new(&regroup)));
        let mut loss = 0.0;
        for (i, (a, a_gradient)) in
            self.left.chunks_exact(h * h).zip(self.left_gradient.chunks_exact_mut(h * h)).enumerate()
        {
            transpose(simd, a_columns, a, h, h);
            any_product(a_gram, Onto::Zero, Transposed(a), a, (h, h, h));
            for j in 0..across {
                let start = (i * across + j) * area;
                prefetch(self.core, start + area, area);
                prefetch(self.kept, start + area, area);
                let (s, kept) = (&mut self.core[start..][..area], &mut self.kept[start..][..area]);
                let block = |index: usize| &columns[(3 * j + index) * w * w..][..w * w];
                let (b, b_transposed, q) = (block(0), block(1), block(2));

                product(simd, v, Onto::Zero, Transposed(a_columns), s, (h, h, w));
                prefetch(self.offset, start + area, area);
                product(simd, e, Onto::Other(&self.offset[start..][..area]), Plain(v), b, (h, w, w));
                if let Some(weighted) = self.weighted {
                    for (p, row) in spare.chunks_exact_mut(w).enumerate() {
                        row.copy_from_slice(&weighted[(i * h + p) * cols + j * w..][..w]);
                    }
                    loss += dot(simd, e, spare);
                    e.copy_from_slice(spare);
                }
                prefetch(self.output, start, area);
                product(simd, r, Onto::Zero, Plain(e), b_transposed, (h, w, w));
                if let Some(adam) = &self.adam {
                    prefetch(adam.mean, start, area);
                }
                product(simd, z, Onto::Zero, Transposed(a), r, (h, h, w));
                if let Some(adam) = &self.adam {
                    prefetch(adam.square, start, area);
                    prefetch(adam.next_kept, start, area);
                }

                if let Some((rule, solver)) = &mut regroup
                    && let Some((p, g)) = rule.pick(simd, z, (h, w), self.first_tile + i * across + j, spare)
                {
                    let (at, a2) = (p * w + g, a_gram[p * h + p]);
                    let values = &mut s[at..][..of];
                    change.copy_from_slice(values);
                    solver.solve(values, &mut kept[at..][..of], &z[at..][..of], &q[g * w + g..], w, a2);
                    // One row of S changed, so every product so far changes by an outer product.
                    e_change.fill(0.0);
                    r_change.fill(0.0);
                    for (k, (change, value)) in change.iter_mut().zip(&*values).enumerate() {
                        *change = value - *change;
                        add_scaled(simd, e_change, *change, &b[(g + k) * w..][..w]);
                        add_scaled(simd, r_change, *change, &q[(g + k) * w..][..w]);
                    }
                    let a_column = &a_columns[p * h..][..h];
                    for (row, a) in v.chunks_exact_mut(w).zip(a_column) {
                        add_scaled(simd, &mut row[g..][..of], *a, change);
                    }
                    add_outer(simd, e, a_column, e_change);
                    add_outer(simd, r, a_column, r_change);
                    add_outer(simd, z, &a_gram[p * h..][..h], r_change);
                }

                if self.weighted.is_none() {
                    loss += dot(simd, e, e);
                }
                let onto = |index: usize| if index == 0 { Onto::Zero } else { Onto::Itself };
                transpose(simd, spare, s, h, w);
                product(simd, &mut self.right_gradient[j * w * w..][..w * w], onto(i), Transposed(v), e, (w, h, w));
                prefetch(columns, 3 * (j + 1) * w * w, w * w);
                product(simd, a_gradient, onto(j), Plain(r), spare, (h, w, h));

                let output = &mut self.output[start..][..area];
                match &mut self.adam {
                    None => output.copy_from_slice(z),
                    Some(CoreAdam { mean, square, next_kept, step, latent: None }) => {
                        step.masked(output, s, kept, z, &mut mean[start..], &mut square[start..]);
                        next_kept[start..][..area].copy_from_slice(kept);
                    }
                    Some(CoreAdam { mean, square, step, latent: Some((latent, decay)), .. }) => {
                        let latent = &mut latent[start..][..area];
                        for (p, z) in z.chunks_exact_mut(w).enumerate() {
                            add_scaled(simd, z, decay[i * h + p], &latent[p * w..][..w]);
                            add_scaled(simd, z, -decay[i * h + p], &s[p * w..][..w]);
                        }
                        step.in_place(latent, z, &mut mean[start..][..area], &mut square[start..][..area]);
                        output.copy_from_slice(latent);
                    }
                }
            }
        }
        loss
    }
}
