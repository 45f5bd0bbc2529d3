//! `history`: what happened to a pool, and what was done to it.

use super::args::TargetArgs;
use super::exit::DONE;
use super::options::Options;
use super::output::{print_json, print_page};
use super::target::{Target, wrong_answer};
use super::units::date;
use crate::daemon::{Job, Outcome};
use crate::error::Result;

pub(super) fn history(arguments: &TargetArgs, options: Options) -> Result<u8> {
    let mut target = Target::find_to_look(&arguments.paths, options)?;
    target.check_options(&arguments.open)?;
    let Outcome::History(lines) = target.look(Job::History)? else {
        return Err(wrong_answer());
    };
    if arguments.json {
        print_json(&lines)?;
    } else {
        print_page(|page| {
            lines.iter().for_each(|line| page.item(&(date(line.time) + "  "), &line.message))
        })?;
    }
    Ok(DONE)
}
