//! Numbers as locales and spreadsheets write them: `1,234.5`, `1.234,5`, `1 234`, `1.2E+03`.

use super::{error::Flaw, options::Mark};

/// Marks that only ever set off thousands.
const GROUPERS: [char; 7] = [' ', '\u{A0}', '\u{202F}', '\u{2009}', '\'', '\u{2019}', '_'];

/// An exact number, `digits` × 10^`exponent`.
#[derive(Clone, Copy, Debug)]
pub struct Decimal {
    digits: u128,
    exponent: i32,
}

impl Decimal {
    /// The number times `factor`, rounded, and whether that is exact.
    pub fn times(self, factor: u64) -> Result<(u64, bool), Flaw> {
        let product = self.digits.checked_mul(factor.into()).ok_or(Flaw::TooLarge)?;
        let power = 10u128.checked_pow(self.exponent.unsigned_abs());
        let (value, exact) = match power {
            Some(power) if self.exponent >= 0 => (product.checked_mul(power), true),
            Some(power) => {
                let rest = product % power;
                (Some(product / power + u128::from(rest >= power - rest)), rest == 0)
            }
            None if self.exponent < 0 => (Some(0), product == 0),
            None => (None, false),
        };
        Ok((value.and_then(|value| value.try_into().ok()).ok_or(Flaw::TooLarge)?, exact))
    }

    pub fn to_f64(self) -> f64 {
        // Dividing keeps `1.50` and `1.5` equal, which multiplying by 0.1 wouldn't.
        let power = 10f64.powi(self.exponent.abs());
        if self.exponent < 0 { self.digits as f64 / power } else { self.digits as f64 * power }
    }
}

/// Reads the numbers of one file, and learns its decimal mark from them.
pub struct Numbers {
    given: Option<Mark>,
    seen: Option<Mark>,
    /// Spreadsheets write semicolons where the comma is the decimal mark.
    semicolons: bool,
}

impl Numbers {
    pub fn new(given: Option<Mark>, semicolons: bool) -> Self {
        Self { given, seen: None, semicolons }
    }

    /// A count of things, in which `1,234` can hardly have a fraction.
    pub fn whole(&mut self, text: &str) -> Result<u64, Flaw> {
        match self.parse(text, Mark::Comma)?.times(1)? {
            (value, true) => Ok(value),
            (_, false) => Err(Flaw::Fraction),
        }
    }

    /// A measure, in which `1.234` has a fraction.
    pub fn measure(&mut self, text: &str) -> Result<Decimal, Flaw> {
        self.parse(text, Mark::Point)
    }

    /// `usual` is the mark that, alone before three digits, is safe to read the English way.
    fn parse(&mut self, text: &str, usual: Mark) -> Result<Decimal, Flaw> {
        let text = text.trim();
        if text.strip_prefix(['-', '\u{2212}']).is_some_and(starts_with_digit) {
            return Err(Flaw::Negative);
        }
        let text = text.strip_prefix('+').unwrap_or(text);
        let (mantissa, exponent) = match text.split_once(['e', 'E']) {
            Some((mantissa, power)) => {
                (mantissa, Some(power.parse::<i8>().or(Err(Flaw::NotNumber))?))
            }
            None => (text, None),
        };
        let (mark, evident) = match evident_mark(mantissa, exponent.is_some()) {
            Evidence::NoMark => (Mark::Point, false),
            Evidence::Decimal(mark) => (self.given.unwrap_or(mark), true),
            Evidence::Either(lone) => {
                let assumed = (lone == usual && !self.semicolons).then_some(Mark::Point);
                (self.given.or(self.seen).or(assumed).ok_or(Flaw::AmbiguousMark)?, false)
            }
        };
        let (decimal, thousands) = if mark == Mark::Point { ('.', ',') } else { (',', '.') };
        let (whole, fraction) = mantissa.split_once(decimal).unwrap_or((mantissa, ""));
        let groups = whole.split(|c| c == thousands || GROUPERS.contains(&c));
        if !well_grouped(groups.clone()) || (whole.is_empty() && fraction.is_empty()) {
            return Err(Flaw::NotNumber);
        }
        let fraction = fraction.trim_end_matches('0');
        let digits = groups.chain([fraction]).flat_map(str::chars).try_fold(0u128, |sum, c| {
            let digit = c.to_digit(10).ok_or(Flaw::NotNumber)?;
            sum.checked_mul(10).and_then(|sum| sum.checked_add(digit.into())).ok_or(Flaw::TooLarge)
        })?;
        if evident {
            self.seen = Some(mark);
        }
        Ok(Decimal { digits, exponent: i32::from(exponent.unwrap_or(0)) - fraction.len() as i32 })
    }
}

/// What a number shows about its decimal mark.
enum Evidence {
    NoMark,
    Decimal(Mark),
    /// It has this one mark, where one for thousands would be.
    Either(Mark),
}

fn evident_mark(mantissa: &str, has_exponent: bool) -> Evidence {
    let Some(at) = mantissa.rfind(['.', ',']) else { return Evidence::NoMark };
    let (before, symbol, after) = (&mantissa[..at], &mantissa[at..=at], &mantissa[at + 1..]);
    let (last, other) =
        if symbol == "." { (Mark::Point, Mark::Comma) } else { (Mark::Comma, Mark::Point) };
    let could_group =
        (1..=3).contains(&before.len()) && !before.starts_with('0') && after.len() == 3;
    if before.contains(symbol) {
        Evidence::Decimal(other)
    } else if could_group && !has_exponent {
        Evidence::Either(last)
    } else {
        Evidence::Decimal(last)
    }
}

/// One group, or groups of three after the first. India has groups of two before the last.
fn well_grouped<'a>(mut groups: impl DoubleEndedIterator<Item = &'a str>) -> bool {
    let first = groups.next().map_or(0, str::len);
    groups.next_back().is_none_or(|last| {
        (1..=3).contains(&first) && last.len() == 3 && groups.all(|g| (2..=3).contains(&g.len()))
    })
}

fn starts_with_digit(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_digit())
}
