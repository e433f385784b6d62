//! One page of the bucket, of which only the source's part can be seen.

use std::{sync::Arc, time::UNIX_EPOCH};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::{
    S3Result,
    dto::{CommonPrefix, ETag, EncodingType, Object, ObjectStorageClass},
    s3_error,
};

use super::objects::Objects;
use crate::{
    data::reads::About,
    source::{self, Page, PageRequest},
};

const MAX_KEYS: usize = 1000;
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

/// How many names a page may have.
pub fn page_size(asked: Option<i32>) -> S3Result<usize> {
    let asked = asked.map_or(Ok(MAX_KEYS), usize::try_from);
    Ok(asked.map_err(|_| s3_error!(InvalidArgument, "max-keys is negative"))?.min(MAX_KEYS))
}

/// Names are the bucket's here, and the source's are those under `root`.
pub async fn list(objects: &Objects, root: &str, request: &PageRequest) -> S3Result<Page> {
    let Some(mut inside) = within(root, request) else { return Ok(Page::default()) };
    if let Some(folder) = request.folder_of(root) {
        let any = PageRequest { most: Some(1), ..PageRequest::default() };
        let is_shown = *folder > *request.after && !objects.page(&any).await?.is_empty();
        let folders = is_shown.then(|| folder.to_owned()).into_iter().collect();
        return Ok(Page { folders, ..Page::default() });
    }
    loop {
        let Page { files, folders, next } = objects.page(&inside).await?;
        // Some stores repeat the name that a page starts after, and some ignore it.
        let name = |key| Some(format!("{root}{key}")).filter(|name| *name > request.after);
        let page = Page {
            files: files.into_iter().filter_map(|(key, meta)| Some((name(key)?, meta))).collect(),
            folders: folders.into_iter().filter_map(name).collect(),
            next,
        };
        // ListObjects can go on only from a name.
        if !page.is_empty() || page.next.is_none() {
            return Ok(page);
        }
        inside.token = page.next;
    }
}

/// The request as the source takes it. `None` if nothing under `root` can match.
fn within(root: &str, request: &PageRequest) -> Option<PageRequest> {
    let PageRequest { prefix, after, most, .. } = request;
    let prefix = prefix.strip_prefix(root).or(root.starts_with(prefix).then_some(""))?;
    let after = after.strip_prefix(root).or((**after < *root).then_some(""))?;
    let inside = PageRequest { prefix: prefix.into(), after: after.into(), ..request.clone() };
    (*most != Some(0)).then_some(inside)
}

/// How a response writes names.
#[derive(Clone, Copy)]
pub struct Encoding {
    is_url: bool,
}

impl Encoding {
    pub fn new(asked: Option<&EncodingType>) -> S3Result<Self> {
        match asked.map(EncodingType::as_str) {
            None | Some(EncodingType::URL) => Ok(Self { is_url: asked.is_some() }),
            Some(_) => Err(s3_error!(InvalidArgument, "the only encoding-type is url")),
        }
    }

    pub fn text(self, name: String) -> String {
        if self.is_url { utf8_percent_encode(&name, ESCAPED).to_string() } else { name }
    }

    pub fn objects(self, files: Vec<(String, source::Object)>) -> Vec<Object> {
        let object = |(name, meta): (String, source::Object)| Object {
            key: Some(self.text(name)),
            e_tag: meta.version.as_deref().map(|version| ETag::Strong(version.into())),
            size: meta.size_bytes.try_into().ok(),
            last_modified: Some(
                About::from(Arc::new(meta)).last_modified().unwrap_or(UNIX_EPOCH).into(),
            ),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            ..Object::default()
        };
        files.into_iter().map(object).collect()
    }

    pub fn prefixes(self, folders: Vec<String>) -> Vec<CommonPrefix> {
        folders.into_iter().map(|name| CommonPrefix { prefix: Some(self.text(name)) }).collect()
    }
}
