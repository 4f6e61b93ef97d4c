/// Where in a value something is, as JavaScript would write it. It is built
/// from the inside out, while an error unwinds.
#[derive(Debug, Default)]
pub struct Path(Vec<String>);

const SHOWN_STEPS: usize = 16;
const SHOWN_CHARS: usize = 64;

impl Path {
    pub fn in_index(&mut self, index: usize) {
        self.0.push(format!("[{index}]"));
    }

    pub fn in_key(&mut self, key: &str) {
        let key: String = key.chars().take(SHOWN_CHARS).collect();
        let plain = key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
            && key.starts_with(|c: char| !c.is_ascii_digit());
        self.0.push(if plain { format!(".{key}") } else { format!("[{key:?}]") });
    }

    pub fn from_root(&self, root: &str) -> String {
        let steps: String = self.0.iter().rev().take(SHOWN_STEPS).map(String::as_str).collect();
        let rest = if self.0.len() > SHOWN_STEPS { "…" } else { "" };
        format!("{root}{steps}{rest}")
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn quotes_keys_that_are_not_names() {
        let mut path = super::Path::default();
        path.in_key("a\nb");
        path.in_index(2);
        path.in_key("items");
        assert_eq!(path.from_root("input"), r#"input.items[2]["a\nb"]"#);
    }
}
