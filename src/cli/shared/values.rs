//! Parsers for the values of flags.

use std::time::Duration;

use bytesize::ByteSize;

use crate::api::id::check_id;
pub use crate::scheduler::settings::value::duration::parse as duration;

/// An ID, or a name that follows the same rules.
pub fn id(text: &str) -> Result<String, String> {
    check_id("it", text).map(|()| text.to_owned()).map_err(|bad| bad.to_string())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or("must be more than zero".into())
}

/// In bytes.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let size = text.trim().parse::<ByteSize>();
    size.map(|size| size.as_u64()).map_err(|_| "expected a size such as 500MB or 1.5TiB")
}

pub fn address(text: &str) -> Result<String, &'static str> {
    let url = url::Url::parse(&crate::data::reads::url(text, "")).ok();
    let has_port = text.contains("://") || text.contains(':');
    let usable = url.is_some_and(|url| matches!(url.scheme(), "http" | "https"));
    (usable && has_port).then(|| text.to_owned()).ok_or("expected HOST:PORT or https://HOST:PORT")
}
