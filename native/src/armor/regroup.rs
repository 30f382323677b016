//! The sparse core update (Section 3.3.2): pick one group of a tile, and give it its best support and values.

use napi_derive::napi;
use pulp::Simd;
use std::hint::select_unpredictable;

const RIDGE: f64 = 1e-9;
const GUARD: f64 = 1e-8;

#[napi(string_enum = "lowercase")]
#[derive(Clone, Copy, PartialEq)]
pub enum GroupSelection {
    Random,
    Greedy,
    Uniform,
}

#[napi(string_enum = "lowercase")]
#[derive(Clone, Copy, PartialEq)]
pub enum GroupNorm {
    L1,
    L2,
    Max,
}

#[napi(object, object_to_js = false)]
#[derive(Clone, Copy)]
pub struct Regroup {
    pub keep: u32,
    pub of: u32,
    pub selection: GroupSelection,
    pub norm: GroupNorm,
    pub seed: u32,
    pub iteration: u32,
}

/// The index at `share` of the way through the running sum of `weights`, which they become. None if all are zero.
#[inline(always)]
fn draw(weights: &mut [f32], share: f32) -> Option<usize> {
    let mut total = 0.0;
    for weight in weights.iter_mut() {
        total += *weight;
        *weight = total;
    }
    let index = weights.iter().map(|sum| u32::from(*sum <= share * total)).sum::<u32>() as usize;
    (total > 0.0 && index < weights.len()).then_some(index)
}

impl Regroup {
    /// Two numbers in [0, 1) that depend on the seed, the iteration and the tile alone (SplitMix64).
    #[inline(always)]
    fn shares(&self, tile: usize) -> [f32; 2] {
        let mix = |x: u64| {
            let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
            x ^ (x >> 31)
        };
        let stream = mix(u64::from(self.seed) << 32 | u64::from(self.iteration));
        let bits = mix(stream.wrapping_add((tile as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)));
        [bits as u32, (bits >> 32) as u32].map(|half| (half >> 9) as f32 / (1 << 23) as f32)
    }

    /// The row and the first column of the group to update, given the tile's gradient `z`.
    #[inline(always)]
    pub fn pick<S: Simd>(
        &self,
        simd: S,
        z: &[f32],
        (height, width): (usize, usize),
        tile: usize,
        scratch: &mut [f32],
    ) -> Option<(usize, usize)> {
        let shares = self.shares(tile);
        if self.selection != GroupSelection::Random || self.norm != GroupNorm::L1 {
            return self.pick_by_scores(z, shares[0], scratch).map(|start| (start / width, start % width));
        }
        // Drawing a column, then an entry of it, by |z| draws that entry's group by its L1 norm.
        let sums = &mut scratch[..width];
        sums.fill(0.0);
        for row in z.chunks_exact(width) {
            let ((sums, sums_rest), (row, row_rest)) = (S::as_mut_simd_f32s(sums), S::as_simd_f32s(row));
            for (sum, z) in sums.iter_mut().zip(row) {
                *sum = simd.add_f32s(*sum, simd.abs_f32s(*z));
            }
            sums_rest.iter_mut().zip(row_rest).for_each(|(sum, z)| *sum += z.abs());
        }
        let column = draw(sums, shares[0])?;
        let entries = &mut scratch[..height];
        entries.iter_mut().zip(z.chunks_exact(width)).for_each(|(entry, row)| *entry = row[column].abs());
        Some((draw(entries, shares[1])?, (column as u32 / self.of * self.of) as usize))
    }

    #[inline(never)]
    fn pick_by_scores(&self, z: &[f32], share: f32, scratch: &mut [f32]) -> Option<usize> {
        let of = self.of as usize;
        let scores = &mut scratch[..z.len() / of];
        for (score, group) in scores.iter_mut().zip(z.chunks_exact(of)) {
            *score = match (self.selection, self.norm) {
                (GroupSelection::Uniform, _) => 1.0,
                (_, GroupNorm::L1) => group.iter().map(|z| z.abs()).sum(),
                (_, GroupNorm::L2) => group.iter().map(|z| z * z).sum::<f32>().sqrt(),
                (_, GroupNorm::Max) => group.iter().fold(0.0, |largest, z| z.abs().max(largest)),
            };
        }
        let group = if self.selection == GroupSelection::Greedy {
            let best = (0..scores.len()).fold(0, |best, group| if scores[group] > scores[best] { group } else { best });
            (scores[best] > 0.0).then_some(best)
        } else {
            draw(scores, share)
        };
        group.map(|group| group * of)
    }
}

/// Finds the support K of one group with the largest gain v[K]ᵀ Q[K, K]⁻¹ v[K] (Equations 8 and 9).
pub struct GroupSolver {
    keep: usize,
    /// [keep, of, of + 1]: the upper triangle of Q beside v, and the same after eliminating each start of `support`.
    systems: Vec<f64>,
    support: Vec<usize>,
    best_gain: f64,
    best_support: Vec<usize>,
}

