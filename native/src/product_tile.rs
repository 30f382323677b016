//! The innermost loop of our own products, on AVX-512.
//!
//! A word of 32 bits holds one float32 factor or, where the factors are `ROUNDED`, two of bfloat16.

pub const WIDTH: usize = 48;
/// A tile of `STRIP` × `WIDTH` sums fills 24 of the 32 vector registers.
pub const STRIP: usize = 8;

/// Aligned, since a vector that straddles two cache lines takes two loads.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Lanes(pub [f32; WIDTH]);

/// Row r of the result is Σₖ word(r, k) · panel[k].
///
/// # Safety
/// The processor must have AVX-512, and its bfloat16 products if `ROUNDED`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub unsafe fn tile<const ROUNDED: bool>(word: impl Fn(usize, usize) -> f32, panel: &[Lanes]) -> [Lanes; STRIP] {
    use std::arch::x86_64::{__m512, __m512bh, _mm512_dpbf16_ps, _mm512_fmadd_ps, _mm512_set1_ps, _mm512_setzero_ps};
    use std::mem::transmute;
    // SAFETY: the transmuted types are plain bits of the same size.
    unsafe {
        let mut sums = [[_mm512_setzero_ps(); 3]; STRIP];
        for (k, lanes) in panel.iter().enumerate() {
            let weights = transmute::<Lanes, [__m512; 3]>(*lanes);
            for (row, sums) in sums.iter_mut().enumerate() {
                let x = _mm512_set1_ps(word(row, k));
                for (sum, weight) in sums.iter_mut().zip(weights) {
                    *sum = if ROUNDED {
                        _mm512_dpbf16_ps(*sum, transmute::<__m512, __m512bh>(x), transmute::<__m512, __m512bh>(weight))
                    } else {
                        _mm512_fmadd_ps(x, weight, *sum)
                    };
                }
            }
        }
        transmute::<[[__m512; 3]; STRIP], [Lanes; STRIP]>(sums)
    }
}
