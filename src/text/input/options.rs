//! What a user can say about a file that doesn't say it itself.

use std::fmt;

use clap::ValueEnum;
use encoding_rs::Encoding;

/// Settles what a file leaves ambiguous. Most files need none of these.
#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "input")]
#[command(next_help_heading = "Ambiguous files")]
pub struct Options {
    /// What kind of file it is [default: told from its first lines]
    #[arg(long)]
    pub format: Option<Format>,
    /// Cut this off the start of each ID, and leave out the rows without it
    #[arg(long, value_name = "TEXT")]
    pub strip_prefix: Option<String>,
    /// Encoding of a file without a byte-order mark, such as windows-1252 or shift_jis
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,
    /// Names for the columns of a file without a header, such as id,size or time,chunk
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    pub columns: Vec<String>,
    /// Column that holds the chunk ID
    #[arg(long, value_name = "NAME")]
    pub id_column: Option<String>,
    /// Column that holds the size
    #[arg(long, value_name = "NAME")]
    pub size_column: Option<String>,
    /// Whether the mark in 1.234 or in 1,234 is the decimal one
    #[arg(long, value_name = "MARK")]
    pub decimal_mark: Option<Mark>,
    /// Bytes in a K or a KB, and likewise for M, G and T
    #[arg(long, value_name = "BYTES")]
    pub kilo: Option<Kilo>,
}

/// Settles what the times of a trace leave ambiguous.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Ambiguous files")]
pub struct TimeOptions {
    /// Column that holds the time
    #[arg(long, value_name = "NAME")]
    pub time_column: Option<String>,
    /// Unit of times that are plain numbers
    #[arg(long, value_name = "UNIT")]
    pub time_unit: Option<TimeUnit>,
    /// Whether 01/02/2024 starts with the day or the month
    #[arg(long, value_name = "ORDER")]
    pub date_order: Option<DateOrder>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// A table with any usual separator, or a plain list
    #[default]
    Csv,
    /// JSON Lines, or an array of objects
    Json,
    /// The output of `aws s3 ls --recursive`
    AwsS3Ls,
    /// The output of `aws s3api list-objects-v2`
    AwsS3api,
    /// The same, with `--output text`
    AwsS3apiText,
    /// The output of `rclone ls`
    RcloneLs,
    /// The output of `rclone lsl`
    RcloneLsl,
    /// The output of `rclone lsjson -R`
    RcloneLsjson,
    /// A CSV file of S3 Inventory, whose keys are URL-encoded
    S3Inventory,
    /// A web server's log, in the common or the combined format
    CommonLog,
    /// An S3 server access log
    S3AccessLog,
    /// A CloudFront standard log
    Cloudfront,
}

impl Format {
    pub(super) fn is_log(self) -> bool {
        matches!(self, Self::CommonLog | Self::S3AccessLog | Self::Cloudfront)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Mark {
    Point,
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Kilo {
    #[value(name = "1000")]
    Decimal = 1000,
    #[value(name = "1024")]
    Binary = 1024,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum TimeUnit {
    Days,
    #[value(name = "s")]
    Seconds,
    #[value(name = "ms")]
    Millis,
    #[value(name = "us")]
    Micros,
    #[value(name = "ns")]
    Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes())
        .ok_or("not an encoding; try utf-8, utf-16le, windows-1252, shift_jis or gbk")
}
