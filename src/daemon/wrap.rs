//! Breaks text into lines that fit a terminal.

use console::{Term, measure_text_width};

/// Longer lines are hard to read, and with shorter ones little would be left beside an indent.
const COLUMNS: std::ops::RangeInclusive<usize> = 30..=100;

/// How wide prose may be on a stream. `None` if that is no terminal, so that programs get whole lines.
pub(crate) fn columns(stream: &Term) -> Option<usize> {
    stream.is_term().then(|| usize::from(stream.size().1).clamp(*COLUMNS.start(), *COLUMNS.end()))
}

/// Puts `text` after `lead`, and breaks it between words into lines that are indented as far. A
/// command in backquotes is kept on one line if it fits one, so that it can be copied.
pub(crate) fn wrap(lead: &str, text: &str, columns: Option<usize>) -> Vec<String> {
    let indent = measure_text_width(lead);
    let Some(room) = columns.map(|columns| columns.saturating_sub(indent)) else {
        return vec![format!("{lead}{text}")];
    };
    let mut in_command = false;
    let phrases = text.split(|letter| {
        in_command ^= letter == '`';
        letter == ' ' && !in_command
    });
    let words = phrases.flat_map(|phrase| {
        let is_too_long = measure_text_width(phrase) > room;
        phrase.split(move |letter| is_too_long && letter == ' ')
    });
    let mut lines: Vec<String> = Vec::new();
    for word in words {
        match lines.last_mut() {
            Some(line) if measure_text_width(line) + measure_text_width(word) < indent + room => {
                *line += &format!(" {word}")
            }
            Some(_) => lines.push(format!("{:indent$}{word}", "")),
            None => lines.push(format!("{lead}{word}")),
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_break_between_words_and_around_commands() {
        let text = "mount it, or run `detfs add a`. 日本語 `a command that is too long`";
        assert_eq!(
            wrap("do: ", text, Some(24)),
            [
                "do: mount it, or run",
                "    `detfs add a`.",
                "    日本語 `a command",
                "    that is too long`"
            ]
        );
        assert_eq!(wrap("do: ", text, None), [format!("do: {text}")]);
    }
}
