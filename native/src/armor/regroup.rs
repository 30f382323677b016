//! The sparse core update (Section 3.3.2): pick one group of a tile, and give it its best support and values.

use napi_derive::napi;
use pulp::Simd;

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
    of: usize,
    /// [of, of]
    q: Vec<f64>,
    v: Vec<f64>,
    /// [keep, keep]: the Cholesky factor of Q on `support`, with its diagonal inverted.
    factor: Vec<f64>,
    /// factor⁻¹ v
    forward: Vec<f64>,
    support: Vec<usize>,
    best_gain: f64,
    best_support: Vec<usize>,
    best_values: Vec<f64>,
}

impl GroupSolver {
    pub fn new(&Regroup { keep, of, .. }: &Regroup) -> Self {
        let (keep, of) = (keep as usize, of as usize);
        Self {
            keep,
            of,
            q: vec![0.0; of * of],
            v: vec![0.0; of],
            factor: vec![0.0; keep * keep],
            forward: vec![0.0; keep],
            support: vec![0; keep],
            best_gain: 0.0,
            best_support: vec![0; keep],
            best_values: vec![0.0; keep],
        }
    }

    /// Rewrites a group's `values` and `kept`. `q` starts at its corner of B D Bᵀ, `z` is its gradient, and `a2` the
    /// squared norm of its column of A.
    #[inline(always)]
    pub fn solve(&mut self, values: &mut [f32], kept: &mut [u8], z: &[f32], q: &[f32], stride: usize, a2: f32) {
        let (of, a2) = (values.len(), f64::from(a2));
        for (i, (row, v)) in self.q.chunks_exact_mut(of).zip(&mut self.v[..of]).enumerate() {
            row.iter_mut().zip(&q[i * stride..][..of]).for_each(|(to, from)| *to = f64::from(*from));
            *v = a2 * row.iter().zip(&*values).map(|(q, s)| q * f64::from(*s)).sum::<f64>() - f64::from(z[i]);
            row[i] += RIDGE;
        }
        self.best_gain = -1.0;
        if self.keep == 2 {
            self.search_pairs(of)
        } else {
            self.search(0, 0, 0.0)
        }
        if self.best_gain < 0.0 {
            return;
        }
        values.fill(0.0);
        kept.fill(0);
        for (&position, value) in self.best_support.iter().zip(&self.best_values) {
            (values[position], kept[position]) = ((value / (a2 + GUARD)) as f32, 1);
        }
    }

    #[inline(always)]
    fn search_pairs(&mut self, of: usize) {
        let (q, v) = (&self.q[..of * of], &self.v[..of]);
        let solve = |i: usize, j: usize| {
            let (first, cross, second) = (q[i * of + i], q[i * of + j], q[j * of + j]);
            let determinant = first * second - cross * cross;
            let inverse = if determinant > 0.0 { 1.0 / determinant } else { f64::NAN };
            [(second * v[i] - cross * v[j]) * inverse, (first * v[j] - cross * v[i]) * inverse]
        };
        let (mut best_gain, mut best) = (self.best_gain, (0, 1));
        for i in 0..of {
            for j in i + 1..of {
                let u = solve(i, j);
                let gain = u[0] * v[i] + u[1] * v[j];
                best = std::hint::select_unpredictable(gain > best_gain, (i, j), best);
                best_gain = if gain > best_gain { gain } else { best_gain };
            }
        }
        self.best_gain = best_gain;
        self.best_support.copy_from_slice(&[best.0, best.1]);
        self.best_values.copy_from_slice(&solve(best.0, best.1));
    }

    /// Visits the supports in lexicographic order, so that those with a common start share its factorization.
    fn search(&mut self, depth: usize, first: usize, gain: f64) {
        let Self { keep, of, .. } = *self;
        if depth == keep {
            if gain > self.best_gain {
                self.best_gain = gain;
                self.best_support.copy_from_slice(&self.support);
                for i in (0..keep).rev() {
                    let known: f64 = (i + 1..keep).map(|j| self.factor[j * keep + i] * self.best_values[j]).sum();
                    self.best_values[i] = (self.forward[i] - known) * self.factor[i * keep + i];
                }
            }
            return;
        }
        for position in first..=of - (keep - depth) {
            let (above, row) = self.factor.split_at_mut(depth * keep);
            let (mut pivot, mut rest) = (self.q[position * of + position], self.v[position]);
            for (i, above) in above.chunks_exact(keep).enumerate() {
                let known: f64 = above[..i].iter().zip(&*row).map(|(a, b)| a * b).sum();
                row[i] = (self.q[position * of + self.support[i]] - known) * above[i];
                pivot -= row[i] * row[i];
                rest -= row[i] * self.forward[i];
            }
            if pivot > 0.0 {
                row[depth] = pivot.sqrt().recip();
                let forward = rest * row[depth];
                (self.forward[depth], self.support[depth]) = (forward, position);
                self.search(depth + 1, position + 1, gain + forward * forward);
            }
        }
    }
}
