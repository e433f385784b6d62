//! Whatever is written is read back, and nothing makes the reader panic.

use std::io::Cursor;

use proptest::{prelude::*, test_runner::RngSeed};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::IndexedRandom};

use super::{Manifest, Needs, Options, Sizes, gzip, manifest, trace, utf16};

/// One way to save a file of two columns.
#[derive(Clone, Debug)]
struct Style {
    /// JSON Lines if there is none.
    separator: Option<u8>,
    line_end: &'static str,
    title: bool,
    swapped: bool,
    blank_rows: bool,
    encoding: u8,
    gzip: bool,
}

fn style() -> impl Strategy<Value = Style> {
    let separator = prop::option::of(prop::sample::select(&b",;\t|"[..]));
    let line_end = prop::sample::select(&["\n", "\r\n", "\r"][..]);
    (separator, line_end, any::<[bool; 4]>(), 0..4u8).prop_map(
        |(separator, line_end, [title, swapped, blank_rows, gzip], encoding)| Style {
            separator,
            line_end,
            title,
            swapped,
            blank_rows,
            encoding,
            gzip,
        },
    )
}

impl Style {
    /// The file, and the line of each row.
    fn save(&self, header: [&str; 2], rows: &[[String; 2]]) -> (Vec<u8>, Vec<usize>) {
        let mut lines = Vec::new();
        if self.title {
            lines.extend(["Weekly export".to_owned(), String::new()]);
        }
        lines.extend(self.separator.map(|separator| self.record(separator, header)));
        let mut numbers = Vec::new();
        for [a, b] in rows {
            lines.push(match self.separator {
                Some(separator) => self.record(separator, [a, b]),
                None => serde_json::json!({ header[0]: a, header[1]: b }).to_string(),
            });
            numbers.push(lines.len());
            lines.extend(self.blank_rows.then(|| " ".to_owned()));
        }
        let text = lines.join(self.line_end);
        let marked = format!("\u{FEFF}{text}");
        let bytes = match self.encoding {
            0 => text.into_bytes(),
            1 => marked.into_bytes(),
            2 => utf16(&marked, u16::to_le_bytes),
            _ => utf16(&marked, u16::to_be_bytes),
        };
        (if self.gzip { gzip(&bytes) } else { bytes }, numbers)
    }

    fn record(&self, separator: u8, [a, b]: [&str; 2]) -> String {
        let mut writer = csv::WriterBuilder::new()
            .delimiter(separator)
            .quote_style(csv::QuoteStyle::NonNumeric)
            .from_writer(Vec::new());
        writer.write_record(if self.swapped { [b, a] } else { [a, b] }).unwrap();
        String::from_utf8(writer.into_inner().unwrap()).unwrap().trim_end().to_owned()
    }
}

fn chunks() -> impl Strategy<Value = Vec<(String, u64)>> {
    prop::collection::vec(("[a-c0-9 ,;|\"'#{}\\[/é日😀-]{1,12}", 0..=1u64 << 50), 1..12)
}

fn cells(chunks: &[(String, u64)]) -> Vec<[String; 2]> {
    chunks.iter().map(|(id, size)| [id.clone(), size.to_string()]).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_manifest_reads_back(chunks in chunks(), style in style()) {
        let (bytes, _) = style.save(["Key", "size_bytes"], &cells(&chunks));
        prop_assert_eq!(manifest(bytes, ""), Ok(chunks));
    }

    #[test]
    fn a_bad_row_is_reported_on_its_line(
        chunks in chunks(),
        style in style(),
        bad in any::<prop::sample::Index>(),
    ) {
        let (mut rows, bad) = (cells(&chunks), bad.index(chunks.len()));
        rows[bad][1] = "n/a".to_owned();
        let (bytes, lines) = style.save(["id", "size"], &rows);
        let message = format!("file, line {}: the size \"n/a\" is not a number", lines[bad]);
        prop_assert_eq!(manifest(bytes, ""), Err(message));
    }

    #[test]
    fn a_trace_reads_the_same_however_it_is_saved(
        accesses in prop::collection::vec((1_600_000_000..1_700_000_000i64, 0..5u8), 1..20),
        style in style(),
        spelling in prop::sample::select(&["%s", "%s000", "%FT%TZ", "%d %b %Y %I:%M:%S %p"][..]),
    ) {
        let spell = |time| jiff::Timestamp::from_second(time).unwrap().strftime(spelling).to_string();
        let rows: Vec<_> = accesses.iter().map(|&(time, key)| [spell(time), key.to_string()]).collect();
        let plain: String = accesses.iter().map(|(time, key)| format!("{time},{key}\n")).collect();
        let needs = Needs { seconds: true, sizes: false };
        let expected = trace(format!("time,chunk\n{plain}"), "", needs).unwrap();
        prop_assert_eq!(expected.accesses.len(), accesses.len());
        prop_assert_eq!(trace(style.save(["Timestamp", "KEY"], &rows).0, "", needs), Ok(expected));
    }
}

