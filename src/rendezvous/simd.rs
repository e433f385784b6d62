//! Finds the workers whose draw for a key is within their limit, many at a time.
//!
//! All of the crate's `unsafe` is here. It is of two kinds: calls of functions that are compiled
//! for an instruction set, after the CPU has shown that it has it, and vector loads from arrays
//! of exactly a vector's size.

use super::score::{Halves, draw};

/// Workers to a block: one for each bit of a mask.
pub(super) const BLOCK: usize = 64;
/// Positions that are written at a time, whether or not that many workers passed.
pub(super) const SLACK: usize = 3;

/// The hashes and limits of [`BLOCK`] workers.
#[derive(Clone)]
#[repr(C, align(64))]
pub(super) struct Block {
    pub low: [u32; BLOCK],
    pub high: [u32; BLOCK],
    pub limit: [u32; BLOCK],
}

/// An instruction set that this CPU has. Only detection makes one, which `sift` relies on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Simd(Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    Scalar,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
}

impl Simd {
    /// Every path that this CPU can run, from the scalar one to the widest.
    pub fn available() -> impl Iterator<Item = Self> {
        [
            (Level::Scalar, true),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx2, is_x86_feature_detected!("avx2") && x86::counts_bits()),
            #[cfg(target_arch = "x86_64")]
            (Level::Avx512, is_x86_feature_detected!("avx512f") && x86::counts_bits()),
            #[cfg(target_arch = "aarch64")]
            (Level::Neon, std::arch::is_aarch64_feature_detected!("neon")),
        ]
        .into_iter()
        .filter_map(|(level, detected)| detected.then_some(Self(level)))
    }

    /// The fastest path that this CPU can run.
    pub fn best() -> Self {
        Self::available()
            .filter(|simd| !simd.slows_the_clock())
            .last()
            .unwrap_or(Self(Level::Scalar))
    }

    /// Before Ice Lake, which brought VBMI2, 512-bit multiplications lower the clock. That costs the
    /// rest of a ranking more than the wider vectors gain.
    fn slows_the_clock(self) -> bool {
        #[cfg(target_arch = "x86_64")]
        if self.0 == Level::Avx512 {
            return !is_x86_feature_detected!("avx512vbmi2");
        }
        false
    }

    /// The instruction set's name, for people.
    #[cfg(feature = "cli")]
    pub fn name(self) -> &'static str {
        match self.0 {
            Level::Scalar => "scalar",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "AVX2",
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "AVX-512",
            #[cfg(target_arch = "aarch64")]
            Level::Neon => "NEON",
        }
    }

    /// Writes the positions of the workers whose draw is at most their limit, in order, and
    /// returns how many there are. `passed` needs room for [`SLACK`] more than `blocks` has.
    pub(super) fn sift(self, key: Halves, blocks: &[Block], passed: &mut [u32]) -> usize {
        match self.0 {
            Level::Scalar => scalar(key, blocks, passed),
            // SAFETY: `available` makes this level only on a CPU with AVX2, BMI1 and POPCNT.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { x86::avx2(key, blocks, passed) },
            // SAFETY: `available` makes this level only on a CPU with AVX-512F, BMI1 and POPCNT.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { x86::avx512(key, blocks, passed) },
            // SAFETY: `available` makes this level only on a CPU with NEON.
            #[cfg(target_arch = "aarch64")]
            Level::Neon => unsafe { arm::neon(key, blocks, passed) },
        }
    }
}

