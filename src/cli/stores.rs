//! The table of the requests made of buckets, which `status` and `iostat` show.

use super::page::{Page, plain};
use crate::backend::StoreCounts;
use crate::size::size;

/// Adds a row for each disk that is a bucket, or nothing if none is. With `seconds`, the counts
/// are those of an interval and are shown as rates.
pub(super) fn describe_stores<'a>(
    page: &mut Page,
    disks: impl Iterator<Item = (&'a str, Option<StoreCounts>)>,
    seconds: Option<f64>,
) {
    let (unit, decimals) = if seconds.is_some() { ("/s", 1) } else { ("", 0) };
    let rate = |count: u64| count as f64 / seconds.unwrap_or(1.0);
    let headings = ["GET", "PUT", "LIST", "DELETE", "RETRIED", "DOWN", "UP"];
    let mut rows = vec![plain(
        ["BUCKET".into()].into_iter().chain(headings.map(|name| format!("{name}{unit}"))),
    )];
    for (path, store) in disks.filter_map(|(path, store)| Some((path, store?))) {
        let requests = [store.gets, store.puts, store.lists, store.deletes, store.retries];
        let requests = requests.map(|count| format!("{:.decimals$}", rate(count)));
        let bytes = [store.bytes_received, store.bytes_sent].map(|count| size(rate(count) as u64));
        rows.push(plain([path.to_owned()].into_iter().chain(requests).chain(bytes)));
    }
    if rows.len() > 1 {
        page.line("");
        page.table("<>>>>>>>", &rows);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_buckets_get_a_row() {
        let store = StoreCounts { gets: 5, puts: 1, bytes_sent: 4096, ..StoreCounts::default() };
        let last_row = |disks: &[(&str, Option<StoreCounts>)], seconds| {
            let mut page = Page::default();
            describe_stores(&mut page, disks.iter().copied(), seconds);
            page.text()
                .lines()
                .last()
                .map(|row| row.split_whitespace().collect::<Vec<_>>().join(" "))
        };
        let disks = [("s3://b/p", Some(store)), ("/a", None)];
        assert_eq!(last_row(&disks[1..], None), None);
        assert_eq!(last_row(&disks, None).unwrap(), "s3://b/p 5 1 0 0 0 0 B 4.0 KiB");
        assert_eq!(
            last_row(&disks, Some(2.0)).unwrap(),
            "s3://b/p 2.5 0.5 0.0 0.0 0.0 0 B 2.0 KiB"
        );
    }
}
