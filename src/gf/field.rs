//! The field itself: polynomials over GF(2) modulo 0x11D. Addition is XOR.

const POLYNOMIAL: u16 = 0x11D;

/// `PRODUCTS[a][b]` is a·b.
pub(super) static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut a = 0;
    while a < 256 {
        let mut b = 1;
        while b < 256 {
            // a·b = x·(a·⌊b/x⌋) + a·(b mod x)
            let doubled = (table[a][b / 2] as u16) << 1;
            let reduced = doubled ^ ((doubled >> 8) * POLYNOMIAL);
            table[a][b] = reduced as u8 ^ (a * (b % 2)) as u8;
            b += 1;
        }
        a += 1;
    }
    table
};

static INVERSES: [u8; 256] = {
    let mut table = [0; 256];
    let mut a = 1;
    while a < 256 {
        while PRODUCTS[a][table[a] as usize] != 1 {
            table[a] += 1;
        }
        a += 1;
    }
    table
};

pub(crate) fn multiply(a: u8, b: u8) -> u8 {
    PRODUCTS[usize::from(a)][usize::from(b)]
}

pub(crate) fn divide(dividend: u8, divisor: u8) -> u8 {
    assert_ne!(divisor, 0, "division by zero in GF(2^8)");
    multiply(dividend, INVERSES[usize::from(divisor)])
}
