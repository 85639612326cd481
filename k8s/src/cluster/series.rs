//! Reads one line of a sidecar's metrics. It uses only `std`, so that its fuzz target can include it.

/// `safenom_NAME{LABELS} VALUE`
pub(crate) struct Series<'l> {
    pub name: &'l str,
    labels: &'l str,
    pub value: u64,
}

impl<'l> Series<'l> {
    /// `None` for a comment, and for a series with no labels or with a value that is no count.
    pub fn parse(line: &'l str) -> Option<Series<'l>> {
        let (name, rest) = line.strip_prefix("safenom_")?.split_once('{')?;
        let (labels, value) = rest.rsplit_once("} ")?;
        Some(Series { name, labels, value: value.parse().ok()? })
    }

    /// The labels that we read are names and ids, which have no comma or quote in them.
    pub fn label(&self, key: &str) -> Option<&'l str> {
        let mut pairs = self.labels.split(',');
        pairs.find_map(|pair| pair.strip_prefix(key)?.strip_prefix("=\"")?.strip_suffix('"'))
    }
}