/// The loop of every path. `passes` takes the low halves, high halves and limits of `N` workers,
/// and returns a bit for each.
#[inline(always)]
fn sift_by<const N: usize>(
    blocks: &[Block],
    passed: &mut [u32],
    passes: impl Fn(&[u32; N], &[u32; N], &[u32; N]) -> u64,
) -> usize {
    let mut count = 0;
    for (first, block) in (0..).step_by(BLOCK).zip(blocks) {
        let (low, high) = (block.low.as_chunks().0, block.high.as_chunks().0);
        let limit = block.limit.as_chunks().0;
        let mut mask = 0;
        for i in 0..BLOCK / N {
            mask |= passes(&low[i], &high[i], &limit[i]) << (i * N);
        }
        // How many pass is unpredictable, but seldom more than `SLACK`. So that many are written
        // without a branch, and the next block overwrites those that weren't real.
        let mut at = count;
        count += mask.count_ones() as usize;
        loop {
            for slot in &mut passed[at..at + SLACK] {
                *slot = first + mask.trailing_zeros();
                mask &= mask.wrapping_sub(1);
            }
            at += SLACK;
            if mask == 0 {
                break;
            }
        }
    }
    count
}

fn scalar(key: Halves, blocks: &[Block], passed: &mut [u32]) -> usize {
    sift_by(blocks, passed, |&[low], &[high], &[limit]| {
        u64::from(draw(key, Halves { low, high }) <= limit)
    })
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::{Block, Halves, sift_by};

    pub fn counts_bits() -> bool {
        is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("popcnt")
    }

    #[target_feature(enable = "avx2,bmi1,popcnt")]
    pub fn avx2(key: Halves, blocks: &[Block], passed: &mut [u32]) -> usize {
        // SAFETY: the array is as long as the vector, and the load needs no alignment.
        let load = |lanes: &[u32; 8]| unsafe { _mm256_loadu_si256(lanes.as_ptr().cast()) };
        let key_low = _mm256_set1_epi32(key.low as i32);
        let key_high = _mm256_set1_epi32(key.high as i32);
        sift_by(blocks, passed, |low, high, limit| {
            let low = _mm256_xor_si256(load(low), key_low);
            let draw = _mm256_mullo_epi32(low, _mm256_xor_si256(load(high), key_high));
            // AVX2 has no unsigned comparison.
            let passes = _mm256_cmpeq_epi32(_mm256_min_epu32(draw, load(limit)), draw);
            _mm256_movemask_ps(_mm256_castsi256_ps(passes)) as u64
        })
    }

    #[target_feature(enable = "avx512f,bmi1,popcnt")]
    pub fn avx512(key: Halves, blocks: &[Block], passed: &mut [u32]) -> usize {
        // SAFETY: the array is as long as the vector, and the load needs no alignment.
        let load = |lanes: &[u32; 16]| unsafe { _mm512_loadu_si512(lanes.as_ptr().cast()) };
        let key_low = _mm512_set1_epi32(key.low as i32);
        let key_high = _mm512_set1_epi32(key.high as i32);
        sift_by(blocks, passed, |low, high, limit| {
            let low = _mm512_xor_si512(load(low), key_low);
            let draw = _mm512_mullo_epi32(low, _mm512_xor_si512(load(high), key_high));
            u64::from(_mm512_cmple_epu32_mask(draw, load(limit)))
        })
    }
}

#[cfg(target_arch = "aarch64")]
mod arm {
    use std::arch::aarch64::*;

    use super::{Block, Halves, sift_by};

    #[target_feature(enable = "neon")]
    pub fn neon(key: Halves, blocks: &[Block], passed: &mut [u32]) -> usize {
        // SAFETY: the array is as long as the vector, and aligned for its elements.
        let load = |lanes: &[u32; 4]| unsafe { vld1q_u32(lanes.as_ptr()) };
        let (key_low, key_high) = (vdupq_n_u32(key.low), vdupq_n_u32(key.high));
        let lane_bits = load(&[1, 2, 4, 8]);
        sift_by(blocks, passed, |low, high, limit| {
            let draw = vmulq_u32(veorq_u32(load(low), key_low), veorq_u32(load(high), key_high));
            u64::from(vaddvq_u32(vandq_u32(vcleq_u32(draw, load(limit)), lane_bits)))
        })
    }
}
