//! One line of a bucket's listing, as the AWS CLI, rclone and S3 Inventory write it.

use percent_encoding::percent_decode_str;

use super::{Parsed, has_shape, is_digits, word};
use crate::text::input::{cells, error::Cause};

const TIME: &str = "0000-00-00 00:00:00";
const DAY: &str = "0000-00-00T";
/// Each tool aligns its sizes to the right, in a column this wide.
const AWS_SIZE_WIDTH: usize = 10;
const RCLONE_SIZE_WIDTH: usize = 9;

/// `2024-01-31 15:05:30         22 key`
pub fn aws_s3_ls(text: &str) -> Option<Parsed> {
    let trimmed = text.trim_start();
    if trimmed.starts_with("PRE ") {
        return Some(Parsed::LeftOut);
    } else if ["Total Objects:", "Total Size:"].iter().any(|total| trimmed.starts_with(total)) {
        return Some(Parsed::Filler);
    }
    let rest = has_shape(trimmed, TIME).then(|| trimmed[TIME.len()..].strip_prefix(' '))??;
    let (size, key) = word(rest)?;
    // With --human-readable, the unit is inside that column.
    let fills_column = rest.len() - key.len() > AWS_SIZE_WIDTH && is_digits(size);
    match key.split_once(' ').filter(|_| !fills_column) {
        Some(("Byte" | "Bytes", key)) => object(key, size, ""),
        Some(("KiB" | "MiB" | "GiB" | "TiB" | "PiB", _)) => Some(Parsed::Refused(Cause::Rounded)),
        _ => object(key, size, ""),
    }
}

/// `CONTENTS`, then the fields in the order of their names, of which only some are always there.
pub fn aws_s3api_text(text: &str) -> Option<Parsed> {
    let cells: Vec<_> = text.split('\t').collect();
    match cells[0] {
        "CONTENTS" => {
            let is_record = |it: &&[&str]| it[0].starts_with('"') && has_shape(it[2], DAY);
            let fields = cells.windows(4).find(is_record)?;
            object(fields[1], fields[3], fields[0])
        }
        "COMMONPREFIXES" => Some(Parsed::LeftOut),
        "OWNER" | "CHECKSUMALGORITHM" | "RESTORESTATUS" | "None" | "True" | "False" => {
            Some(Parsed::Filler)
        }
        _ => None,
    }
}

/// `       22 key`
pub fn rclone_ls(text: &str) -> Option<Parsed> {
    if ["Total objects:", "Total size:"].iter().any(|total| text.starts_with(total)) {
        return Some(Parsed::Filler);
    }
    let (size, key) = word(text)?;
    object(key, size, "")
}

/// `       22 2024-01-31 15:05:30.000000000 key`
pub fn rclone_lsl(text: &str) -> Option<Parsed> {
    match word(text) {
        Some((size, rest)) if has_shape(rest, TIME) => {
            object(rest[TIME.len()..].split_once(' ')?.1, size, "")
        }
        _ => rclone_ls(text).filter(|parsed| matches!(parsed, Parsed::Filler)),
    }
}

/// Without this, its lines could be those of any tool that counts something for each file.
pub fn is_aligned_as_rclone(text: &str) -> bool {
    word(text).is_some_and(|(size, key)| {
        text.len() - key.len() == size.len().max(RCLONE_SIZE_WIDTH) + 1 && !key.starts_with(' ')
    })
}

/// The bucket, the key, three more cells if it has versions, the size, and perhaps the time and the ETag.
pub fn s3_inventory(text: &str) -> Parsed {
    let split = |separator| cells::split(text, separator).ok().filter(|cells| cells.len() > 2);
    let cells = [',', ';', '\t'].into_iter().find_map(split).unwrap_or_default();
    let cells: Vec<_> = cells.iter().map(String::as_str).collect();
    let (key, size, rest) = match cells[..] {
        ["", "", "", ..] => return Parsed::Filler,
        [_, _, _, "false", "true" | "false", ..] | [_, _, _, "true", "true", ..] => {
            return Parsed::LeftOut;
        }
        [_, key, _, "true", "false", size, ref rest @ ..] | [_, key, size, ref rest @ ..] => {
            (key, size, rest)
        }
        _ => return Parsed::Foreign,
    };
    let is_etag =
        |cell: &&str| cell.len() >= 32 && cell.bytes().take(32).all(|it| it.is_ascii_hexdigit());
    let etag = rest.iter().copied().take(2).find(is_etag).unwrap_or_default();
    let key = key.replace('+', " ");
    let key = percent_decode_str(&key).decode_utf8().ok();
    key.and_then(|key| object(&key, size, etag)).unwrap_or(Parsed::Foreign)
}

fn object(key: &str, size: &str, etag: &str) -> Option<Parsed> {
    let is_folder = key.is_empty() || key.ends_with('/');
    is_digits(size)
        .then(|| if is_folder { Parsed::LeftOut } else { Parsed::record(key, size, "", etag) })
}
