//! Products and factorizations of whole matrices, in both precisions.

use crate::args::{Element, In, Out};
use crate::rounded::has_bfloat16;
use crate::runtime::{parallel, serial, threads_for};
use dense::{MatRef, Real, all_threads};
use napi_derive::napi;

const TILE: usize = 32;

fn oriented<T: Element>(a: &In<T>, transposed: bool) -> MatRef<'_, T> {
    if transposed { a.view().transpose() } else { a.view() }
}

/// Copies the lower triangle of a row-major n × n matrix onto its upper one.
pub fn mirror_lower<T: Copy>(a: &mut [T], n: usize) {
    for top in (0..n).step_by(TILE) {
        for left in (0..=top).step_by(TILE) {
            for j in left..n.min(left + TILE) {
                for i in top.max(j + 1)..n.min(top + TILE) {
                    a[j * n + i] = a[i * n + j];
                }
            }
        }
    }
}

/// `to` (cols × rows) becomes the transpose of `from` (rows × cols).
pub fn transpose_into<T: Copy>(from: &[T], to: &mut [T], rows: usize, cols: usize) {
    for top in (0..rows).step_by(TILE) {
        for left in (0..cols).step_by(TILE) {
            for j in left..cols.min(left + TILE) {
                for i in top..rows.min(top + TILE) {
                    to[j * rows + i] = from[i * cols + j];
                }
            }
        }
    }
}

/// Leaves L in `a`, with zeros above it. Returns the pivot that failed.
fn cholesky<T: Element + Real>(a: &mut Out<T>) -> Option<u32> {
    let n = a.rows;
    assert_eq!(a.cols, n, "Cholesky needs a square matrix");
    // faer is fastest on column-major storage, which the transpose of a symmetric matrix is.
    if let Err(pivot) = parallel(|| T::cholesky_in_place(a.view_mut().transpose_mut(), all_threads())) {
        return Some(pivot as u32);
    }
    for top in (0..n).step_by(TILE) {
        for left in (0..=top).step_by(TILE) {
            for i in top..n.min(top + TILE) {
                for j in left..i.min(left + TILE) {
                    a[i * n + j] = std::mem::take(&mut a[j * n + i]);
                }
            }
        }
    }
    None
}

/// y = x Wᵀ, or y += that. For a batch of tokens on AVX-512, our own kernel shares the work out better than faer's.
/// It may then round the factors to bfloat16, if `rough`.
#[napi(catch_unwind)]
pub fn linear(mut y: Out<f32>, x: In<f32>, weight: In<f32>, accumulate: bool, rough: bool) {
    assert!(weight.cols == x.cols && y.shape() == (x.rows, weight.rows), "the factors do not multiply");
    assert!(!rough || has_bfloat16(), "this processor has no bfloat16 products");
    #[cfg(target_arch = "x86_64")]
    if matches!(crate::runtime::simd().0, pulp::Arch::V4(_)) && x.rows >= 64 && !weight.is_empty() {
        use crate::linear_panels::{multiply, multiply_rounded};
        let multiply = if rough { multiply_rounded } else { multiply };
        // SAFETY: both sets of instructions were checked above.
        return parallel(|| unsafe { multiply(y.view_mut(), &x, &weight, accumulate) });
    }
    let vectors = x.rows.min(weight.rows);
    parallel(|| f32::gemm(y.view_mut(), x.view(), weight.view().transpose(), 1.0, accumulate, threads_for(vectors)));
}