const SAMPLES: [&str; 6] = [
    "Title,,\n\nid,size,time\n\"a,\"\"é\",200 MiB,2024-01-31T10:00:00+01:00\nb,\"1,234\",2024-02-01 00:00Z\n",
    "time;key;bytes;hits\r\n01/02/2024 3:05 PM;a;1.234,0;2\r\n13/02/2024 15:05:01,5;b;1,5 kB;1\r\n",
    "{\"id\":\"\\u00e9\",\"size\":1e3,\"ts\":1706713530}\n{\"key\":7,\"bytes\":\"2Ki\",\"ts\":1706713531.5}\n",
    "[\n {\n  \"id\": \"a\",\n  \"size\": 1\n },\n {\"id\": \"b\", \"size\": 2}\n]\n",
    "date\ttime\tchunk\tsize_mb\nWed, 31 Jan 2024\t10:00\ta\t.5\n31-Jan-24\t11:00\tTotal\t7\n",
    "# size path\n1 a\n2 \"b c\"\n",
];

fn mutate(bytes: &mut Vec<u8>, random: &mut Xoshiro256PlusPlus) {
    const PIECES: [&str; 16] = [
        "\"",
        ",",
        "\n",
        "\r",
        "{",
        "]",
        "é",
        "\u{FEFF}",
        "\u{A0}",
        "e-99",
        "99999999999",
        "-",
        ":",
        ".",
        " ",
        "\0",
    ];
    let start = random.random_range(0..=bytes.len());
    let end = bytes.len().min(start + random.random_range(0..4));
    let piece = match random.random_range(0..4) {
        0 => Vec::new(),
        1 => vec![random.random()],
        2 => PIECES.choose(random).unwrap().as_bytes().to_vec(),
        _ => bytes.iter().skip(random.random_range(0..=bytes.len())).take(12).copied().collect(),
    };
    bytes.splice(start..end, piece);
}

/// `FUZZ_CASES=1000000 cargo test --lib mutated` runs it for longer.
#[test]
fn mutated_files_give_valid_rows_or_errors() {
    let cases = std::env::var("FUZZ_CASES").map_or(500, |cases| cases.parse().unwrap());
    let mut accepted = 0;
    for seed in 0..cases {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let sample = SAMPLES.choose(&mut random).unwrap();
        let mut bytes = match random.random_range(0..10) {
            0 => gzip(sample.as_bytes()),
            1 => utf16(sample, u16::to_le_bytes),
            _ => sample.as_bytes().to_vec(),
        };
        (0..random.random_range(1..6)).for_each(|_| mutate(&mut bytes, &mut random));
        let needs = Needs { seconds: random.random(), sizes: random.random() };
        let outcome = std::panic::catch_unwind(|| check(&bytes, needs));
        accepted += outcome.unwrap_or_else(|_| panic!("seed {seed}: {}", bytes.escape_ascii()));
    }
    assert!(accepted as u64 > cases / 4, "too few files get past the header to test the rest");
}

/// Returns how many rows were accepted.
fn check(bytes: &[u8], needs: Needs) -> usize {
    let entries =
        Manifest::new("file", Cursor::new(bytes.to_vec()), &Options::default(), Sizes::Optional);
    let entries: Vec<_> = entries.into_iter().flatten().take(1000).collect();
    assert!(entries.len() < 1000, "the reader doesn't end");
    let entries: Vec<_> = entries.into_iter().flatten().collect();
    assert!(entries.is_sorted_by_key(|entry| entry.line));
    for id in entries.iter().map(|entry| &entry.chunk.id) {
        assert!((1..=1024).contains(&id.len()) && !id.contains(char::is_control));
    }
    let trace = trace(bytes, "", needs).unwrap_or_default();
    assert!(trace.accesses.is_sorted_by_key(|access| access.time));
    assert!(
        trace.accesses.iter().all(|a| a.time.is_finite() && (a.chunk as usize) < trace.sizes.len())
    );
    entries.len() + trace.accesses.len()
}
