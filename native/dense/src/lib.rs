//! faer's factorizations and products for `f32` and `f64`.
//!
//! They live in a crate of their own, behind non-generic functions, so that editing a kernel does
//! not compile faer's generics again. Each uses the rayon pool that it is called in.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{self, LltError};
use faer::linalg::matmul::{self, triangular::BlockStructure};
use faer::linalg::{triangular_inverse, triangular_solve};
use faer::{Accum, Side};
pub use faer::{MatMut, MatRef, Par, reborrow};

/// Every thread of the current pool. Pass `Par::Seq` instead from inside a parallel loop.
pub fn all_threads() -> Par {
    match rayon::current_num_threads() {
        1 => Par::Seq,
        threads => Par::rayon(threads),
    }
}

pub trait Real: Copy + Default + Send + Sync + 'static {
    /// c = alpha · a · b, added to c if `accumulate`.
    fn gemm(c: MatMut<Self>, a: MatRef<Self>, b: MatRef<Self>, alpha: Self, accumulate: bool, par: Par);
    /// As `gemm`, on the lower triangle of c alone.
    fn gemm_lower(c: MatMut<Self>, a: MatRef<Self>, b: MatRef<Self>, alpha: Self, accumulate: bool, par: Par);
    /// Replaces the lower triangle of a by L, with a = L Lᵀ. The error is the pivot that failed.
    fn cholesky_in_place(a: MatMut<Self>, par: Par) -> Result<(), usize>;
    /// Writes the lower triangle of `inverse` alone.
    fn invert_lower(inverse: MatMut<Self>, lower: MatRef<Self>, par: Par);
    /// The lower triangle of (L Lᵀ)⁻¹, from L⁻¹.
    fn inverse_from_inverted_factor(inverse: MatMut<Self>, inverted: MatRef<Self>, par: Par);
    /// b = L⁻¹ b.
    fn solve_lower_in_place(lower: MatRef<Self>, b: MatMut<Self>, par: Par);
    /// b = U⁻¹ b.
    fn solve_upper_in_place(upper: MatRef<Self>, b: MatMut<Self>, par: Par);
    /// Eigenvalues in rising order, with their vectors as columns. False if it did not converge.
    fn symmetric_eigen(a: MatRef<Self>, values: &mut [Self], vectors: MatMut<Self>) -> bool;
    /// The orthonormal factor of the thin QR decomposition.
    fn thin_q(a: MatRef<Self>, q: MatMut<Self>);
}

fn accum(accumulate: bool) -> Accum {
    if accumulate { Accum::Add } else { Accum::Replace }
}

macro_rules! impl_real {
    ($t:ty) => {
        impl Real for $t {
            #[inline(never)]
            fn gemm(c: MatMut<$t>, a: MatRef<$t>, b: MatRef<$t>, alpha: $t, accumulate: bool, par: Par) {
                matmul::matmul(c, accum(accumulate), a, b, alpha, par);
            }

            #[inline(never)]
            fn gemm_lower(c: MatMut<$t>, a: MatRef<$t>, b: MatRef<$t>, alpha: $t, accumulate: bool, par: Par) {
                let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
                matmul::triangular::matmul(c, lower, accum(accumulate), a, full, b, full, alpha, par);
            }

            #[inline(never)]
            fn cholesky_in_place(a: MatMut<$t>, par: Par) -> Result<(), usize> {
                let scratch = factor::cholesky_in_place_scratch::<$t>(a.nrows(), par, Default::default());
                let mut memory = MemBuffer::new(scratch);
                let stack = MemStack::new(&mut memory);
                match factor::cholesky_in_place(a, Default::default(), par, stack, Default::default()) {
                    Ok(_) => Ok(()),
                    Err(LltError::NonPositivePivot { index }) => Err(index),
                }
            }

            #[inline(never)]
            fn invert_lower(inverse: MatMut<$t>, lower: MatRef<$t>, par: Par) {
                triangular_inverse::invert_lower_triangular(inverse, lower, par);
            }

            #[inline(never)]
            fn inverse_from_inverted_factor(inverse: MatMut<$t>, inverted: MatRef<$t>, par: Par) {
                let (lower, upper) = (BlockStructure::TriangularLower, BlockStructure::TriangularUpper);
                let transposed = inverted.transpose();
                matmul::triangular::matmul(
                    inverse,
                    lower,
                    Accum::Replace,
                    transposed,
                    upper,
                    inverted,
                    lower,
                    1.0,
                    par,
                );
            }

            #[inline(never)]
            fn solve_lower_in_place(lower: MatRef<$t>, b: MatMut<$t>, par: Par) {
                triangular_solve::solve_lower_triangular_in_place(lower, b, par);
            }

            #[inline(never)]
            fn solve_upper_in_place(upper: MatRef<$t>, b: MatMut<$t>, par: Par) {
                triangular_solve::solve_upper_triangular_in_place(upper, b, par);
            }

            #[inline(never)]
            fn symmetric_eigen(a: MatRef<$t>, values: &mut [$t], mut vectors: MatMut<$t>) -> bool {
                let Ok(eigen) = a.self_adjoint_eigen(Side::Lower) else {
                    return false;
                };
                for (value, found) in values.iter_mut().zip(eigen.S().column_vector().iter()) {
                    *value = *found;
                }
                vectors.copy_from(eigen.U());
                true
            }

            #[inline(never)]
            fn thin_q(a: MatRef<$t>, mut q: MatMut<$t>) {
                q.copy_from(a.qr().compute_thin_Q());
            }
        }
    };
}

impl_real!(f32);
impl_real!(f64);
