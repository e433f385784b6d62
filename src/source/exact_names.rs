//! Gets a listing's names through the store's client unchanged.
//!
//! That client takes each name for a path: it drops a trailing slash, and fails a whole page for one
//! name such as `a//b`. So the names in a response are escaped before it sees them.

use object_store::path::Path;

/// The elements that hold names, in the listings of S3, Google and Azure.
const ELEMENTS: [&str; 3] = ["Key>", "Prefix>", "Name>"];
/// It starts every escaped name, so that none is empty or a dot.
const START: char = '=';

/// In XML, `<` only ever starts markup.
pub fn escape_names(xml: &str) -> String {
    let pieces = xml.split('<').map(|piece| {
        let named = ELEMENTS.iter().find_map(|tag| Some((tag, piece.strip_prefix(tag)?)));
        named.map_or_else(|| piece.to_owned(), |(tag, name)| format!("{tag}{}", escape(name)))
    });
    pieces.collect::<Vec<_>>().join("<")
}

/// It also keeps white space from being trimmed.
pub fn escape(name: &str) -> String {
    format!("{START}{}", name.replace('%', "%25").replace('/', "%2F").replace(' ', "%20"))
}

pub fn unescape(path: &Path) -> String {
    let Some(escaped) = path.as_ref().strip_prefix(START) else { return path.to_string() };
    percent_encoding::percent_decode_str(escaped).decode_utf8_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_survives_as_a_path() {
        for name in ["", "..", "/a//b/", "50%2F é ", "=x"] {
            assert_eq!(unescape(&Path::parse(escape(name)).unwrap()), name);
        }
        let xml = "<Key>a/&lt;Key>/</Key><ETag>a/b</ETag>";
        assert_eq!(escape_names(xml), "<Key>=a%2F&lt;Key>%2F</Key><ETag>a/b</ETag>");
    }
}
