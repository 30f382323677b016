//! Arithmetic on one tile, a contiguous row-major matrix that stays in cache.

use crate::linalg::transpose_into;
use dense::{MatMut, MatRef, Par, Real};
use pulp::Simd;
use std::ops::{Deref, DerefMut};

pub fn misalignment(values: &[f32]) -> usize {
    values.as_ptr().addr().wrapping_neg() % 64 / size_of::<f32>()
}

/// Zeros that start on a cache line.
pub struct Aligned {
    storage: Vec<f32>,
    skip: usize,
}

impl Aligned {
    pub fn new(length: usize) -> Self {
        let mut storage = vec![0.0f32; length + 16];
        let skip = misalignment(&storage);
        storage.truncate(skip + length);
        Self { storage, skip }
    }
}

impl Deref for Aligned {
    type Target = [f32];

    #[inline(always)]
    fn deref(&self) -> &[f32] {
        &self.storage[self.skip..]
    }
}

impl DerefMut for Aligned {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.storage[self.skip..]
    }
}

/// What a product is added to.
#[derive(Clone, Copy)]
pub enum Onto<'a> {
    Zero,
    Itself,
    Other(&'a [f32]),
}

#[derive(Clone, Copy)]
pub enum Left<'a> {
    Plain(&'a [f32]),
    Transposed(&'a [f32]),
}

/// The rows, the summed dimension and the columns of a product.
pub type Sizes = (usize, usize, usize);

/// c = onto + a · b.
#[inline(always)]
pub fn product<S: Simd>(simd: S, c: &mut [f32], onto: Onto, a: Left, b: &[f32], sizes: Sizes) {
    let (rows, depth, cols) = sizes;
    let (values, strides) = match a {
        Left::Plain(values) => (values, (depth, 1)),
        Left::Transposed(values) => (values, (1, rows)),
    };
    assert!(c.len() == rows * cols && values.len() == rows * depth && b.len() == depth * cols);
    if cols == 4 && rows == 4 && depth == 4 {
        return smallest_product(c, onto, values, strides, b);
    }

    if S::IS_SCALAR || !rows.is_multiple_of(8) || !cols.is_multiple_of(S::F32_LANES) {
        return any_product(c, onto, a, b, sizes);
    }
    let to = c.as_mut_ptr();
    let from = match onto {
        Onto::Zero => None,
        Onto::Itself => Some(to.cast_const()),
        Onto::Other(other) => Some(other[..rows * cols].as_ptr()),
    };
    let operands = Operands { to, from, a: values.as_ptr(), strides, b: b.as_ptr(), sizes };
    // SAFETY: the lengths were checked above, and each panel's shape divides that of c.
    unsafe {
        if !cols.is_multiple_of(2 * S::F32_LANES) {
            operands.by_panels::<S, 8, 1>(simd);
        } else if S::REGISTER_COUNT >= 32 {
            operands.by_panels::<S, 8, 2>(simd);
        } else {
            operands.by_panels::<S, 4, 2>(simd);
        }
    }
}

#[inline(always)]
fn smallest_product(c: &mut [f32], onto: Onto, a: &[f32], strides: (usize, usize), b: &[f32]) {
    for (i, row) in c.as_chunks_mut::<4>().0.iter_mut().enumerate() {
        let mut sums = match onto {
            Onto::Zero => [0.0; 4],
            Onto::Itself => *row,
            Onto::Other(other) => other.as_chunks::<4>().0[i],
        };
        for (k, b) in b.as_chunks::<4>().0.iter().enumerate() {
            sums = std::array::from_fn(|j| sums[j] + a[i * strides.0 + k * strides.1] * b[j]);
        }
        *row = sums;
    }
}

#[inline(never)]
pub fn any_product(c: &mut [f32], onto: Onto, a: Left, b: &[f32], (rows, depth, cols): Sizes) {
    if let Onto::Other(other) = onto {
        c.copy_from_slice(other);
    }
    let a = match a {
        Left::Plain(values) => MatRef::from_column_major_slice(values, depth, rows),
        Left::Transposed(values) => MatRef::from_row_major_slice(values, depth, rows),
    };
    // cᵀ = bᵀ aᵀ, since faer is fastest on column-major storage.
    let (c, b) = (MatMut::from_column_major_slice_mut(c, cols, rows), MatRef::from_column_major_slice(b, cols, depth));
    f32::gemm(c, b, a, 1.0, !matches!(onto, Onto::Zero), Par::Seq);
}

struct Operands {
    to: *mut f32,
    from: Option<*const f32>,
    a: *const f32,
    strides: (usize, usize),
    b: *const f32,
    sizes: Sizes,
}

impl Operands {
    /// Holds ROWS × VECTORS vectors of the result in registers at a time.
    #[inline(always)]
    unsafe fn by_panels<S: Simd, const ROWS: usize, const VECTORS: usize>(&self, simd: S) {
        let ((rows, depth, cols), lanes) = (self.sizes, S::F32_LANES);
        for left in (0..cols / (VECTORS * lanes)).map(|panel| panel * VECTORS * lanes) {
            for top in (0..rows / ROWS).map(|panel| panel * ROWS) {
                let at = |row: usize, vector: usize| row * cols + left + vector * lanes;
                let mut sums = [[simd.splat_f32s(0.0); VECTORS]; ROWS];
                if let Some(from) = self.from {
                    for (i, sums) in sums.iter_mut().enumerate() {
                        for (v, sum) in sums.iter_mut().enumerate() {
                            *sum = unsafe { from.add(at(top + i, v)).cast::<S::f32s>().read_unaligned() };
                        }
                    }
                }
                for k in 0..depth {
                    for (i, sums) in sums.iter_mut().enumerate() {
                        let a = unsafe { *self.a.add((top + i) * self.strides.0 + k * self.strides.1) };
                        for (v, sum) in sums.iter_mut().enumerate() {
                            let b = unsafe { self.b.add(at(k, v)).cast::<S::f32s>().read_unaligned() };
                            *sum = simd.mul_add_e_f32s(simd.splat_f32s(a), b, *sum);
                        }
                    }
                }
                for (i, sums) in sums.iter().enumerate() {
                    for (v, sum) in sums.iter().enumerate() {
                        unsafe { self.to.add(at(top + i, v)).cast::<S::f32s>().write_unaligned(*sum) };
                    }
                }
            }
        }
    }
}

/// `to` (cols × rows) becomes the transpose of `from` (rows × cols).
#[inline(always)]
pub fn transpose<S: Simd>(_: S, to: &mut [f32], from: &[f32], rows: usize, cols: usize) {
    assert!(to.len() == rows * cols && from.len() == rows * cols);
    #[cfg(target_arch = "x86_64")]
    if S::F32_LANES >= 8 && rows.is_multiple_of(8) && cols.is_multiple_of(8) {
        for top in (0..rows / 8).map(|block| block * 8) {
            for left in (0..cols / 8).map(|block| block * 8) {
                // SAFETY: eight lanes mean AVX, and the block lies inside both matrices.
                unsafe {
                    transpose_eight(
                        to.as_mut_ptr().add(left * rows + top),
                        rows,
                        from.as_ptr().add(top * cols + left),
                        cols,
                    );
                }
            }
        }
        return;
    }
    transpose_into(from, to, rows, cols);
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
unsafe fn transpose_eight(to: *mut f32, to_stride: usize, from: *const f32, from_stride: usize) {
    use std::arch::x86_64::{_mm256_loadu2_m128, _mm256_storeu_ps, _mm256_unpackhi_ps, _mm256_unpacklo_ps};
    for left in [0, 4] {
        unsafe {
            let at = |row: usize| from.add(row * from_stride + left);
            let mut r = [
                _mm256_loadu2_m128(at(4), at(0)),
                _mm256_loadu2_m128(at(5), at(1)),
                _mm256_loadu2_m128(at(6), at(2)),
                _mm256_loadu2_m128(at(7), at(3)),
            ];
            // Two perfect shuffles transpose the 4 × 4 block in each half of the vectors.
            for _ in 0..2 {
                r = [
                    _mm256_unpacklo_ps(r[0], r[2]),
                    _mm256_unpackhi_ps(r[0], r[2]),
                    _mm256_unpacklo_ps(r[1], r[3]),
                    _mm256_unpackhi_ps(r[1], r[3]),
                ];
            }
            for (column, values) in r.into_iter().enumerate() {
                _mm256_storeu_ps(to.add((left + column) * to_stride), values);
            }
        }
    }
}

/// y += alpha · x.
#[inline(always)]
pub fn add_scaled<S: Simd>(simd: S, y: &mut [f32], alpha: f32, x: &[f32]) {
    let ((y, y_rest), (x, x_rest)) = (S::as_mut_simd_f32s(y), S::as_simd_f32s(x));
    for (y, x) in y.iter_mut().zip(x) {
        *y = simd.mul_add_e_f32s(simd.splat_f32s(alpha), *x, *y);
    }
    for (y, x) in y_rest.iter_mut().zip(x_rest) {
        *y += alpha * x;
    }
}

/// c += column · row, an outer product.
#[inline(always)]
pub fn add_outer<S: Simd>(simd: S, c: &mut [f32], column: &[f32], row: &[f32]) {
    for (c, alpha) in c.chunks_exact_mut(row.len()).zip(column) {
        add_scaled(simd, c, *alpha, row);
    }
}

#[inline(always)]
pub fn dot<S: Simd>(simd: S, a: &[f32], b: &[f32]) -> f64 {
    let mut total = 0.0;
    // Short float32 sums keep the total accurate.
    for (a, b) in a.chunks(256).zip(b.chunks(256)) {
        let ((a, a_rest), (b, b_rest)) = (S::as_simd_f32s(a), S::as_simd_f32s(b));
        let mut sum = simd.splat_f32s(0.0);
        for (a, b) in a.iter().zip(b) {
            sum = simd.mul_add_e_f32s(*a, *b, sum);
        }
        total += f64::from(simd.reduce_sum_f32s(sum) + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f32>());
    }
    total
}

/// Asks for a 16 × 16 tile ahead of its use. Smaller tiles gain nothing by it, and larger ones would crowd the cache.
#[inline(always)]
pub fn prefetch<T>(values: &[T], start: usize, length: usize) {
    if length == 256 {
        for line in 0..(length * size_of::<T>()).div_ceil(64) {
            let _address = values.as_ptr().wrapping_add(start).cast::<i8>().wrapping_add(64 * line);
            // SAFETY: a prefetch reads nothing, so any address will do.
            #[cfg(target_arch = "x86_64")]
            unsafe {
                std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address);
            }
        }
    }
}
