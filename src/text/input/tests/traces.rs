use super::{Needs, assert_fails, trace};

const SECONDS: Needs = Needs { seconds: true, sizes: false };
const ORDER: Needs = Needs { seconds: false, sizes: false };

fn times(cells: &[&str], flags: &str) -> Result<Vec<f64>, String> {
    let rows: String = cells.iter().map(|time| format!("\"{time}\",a\n")).collect();
    let trace = trace(format!("time,chunk\n{rows}"), flags, SECONDS)?;
    Ok(trace.accesses.iter().map(|access| access.time).collect())
}

fn chunks(text: impl AsRef<[u8]>) -> Result<Vec<u32>, String> {
    Ok(trace(text, "", ORDER)?.accesses.iter().map(|access| access.chunk).collect())
}

#[test]
fn one_instant_in_many_spellings() {
    for text in [
        "1706713530",
        "1706713530000",
        "1706713530000000000",
        "1.70671353E+09",
        "2024-01-31T15:05:30Z",
        "2024-01-31 20:35:30+05:30",
        "2024-01-31 15:05:30,000",
        "2024-01-31 10:05:30 -0500",
        "2024-01-31 15:05:30 UTC",
        "20240131T150530",
        "2024/01/31 15:05:30",
        "31.01.2024 15:05:30",
        "31/01/24 15:05:30",
        "1/31/2024 3:05:30 PM",
        "January 31, 2024 15:05:30",
        "Wed, 31 Jan 2024 15:05:30 GMT",
        "Wed Jan 31 15:05:30 2024",
        "[31/Jan/2024:16:05:30 +0100]",
    ] {
        assert_eq!(times(&[text], ""), Ok(vec![1_706_713_530.0]), "{text}");
    }
    let split = trace("date,time,key\n2024-01-31,15:05:30,a", "", SECONDS).unwrap();
    assert_eq!(split.accesses[0].time, 1_706_713_530.0);
}

#[test]
fn any_line_can_settle_the_order_of_day_and_month() {
    let days = |cells, flags| times(cells, flags).map(|times| (times[1] - times[0]) / 86_400.0);
    assert_eq!(days(&["01/02/2024", "13/02/2024"], ""), Ok(12.0));
    assert_eq!(days(&["01/02/2024", "01/13/2024"], ""), Ok(11.0));
    let open = &["01/02/2024", "01/03/2024"];
    assert_fails(days(open, ""), "file, line 2: the time \"01/02/2024\" is ambiguous");
    assert_eq!(days(open, "--date-order day-first"), Ok(29.0));
    assert_fails(days(&["13/02/2024", "02/14/2024"], ""), "file, line 3: the time");
}

#[test]
fn small_numbers_need_a_unit_only_to_measure_time() {
    assert_eq!(chunks("time,chunk\n1500,a"), Ok(vec![0]));
    assert_fails(times(&["1500"], ""), "file, line 2: the time \"1500\" is ambiguous");
    assert_eq!(times(&["1500"], "--time-unit ms"), Ok(vec![1.5]));
    assert_eq!(trace("Time (ms),key\n1500,a", "", SECONDS).unwrap().accesses[0].time, 1.5);
}

#[test]
fn times_that_cannot_be_ordered_are_refused() {
    for cells in [
        ["1706713530", "1706713530000"],
        ["1706713530", "2024-01-31"],
        ["2024-01-31 10:00Z", "2024-01-31 10:00"],
        ["2024-01-31", "2024-02-30"],
        ["2024-01-31 10:00", "2024-01-31 10:00 CST"],
        ["23:59:59", "00:00:01"],
        ["1706713530", ""],
    ] {
        assert_fails(times(&cells, ""), "file, line 3: the time ");
    }
}

#[test]
fn accesses_come_in_time_order_or_else_in_file_order() {
    assert_eq!(chunks("id,chunk,ts\n1,b,3\n2,a,1\n3,a,2\n4,c,2"), Ok(vec![0, 0, 1, 2]));
    assert_eq!(chunks("Key accesses\n\nkey\nb\na\nb"), Ok(vec![0, 1, 0]));
}

#[test]
fn ids_stay_distinct_whatever_the_code_page_or_length() {
    assert_fails(chunks(b"key\n\xE9\n\xE8\n\xE9"), "file, line 2: is not valid text");
    let long = "{\"key\":123456789012345678901234}\n{\"key\":123456789012345678901235}";
    assert_eq!(chunks(long), Ok(vec![0, 1]));
}

#[test]
fn counts_and_sizes_are_kept() {
    let needs = Needs { sizes: true, ..ORDER };
    let trace = trace("key,hits,bytes\na,3,10\nb,1,1 kB\na,2,7", "", needs).unwrap();
    assert_eq!(trace.accesses.iter().map(|access| access.count).collect::<Vec<_>>(), [3, 1, 2]);
    assert_eq!(trace.sizes, [10, 1000]);
}

#[test]
fn what_is_no_trace_is_refused() {
    assert_fails(chunks("time,chunk\n"), "file: has a header but no accesses");
    assert_fails(chunks("time,user\n1,a"), "file, line 1: lacks an ID column");
    assert_fails(chunks("chunk,time\na,1\nb,2\nTotal,3"), "file, line 4: \"Total\" looks like");
    assert_fails(chunks("key,count\na,4000000000"), "file: has more than");
}
