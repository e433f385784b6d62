//! The XML of a listing, which a store or a proxy may have replaced or cut short under a 200.

use std::time::SystemTime;

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::{Error, Object, version};

/// The root elements of the listings of S3, Google and Azure.
const ROOTS: [&str; 4] =
    ["ListBucketResult", "ListVersionsResult", "ListMultipartUploadsResult", "EnumerationResults"];

/// One page of S3's objects, versions or uploads.
#[derive(Deserialize, Default)]
#[serde(rename_all = "PascalCase", default)]
pub struct Listing {
    pub is_truncated: bool,
    pub next_continuation_token: String,
    encoding_type: String,
    contents: Vec<Listed>,
    common_prefixes: Vec<Listed>,
    version: Vec<Listed>,
    delete_marker: Vec<Listed>,
    upload: Vec<Listed>,
}

#[derive(Deserialize, Default)]
#[serde(rename_all = "PascalCase", default)]
struct Listed {
    #[serde(alias = "Prefix")]
    key: String,
    size: u64,
    e_tag: Option<String>,
    last_modified: String,
}

/// Fails unless `xml` is a whole listing, which says where to go on if it is truncated.
pub(super) fn check(xml: &str, needs_token: bool) -> Result<(), &'static str> {
    let (_, last_tag) = xml.rsplit_once('<').unwrap_or_default();
    let ends = |root: &&str| {
        last_tag.trim_start_matches('/').starts_with(*root)
            && (last_tag.starts_with('/') || last_tag.contains("/>"))
    };
    if !ROOTS.iter().any(ends) {
        return Err("it answered a listing with something else");
    }
    let has_token =
        xml.split_once("<NextContinuationToken>").is_some_and(|(_, rest)| !rest.starts_with('<'));
    if needs_token && !has_token && xml.contains("<IsTruncated>true<") {
        return Err("its listing is truncated, and doesn't say where to go on");
    }
    Ok(())
}

impl Listing {
    /// `needs_token` is for ListObjectsV2.
    pub fn parse(xml: &str, needs_token: bool) -> Result<Self, Error> {
        check(xml, needs_token).map_err(|flaw| Error::Failing(flaw.into()))?;
        quick_xml::de::from_str(xml)
            .map_err(|error| Error::Failing(format!("its listing: {error}")))
    }

    /// Every key and every common prefix.
    pub fn names(&self) -> impl Iterator<Item = String> {
        let lists = [
            &self.contents,
            &self.common_prefixes,
            &self.version,
            &self.delete_marker,
            &self.upload,
        ];
        lists.into_iter().flatten().map(|listed| self.name_of(listed))
    }

    pub fn objects(&self) -> impl Iterator<Item = (String, Object)> {
        self.contents.iter().map(|listed| {
            let modified = listed
                .last_modified
                .parse::<jiff::Timestamp>()
                .ok()
                .and_then(|it| SystemTime::try_from(it).ok());
            let version = version::of_etag(listed.e_tag.as_deref());
            (
                self.name_of(listed),
                Object { size_bytes: listed.size, version, modified, headers: None },
            )
        })
    }

    fn name_of(&self, Listed { key, .. }: &Listed) -> String {
        match &*self.encoding_type {
            "url" => percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned(),
            _ => key.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_listing_passes_for_one() {
        let truncated = "<ListBucketResult><IsTruncated>true</IsTruncated>";
        for (xml, is_listing) in [
            ("<?xml version='1.0'?><ListBucketResult xmlns='a'/>\n".into(), true),
            (
                format!(
                    "{truncated}<NextContinuationToken>a</NextContinuationToken></ListBucketResult>"
                ),
                true,
            ),
            (
                format!(
                    "{truncated}<NextContinuationToken></NextContinuationToken></ListBucketResult>"
                ),
                false,
            ),
            (format!("{truncated}</ListBucketResult>"), false),
            ("<ListBucketResult>".into(), false),
            ("<Error><Code>InternalError</Code></Error>".into(), false),
            ("<html><body>Sign in</body></html>".into(), false),
            (String::new(), false),
        ] {
            assert_eq!(Listing::parse(&xml, true).is_ok(), is_listing, "{xml}");
        }
    }

    #[test]
    fn names_are_decoded_as_the_listing_says() {
        let listed = "<Contents><Key> a+%2B&amp;</Key></Contents><CommonPrefixes><Prefix>b/</Prefix></CommonPrefixes>";
        for (encoding, key) in [("", " a+%2B&"), ("<EncodingType>url</EncodingType>", " a +&")] {
            let listing = Listing::parse(
                &format!("<ListBucketResult>{listed}{encoding}</ListBucketResult>"),
                true,
            );
            assert_eq!(Vec::from_iter(listing.unwrap().names()), [key, "b/"]);
        }
    }
}