macro_rules! export {
    ($t:ty, $gemm:ident, $gram:ident, $mirror:ident, $transpose:ident, $cholesky:ident, $invert:ident,
     $inverse:ident, $solve:ident, $eigen:ident, $orthonormal:ident) => {
        #[napi(catch_unwind)]
        pub fn $gemm(mut c: Out<$t>, a: In<$t>, b: In<$t>, flip_a: bool, flip_b: bool, alpha: f64, accumulate: bool) {
            let (a, b) = (oriented(&a, flip_a), oriented(&b, flip_b));
            assert!(a.ncols() == b.nrows() && c.shape() == (a.nrows(), b.ncols()), "the factors do not multiply");
            let vectors = a.nrows().min(b.ncols());
            parallel(|| <$t>::gemm(c.view_mut(), a, b, alpha as $t, accumulate, threads_for(vectors)));
        }

        /// Adds xᵀ x, or x xᵀ if `of_rows`, to the lower triangle of `gram`.
        #[napi(catch_unwind)]
        pub fn $gram(mut gram: Out<$t>, x: In<$t>, of_rows: bool) {
            let x = oriented(&x, of_rows);
            assert_eq!(gram.shape(), (x.ncols(), x.ncols()), "the Gram matrix has the wrong size");
            parallel(|| <$t>::gemm_lower(gram.view_mut(), x.transpose(), x, 1.0, true, all_threads()));
        }

        #[napi(catch_unwind)]
        pub fn $mirror(mut a: Out<$t>) {
            let n = a.rows;
            assert_eq!(a.cols, n, "only a square matrix can be mirrored");
            mirror_lower(&mut a, n);
        }

        #[napi(catch_unwind)]
        pub fn $transpose(mut to: Out<$t>, from: In<$t>) {
            assert_eq!(to.shape(), (from.cols, from.rows), "the transpose has the wrong size");
            transpose_into(&from, &mut to, from.rows, from.cols);
        }

        #[napi(catch_unwind)]
        pub fn $cholesky(mut a: Out<$t>) -> Option<u32> {
            cholesky(&mut a)
        }

        #[napi(catch_unwind)]
        pub fn $invert(mut inverse: Out<$t>, lower: In<$t>) {
            assert!(lower.rows == lower.cols && inverse.shape() == lower.shape(), "the inverse has the wrong size");
            parallel(|| <$t>::invert_lower(inverse.view_mut(), lower.view(), all_threads()));
        }

        #[napi(catch_unwind)]
        pub fn $inverse(mut inverse: Out<$t>, inverted: In<$t>) {
            let n = inverted.rows;
            assert!(inverted.cols == n && inverse.shape() == (n, n), "the inverse has the wrong size");
            parallel(|| <$t>::inverse_from_inverted_factor(inverse.view_mut(), inverted.view(), all_threads()));
            mirror_lower(&mut inverse, n);
        }

        /// b = b (L Lᵀ)⁻¹.
        #[napi(catch_unwind)]
        pub fn $solve(mut b: Out<$t>, lower: In<$t>) {
            assert_eq!(lower.shape(), (b.cols, b.cols), "the factor has the wrong size");
            parallel(|| {
                let par = threads_for(b.rows);
                <$t>::solve_lower_in_place(lower.view(), b.view_mut().transpose_mut(), par);
                <$t>::solve_upper_in_place(lower.view().transpose(), b.view_mut().transpose_mut(), par);
            });
        }

        /// Eigenvalues in rising order, with their vectors as rows.
        #[napi(catch_unwind)]
        pub fn $eigen(mut values: Out<$t>, mut vectors: Out<$t>, a: In<$t>) -> bool {
            let n = values.len();
            assert!(a.shape() == (n, n) && vectors.shape() == (n, n), "the eigenvectors have the wrong size");
            serial(|| <$t>::symmetric_eigen(a.view().transpose(), &mut values, vectors.view_mut().transpose_mut()))
        }

        /// An orthonormal basis of the rows of a.
        #[napi(catch_unwind)]
        pub fn $orthonormal(mut q: Out<$t>, a: In<$t>) {
            assert!(a.rows <= a.cols && q.shape() == a.shape(), "more rows than columns cannot be orthonormal");
            serial(|| <$t>::thin_q(a.view().transpose(), q.view_mut().transpose_mut()));
        }
    };
}

export!(f32, gemm32, gram32, mirror32, transpose32, cholesky32, invert32, inverse32, solve32, eigen32, orthonormal32);
export!(f64, gemm64, gram64, mirror64, transpose64, cholesky64, invert64, inverse64, solve64, eigen64, orthonormal64);
