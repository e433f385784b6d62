//! Reads single values the same way from the file, where they have types, and from variables and
//! flags, where everything is text.

use std::{net::SocketAddr, str::FromStr};

use bytesize::ByteSize;
use serde::{Deserialize, Deserializer, Serializer, de::Error};

use crate::net::listener;

/// A kind of number, as an error message describes it.
pub trait Number: FromStr {
    const EXPECTED: &str;
}

impl Number for u32 {
    const EXPECTED: &str = "a whole number from 0 to 4294967295";
}

impl Number for f64 {
    const EXPECTED: &str = "a number such as 2.5";
}

/// Goes by way of text, because `config` would round 2.5 to a whole number and read `true` as 1.
pub fn number<'de, D: Deserializer<'de>, T: Number>(from: D) -> Result<T, D::Error> {
    let text = String::deserialize(from)?;
    text.trim().parse().map_err(|_| Error::custom(format!("{text:?} is not {}", T::EXPECTED)))
}

pub fn some_number<'de, D: Deserializer<'de>, T: Number>(from: D) -> Result<Option<T>, D::Error> {
    number(from).map(Some)
}

pub fn address<'de, D: Deserializer<'de>>(from: D) -> Result<SocketAddr, D::Error> {
    let text = String::deserialize(from)?;
    listener::resolve(&text).map_err(|error| Error::custom(format!("{text:?}: {error}")))
}

/// Writes a size without the rounding of its usual form, so that it reads back the same.
pub fn exact_size<S: Serializer>(size: &ByteSize, to: S) -> Result<S::Ok, S::Error> {
    match size.as_u64() {
        bytes if bytes % bytesize::MIB == 0 => {
            to.serialize_str(&format!("{} MiB", bytes / bytesize::MIB))
        }
        bytes => to.serialize_u64(bytes),
    }
}

/// A list, or one string with commas between the items.
pub fn list<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a list of strings")]
    enum List {
        Items(Vec<String>),
        Joined(String),
    }
    Ok(match List::deserialize(from)? {
        List::Items(items) => items,
        List::Joined(text) => {
            text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(Into::into).collect()
        }
    })
}

/// A [`list`], as one string.
pub fn some_joined<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    Ok(Some(list(from)?.join(",")))
}

/// A [`duration`], or `never`.
pub mod revalidation {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

    use crate::scheduler::core::policy::Revalidation;

    pub fn serialize<S: Serializer>(rule: &Option<Revalidation>, to: S) -> Result<S::Ok, S::Error> {
        match rule {
            None | Some(Revalidation::EveryReadByKey) => to.serialize_none(),
            Some(Revalidation::After(period)) => super::duration::serialize(period, to),
            Some(Revalidation::Never) => "never".serialize(to),
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<Revalidation>, D::Error> {
        let text = String::deserialize(from)?;
        if text.trim().eq_ignore_ascii_case("never") {
            return Ok(Some(Revalidation::Never));
        }
        let period = super::duration::parse(&text);
        let period = period.map_err(|why| Error::custom(format!("{why}, nor \"never\"")))?;
        Ok(Some(Revalidation::After(period)))
    }
}

/// A duration with its unit, short enough to add to any clock.
pub mod duration {
    use std::time::Duration;

    pub use humantime_serde::serialize;
    use serde::{Deserialize, Deserializer, de::Error};

    const LONGEST: Duration = Duration::from_hours(100 * 366 * 24);

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        parse(&String::deserialize(from)?).map_err(Error::custom)
    }

    pub fn parse(text: &str) -> Result<Duration, String> {
        match humantime::parse_duration(text.trim()) {
            Ok(duration) if duration <= LONGEST => Ok(duration),
            Ok(_) => Err(format!("{text:?} is more than 100 years")),
            Err(_) => Err(format!(
                "{text:?} is not a duration with a unit, such as \"500ms\", \"30s\" or \"5m\""
            )),
        }
    }
}
