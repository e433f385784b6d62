//! One line of a web server's, S3's or CloudFront's log.

use percent_encoding::percent_decode_str;

use super::{Parsed, is_digits, word};

/// `host ident user [time] "GET /path HTTP/1.1" status bytes`, with anything before and after.
pub fn common(text: &str) -> Option<Parsed> {
    let (time, rest) = bracketed(text)?;
    let (request, status, rest) = request_and_status(rest.trim_start())?;
    let mut request = request.split(' ');
    let (method, path) = (request.next()?, request.next().unwrap_or_default());
    Some(read(method == "GET", path, status, rest.split(' ').next()?, time))
}

/// `owner bucket [time] address requester id operation key "request" status error bytes`, and more.
pub fn s3_access(text: &str) -> Option<Parsed> {
    let (time, rest) = bracketed(text)?;
    let [_, _, _, operation, key, rest] = rest.trim_start().splitn(6, ' ').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    if !operation.contains('.') || !operation.starts_with(|c: char| c.is_ascii_uppercase()) {
        return None;
    }
    let Some((_, status, rest)) = request_and_status(rest) else { return Some(Parsed::LeftOut) };
    Some(read(operation.ends_with(".GET.OBJECT"), key, status, rest.split(' ').nth(1)?, time))
}

/// The names in the header of a CloudFront log, or of another in the W3C's format.
pub fn named_fields(text: &str) -> Option<Vec<String>> {
    let names = text.strip_prefix("#Fields:").filter(|names| names.contains("cs-uri-stem"))?;
    Some(names.split_whitespace().map(String::from).collect())
}

pub fn by_fields(text: &str, names: &[String]) -> Option<Parsed> {
    let cells: Vec<_> = text.split(if text.contains('\t') { '\t' } else { ' ' }).collect();
    let field = |name| cells.get(names.iter().position(|it| it == name)?).copied();
    let time = [field("date"), field("time")].into_iter().flatten().collect::<Vec<_>>().join(" ");
    let is_get = field("cs-method").is_none_or(|method| method == "GET");
    let (status, bytes) = (field("sc-status").unwrap_or("200"), field("sc-bytes").unwrap_or("-"));
    (cells.len() >= names.len()).then_some(read(
        is_get,
        field("cs-uri-stem")?,
        status,
        bytes,
        &time,
    ))
}

fn read(is_get: bool, target: &str, status: &str, bytes: &str, time: &str) -> Parsed {
    let path = target.split('?').next().unwrap_or_default();
    if !is_get || !matches!(status, "200" | "206") || path.is_empty() {
        return Parsed::LeftOut;
    }
    let decoded = percent_decode_str(path).decode_utf8().ok();
    let decoded = decoded.filter(|path| !path.contains(char::is_control));
    let bytes = if is_digits(bytes) { bytes } else { "0" };
    Parsed::record(decoded.as_deref().unwrap_or(path), bytes, time, "")
}

/// The time, and what follows it.
fn bracketed(text: &str) -> Option<(&str, &str)> {
    let (before, rest) = text.split_once(" [")?;
    rest.split_once(']').filter(|(time, _)| !before.contains(['"', '{']) && time.contains(':'))
}

/// A quoted request, the status after it, and the rest.
fn request_and_status(text: &str) -> Option<(&str, &str, &str)> {
    let quoted = text.strip_prefix('"')?;
    // Not every server escapes a quote in the request.
    quoted.match_indices("\" ").find_map(|(end, _)| {
        let (status, rest) = word(&quoted[end + 1..])?;
        (status.len() == 3 && is_digits(status)).then_some((&quoted[..end], status, rest))
    })
}
