//! Which column holds what, from the ways people spell a header.

use super::{error::Cause, size, time};

/// A column that a reader looks for.
#[derive(Clone)]
pub struct Column {
    /// What messages call the value.
    pub what: &'static str,
    /// What messages call the column.
    pub wanted: &'static str,
    /// The option that names the column, if there is one.
    pub option: &'static str,
    /// Spellings, in groups from the surest down. Two from the same group are ambiguous.
    pub spellings: &'static [&'static str],
    /// Whether a word that follows a spelling is a unit, as in `size_mb`.
    pub is_unit: fn(&str) -> bool,
    pub required: bool,
    /// Whether a file with no header and one value on each line is a list of these.
    pub stands_alone: bool,
    /// The user's choice, which replaces the spellings.
    pub chosen: Option<String>,
}

const OPTIONAL: Column = Column {
    what: "",
    wanted: "",
    option: "",
    spellings: &[],
    is_unit: |_| false,
    required: false,
    stands_alone: false,
    chosen: None,
};

/// A column that is named after chunks is the one. Among the others, any could be.
pub const ID: Column = Column {
    what: "chunk ID",
    wanted: "an ID column (id, key or chunk)",
    option: "--id-column",
    spellings: &[
        "chunk chunkid chunkkey chunkname",
        "id key objectkey object objectid objid obj objectname path filepath file filename fileid \
         name item itemid block blockid blob segment segmentid cachekey url uri resource csuristem",
    ],
    required: true,
    ..OPTIONAL
};

pub const SIZE: Column = Column {
    what: "size",
    wanted: "a size column (size, size_bytes or bytes)",
    option: "--size-column",
    spellings: &["size bytes", "filesize objectsize objsize chunksize length contentlength"],
    is_unit: size::is_unit,
    required: true,
    ..OPTIONAL
};

pub const DIGEST: Column = Column {
    what: "SHA-256 digest",
    spellings: &["sha256 sha256sum sha256hex sha256digest sha256hash checksumsha256"],
    ..OPTIONAL
};

/// A column called "version" is not read: it seldom holds what the source would accept as one.
pub const ETAG: Column = Column { what: "ETag", spellings: &["etag"], ..OPTIONAL };

pub const TIME: Column = Column {
    what: "time",
    wanted: "a time column (time, timestamp or date)",
    option: "--time-column",
    spellings: &[
        "time timestamp ts datetime",
        "t when at unixtime unix epoch epochtime eventtime accesstime accessedat requestedat",
    ],
    is_unit: |word| time::unit(word).is_some() || word == "utc",
    ..OPTIONAL
};

pub const DATE: Column = Column { what: "date", spellings: &["date", "day"], ..OPTIONAL };

pub const COUNT: Column =
    Column { what: "count", spellings: &["count accesses requests hits queries"], ..OPTIONAL };

/// Where a column is, and the unit that its name gives (or nothing).
#[derive(Clone)]
pub struct Found {
    pub index: usize,
    pub unit: String,
}

impl Column {
    pub fn named(self, chosen: Option<&String>) -> Self {
        Self { required: self.required || chosen.is_some(), chosen: chosen.cloned(), ..self }
    }

    /// Whether any of `names` could be this column.
    pub fn is_among(&self, names: &[String]) -> bool {
        !self.candidates(names).is_empty()
    }

    pub fn find_all<const N: usize>(
        columns: &[Self; N],
        names: &[String],
    ) -> Result<[Option<Found>; N], Cause> {
        let mut found = [const { None }; N];
        for (found, column) in found.iter_mut().zip(columns) {
            *found = column.find(names)?;
        }
        Ok(found)
    }

    fn find(&self, names: &[String]) -> Result<Option<Found>, Cause> {
        match self.candidates(names).as_slice() {
            [] if self.required => Err(self.absence()),
            [] => Ok(None),
            [only] => Ok(Some(only.clone())),
            [first, second, ..] => Err(Cause::TwoColumns {
                what: self.what,
                first: names[first.index].as_str().into(),
                second: names[second.index].as_str().into(),
                fix: if self.option.is_empty() || names[first.index] == names[second.index] {
                    "rename one".to_owned()
                } else {
                    format!("choose with {}", self.option)
                },
            }),
        }
    }

    fn absence(&self) -> Cause {
        match &self.chosen {
            Some(name) => Cause::NoSuchColumn { name: name.as_str().into(), option: self.option },
            None => Cause::NoColumn { wanted: self.wanted, option: self.option },
        }
    }

    fn candidates(&self, names: &[String]) -> Vec<Found> {
        let those = |unit_of: &dyn Fn(&str) -> Option<String>| -> Vec<Found> {
            let found =
                |(index, name): (usize, &String)| Some(Found { index, unit: unit_of(name)? });
            names.iter().enumerate().filter_map(found).collect()
        };
        if let Some(chosen) = &self.chosen {
            let exact = those(&|name| (name == chosen).then(|| self.last_unit(name)));
            if !exact.is_empty() {
                return exact;
            }
            return those(&|name| (fold(name) == fold(chosen)).then(|| self.last_unit(name)));
        }
        let groups = self.spellings.iter().map(|group| those(&|name| self.unit_after(group, name)));
        groups.into_iter().find(|found| !found.is_empty()).unwrap_or_default()
    }

    /// The unit in `name`, if that is one of the spellings in `group`, with or without a unit.
    fn unit_after(&self, group: &str, name: &str) -> Option<String> {
        let name = fold(name);
        group.split_whitespace().find_map(|spelling| {
            let rest = name.strip_prefix(spelling)?;
            let unit = rest.strip_prefix("in").unwrap_or(rest);
            (rest.is_empty() || (self.is_unit)(unit)).then(|| unit.to_owned())
        })
    }

    /// The unit that ends a name of the user's choice, as in `stored (GiB)`.
    fn last_unit(&self, name: &str) -> String {
        let last = name.rsplit(|c: char| !c.is_alphanumeric()).find(|word| !word.is_empty());
        let spelled = self.spellings.iter().find_map(|group| self.unit_after(group, name));
        spelled.or(last.map(fold).filter(|word| (self.is_unit)(word))).unwrap_or_default()
    }
}

/// `Size (Bytes)`, `size_bytes` and `sizeBytes` all fold to `sizebytes`.
fn fold(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}
