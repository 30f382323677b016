//! Floats of 16 and 8 bits.

/// The float16 in the first two bytes. Written with selects, so that loops over it vectorize.
#[inline(always)]
pub fn from_f16(bytes: &[u8]) -> f32 {
    const EXPONENT: u32 = 0x1f << 23;
    const REBIAS: u32 = (127 - 15) << 23;
    const SMALLEST_NORMAL: f32 = 1.0 / 16384.0;
    let bits = u32::from(u16::from_le_bytes([bytes[0], bytes[1]]));
    let shifted = (bits & 0x7fff) << 13;
    let subnormal = (f32::from_bits(shifted + REBIAS + (1 << 23)) - SMALLEST_NORMAL).to_bits();
    let normal = shifted + if shifted & EXPONENT == EXPONENT { 2 * REBIAS } else { REBIAS };
    f32::from_bits(if shifted & EXPONENT == 0 { subnormal } else { normal } | (bits & 0x8000) << 16)
}

#[inline(always)]
pub fn from_bf16(bytes: &[u8; 2]) -> f32 {
    f32::from_bits(u32::from(u16::from_le_bytes(*bytes)) << 16)
}

fn float8(byte: u8, mantissa_bits: u8, bias: i32) -> f32 {
    let exponent = i32::from((byte & 0x7f) >> mantissa_bits);
    let fraction = f32::from(byte & ((1 << mantissa_bits) - 1)) / f32::from(1_u8 << mantissa_bits);
    let size = (fraction + f32::from(exponent > 0)) * 2_f32.powi(exponent.max(1) - bias);
    if byte & 0x80 == 0 { size } else { -size }
}

/// The value of each byte.
pub fn float8_table(kind: &str) -> [f32; 256] {
    let value: fn(u8) -> f32 = match kind {
        "F8_E4M3" => |byte| if byte & 0x7f == 0x7f { f32::NAN } else { float8(byte, 3, 7) },
        "F8_E5M2" => |byte| from_f16(&[0, byte]),
        "F8_E4M3FNUZ" => |byte| if byte == 0x80 { f32::NAN } else { float8(byte, 3, 8) },
        "F8_E5M2FNUZ" => |byte| if byte == 0x80 { f32::NAN } else { float8(byte, 2, 16) },
        "F8_E8M0" => |byte| if byte == 0xff { f32::NAN } else { 2_f64.powi(i32::from(byte) - 127) as f32 },
        _ => panic!("{kind} cannot be decoded"),
    };
    std::array::from_fn(|byte| value(byte as u8))
}
