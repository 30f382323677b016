//! Borrowed views of JavaScript's arrays, checked for type, size and overlap before a kernel runs.
//!
//! An argument is either `{ rows, cols, data }` in row-major order or a typed array, read as one row.

use dense::{MatMut, MatRef};
use napi::bindgen_prelude::FromNapiValue;
use napi::{Error, Result, check_status, sys};
use std::ffi::CStr;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::{self, NonNull};
use std::sync::{Mutex, PoisonError};

pub trait Element: Copy + Send + Sync + 'static {
    const ARRAY_TYPE: sys::napi_typedarray_type;
}

macro_rules! elements {
    ($($t:ty => $array:ident),*) => {
        $(impl Element for $t {
            const ARRAY_TYPE: sys::napi_typedarray_type = sys::TypedarrayType::$array;
        })*
    };
}
elements!(f32 => float32_array, f64 => float64_array, u8 => uint8_array, i32 => int32_array);

/// The byte ranges that running kernels hold, and whether they write to them.
static BORROWED: Mutex<Vec<(Range<usize>, bool)>> = Mutex::new(Vec::new());

pub struct Array<T: Element, const WRITTEN: bool> {
    pub rows: usize,
    pub cols: usize,
    start: NonNull<T>,
}

pub type In<T> = Array<T, false>;
pub type Out<T> = Array<T, true>;

// SAFETY: an `Array` acts as a slice reference, and `BORROWED` keeps a written one exclusive.
unsafe impl<T: Element, const WRITTEN: bool> Send for Array<T, WRITTEN> {}
unsafe impl<T: Element, const WRITTEN: bool> Sync for Array<T, WRITTEN> {}

impl<T: Element, const WRITTEN: bool> Array<T, WRITTEN> {
    pub fn shape(&self) -> (usize, usize) {
        (self.rows, self.cols)
    }

    pub fn view(&self) -> MatRef<'_, T> {
        MatRef::from_row_major_slice(self, self.rows, self.cols)
    }

    fn bytes(start: NonNull<T>, length: usize) -> Range<usize> {
        start.addr().get()..start.addr().get() + length * size_of::<T>()
    }
}

impl<T: Element> Out<T> {
    pub fn view_mut(&mut self) -> MatMut<'_, T> {
        let (rows, cols) = self.shape();
        MatMut::from_row_major_slice_mut(self, rows, cols)
    }
}

impl<T: Element, const WRITTEN: bool> Deref for Array<T, WRITTEN> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the length was checked, and JavaScript keeps the array alive during the call.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.rows * self.cols) }
    }
}

impl<T: Element> DerefMut for Out<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as `deref`; no other argument overlaps this one.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.rows * self.cols) }
    }
}

impl<T: Element, const WRITTEN: bool> Drop for Array<T, WRITTEN> {
    fn drop(&mut self) {
        let entry = (Self::bytes(self.start, self.rows * self.cols), WRITTEN);
        let mut borrowed = BORROWED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(index) = borrowed.iter().position(|held| *held == entry) {
            borrowed.swap_remove(index);
        }
    }
}

unsafe fn property(env: sys::napi_env, object: sys::napi_value, name: &CStr) -> Result<sys::napi_value> {
    let mut value = ptr::null_mut();
    check_status!(unsafe { sys::napi_get_named_property(env, object, name.as_ptr(), &mut value) })?;
    Ok(value)
}

unsafe fn typed_array<T: Element>(env: sys::napi_env, array: sys::napi_value) -> Result<(NonNull<T>, usize)> {
    let (mut kind, mut length, mut data) = (0, 0, ptr::null_mut());
    check_status!(
        unsafe {
            sys::napi_get_typedarray_info(
                env,
                array,
                &mut kind,
                &mut length,
                &mut data,
                ptr::null_mut(),
                ptr::null_mut(),
            )
        },
        "expected a typed array"
    )?;
    if kind != T::ARRAY_TYPE {
        return Err(Error::from_reason(format!("expected an array of {}", std::any::type_name::<T>())));
    }
    Ok(NonNull::new(data.cast()).map_or((NonNull::dangling(), 0), |start| (start, length)))
}

impl<T: Element, const WRITTEN: bool> FromNapiValue for Array<T, WRITTEN> {
    unsafe fn from_napi_value(env: sys::napi_env, value: sys::napi_value) -> Result<Self> {
        let mut is_vector = false;
        check_status!(unsafe { sys::napi_is_typedarray(env, value, &mut is_vector) })?;
        let (rows, cols, start) = if is_vector {
            let (start, length) = unsafe { typed_array::<T>(env, value)? };
            (1, length, start)
        } else {
            let rows = unsafe { u32::from_napi_value(env, property(env, value, c"rows")?)? } as usize;
            let cols = unsafe { u32::from_napi_value(env, property(env, value, c"cols")?)? } as usize;
            let (start, length) = unsafe { typed_array::<T>(env, property(env, value, c"data")?)? };
            if rows.checked_mul(cols) != Some(length) {
                return Err(Error::from_reason(format!("{length} values do not make a {rows} x {cols} matrix")));
            }
            (rows, cols, start)
        };
        let bytes = Self::bytes(start, rows * cols);
        let mut borrowed = BORROWED.lock().unwrap_or_else(PoisonError::into_inner);
        let overlaps = |held: &Range<usize>| held.start.max(bytes.start) < held.end.min(bytes.end);
        if borrowed.iter().any(|(held, written)| (WRITTEN || *written) && overlaps(held)) {
            return Err(Error::from_reason("an output overlaps another argument"));
        }
        borrowed.push((bytes, WRITTEN));
        Ok(Self { rows, cols, start })
    }
}