impl GroupSolver {
    pub fn new(&Regroup { keep, of, .. }: &Regroup) -> Self {
        let (keep, of) = (keep as usize, of as usize);
        let systems = vec![0.0; keep * of * (of + 1)];
        Self { keep, systems, support: vec![0; keep], best_gain: 0.0, best_support: vec![0; keep] }
    }

    /// Rewrites a group's `values` and `kept`. `q` starts at its corner of B D Bᵀ, `z` is its gradient, and `a2` the
    /// squared norm of its column of A.
    #[inline(always)]
    pub fn solve(&mut self, values: &mut [f32], kept: &mut [u8], z: &[f32], q: &[f32], stride: usize, a2: f32) {
        let (of, a2) = (values.len(), f64::from(a2));
        for (i, row) in self.systems[..of * (of + 1)].chunks_exact_mut(of + 1).enumerate() {
            row.iter_mut().zip(&q[i * stride..][..of]).for_each(|(to, from)| *to = f64::from(*from));
            row[of] = a2 * row.iter().zip(&*values).map(|(q, s)| q * f64::from(*s)).sum::<f64>() - f64::from(z[i]);
            row[i] += RIDGE;
        }
        self.best_gain = -1.0;
        if self.keep == 2 {
            self.search_pairs(of, 0, 0, 0.0)
        } else {
            self.search(of, 0, 0, 0.0)
        }
        if self.best_gain < 0.0 {
            return;
        }
        let (m, support) = (&mut self.systems[..of * (of + 1)], &self.best_support);
        let at = |i: usize, j: usize| i * (of + 1) + j;
        for (k, &p) in support.iter().enumerate() {
            m[at(p, p)] = m[at(p, p)].recip();
            for (k, &i) in support.iter().enumerate().skip(k + 1) {
                let ratio = m[at(p, i)] * m[at(p, p)];
                support[k..].iter().for_each(|&j| m[at(i, j)] -= ratio * m[at(p, j)]);
                m[at(i, of)] -= ratio * m[at(p, of)];
            }
        }
        values.fill(0.0);
        kept.fill(0);
        let scale = (a2 + GUARD).recip();
        for (k, &p) in support.iter().enumerate().rev() {
            let known: f64 = support[k + 1..].iter().map(|&j| m[at(p, j)] * m[at(j, of)]).sum();
            m[at(p, of)] = (m[at(p, of)] - known) * m[at(p, p)];
            (values[p], kept[p]) = ((m[at(p, of)] * scale) as f32, 1);
        }
    }

    /// Visits the supports in lexicographic order, so that those with a common start share its elimination.
    fn search(&mut self, of: usize, depth: usize, first: usize, gain: f64) {
        let (left, size) = (self.keep - depth, of * (of + 1));
        if left == 2 {
            return self.search_pairs(of, depth, first, gain);
        }
        for p in first..=of - left {
            let (m, next) = self.systems[depth * size..].split_at_mut(size);
            let pivot_row = &m[p * (of + 1)..][..=of];
            if pivot_row[p] <= 0.0 {
                continue;
            }
            let inverse = pivot_row[p].recip();
            let gain = gain + pivot_row[of] * pivot_row[of] * inverse;
            self.support[depth] = p;
            if left == 1 {
                self.offer(gain);
                continue;
            }
            for i in p + 1..of {
                let (ratio, row) = (pivot_row[i] * inverse, i * (of + 1) + i..(i + 1) * (of + 1));
                for ((to, from), above) in next[row.clone()].iter_mut().zip(&m[row]).zip(&pivot_row[i..]) {
                    *to = from - ratio * above;
                }
            }
            self.search(of, depth + 1, p + 1, gain);
        }
    }

    /// The last two positions of a support, whose gain has a closed form.
    #[inline(always)]
    fn search_pairs(&mut self, of: usize, depth: usize, first: usize, gain: f64) {
        let m = &self.systems[depth * of * (of + 1)..][..of * (of + 1)];
        let (mut most, mut best) = (f64::NEG_INFINITY, [0, 1]);
        for i in first..of {
            let upper = &m[i * (of + 1)..][..=of];
            for j in i + 1..of {
                let lower = &m[j * (of + 1)..][..=of];
                let (a, b, c, x, y) = (upper[i], upper[j], lower[j], upper[of], lower[of]);
                let determinant = a * c - b * b;
                let gain = (c * x * x - 2.0 * b * x * y + a * y * y) / determinant;
                let better = (determinant > 0.0) & (gain > most);
                (most, best) = (select_unpredictable(better, gain, most), select_unpredictable(better, [i, j], best));
            }
        }
        self.support[depth..].copy_from_slice(&best);
        self.offer(gain + most);
    }

    #[inline(always)]
    fn offer(&mut self, gain: f64) {
        if gain > self.best_gain {
            self.best_gain = gain;
            self.best_support.copy_from_slice(&self.support);
        }
    }
}
